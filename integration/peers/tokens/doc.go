// Package tokens tests token verification against a third party's OpenID
// provider, and measures it against golang-jwt.
package tokens
