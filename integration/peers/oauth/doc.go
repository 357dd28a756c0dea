// Package oauth tests a fleet's OAuth connections against ory/fosite, which
// rotates refresh tokens and revokes the whole chain when one is used twice.
package oauth
