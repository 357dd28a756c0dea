// Package console tests the web console in Chromium, through a balancer that
// sends each request to another replica.
package console
