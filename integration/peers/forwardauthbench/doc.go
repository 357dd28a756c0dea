// Package forwardauthbench measures forward-auth over HTTP against its rivals.
package forwardauthbench
