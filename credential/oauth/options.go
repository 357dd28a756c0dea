package oauth

import (
	"cmp"
	"errors"
	"fmt"
	"strings"
)

const maxDefaultLifetimeSeconds = 10 * 365 * 24 * 3600

// Options fit a connection to its provider. The zero value suits most.
type Options struct {
	// Issuer is the provider's issuer identifier. With it, a callback must carry
	// exactly that as its iss (RFC 9207), so that one provider cannot pass off
	// another's code as its own. Without it, a callback may have no iss, or one
	// that TokenURL lies under.
	Issuer string `json:"issuer,omitempty"`
	// NoPKCE is for a provider that refuses PKCE. It needs a client secret.
	NoPKCE bool `json:"no_pkce,omitempty"`
	// UnescapedBasic puts the client's id and secret in the Authorization header
	// without the form encoding that RFC 6749 asks for and some providers do not undo.
	UnescapedBasic bool `json:"unescaped_basic,omitempty"`
	// DefaultLifetimeSeconds is assumed of a token whose provider states no
	// lifetime, even one that cannot be renewed. Zero means [Config.DefaultLifetime].
	DefaultLifetimeSeconds int `json:"default_lifetime_seconds,omitempty"`
}

func (d Definition) checkOptions() error {
	switch {
	case d.DefaultLifetimeSeconds < 0 || d.DefaultLifetimeSeconds > maxDefaultLifetimeSeconds:
		return fmt.Errorf("default_lifetime_seconds must be from 0 to %d (ten years)", maxDefaultLifetimeSeconds)
	case d.UnescapedBasic && cmp.Or(d.ClientAuth, AuthBasic) != AuthBasic:
		return fmt.Errorf("unescaped_basic needs client_auth %q", AuthBasic)
	case d.UnescapedBasic && strings.Contains(d.ClientID, ":"):
		return errors.New("unescaped_basic cannot send a client_id that has a colon")
	case d.Issuer != "":
		return checkURL("issuer", d.Issuer)
	}
	return nil
}

// wrongIssuer says what is amiss with a callback's iss, or returns "". It does
// not quote the callback, which anyone can write.
func (d Definition) wrongIssuer(iss []string) string {
	switch {
	case d.Issuer == "" && (len(iss) == 0 || len(iss) == 1 && ownsEndpoint(iss[0], d.TokenURL)):
		return ""
	case d.Issuer == "":
		return "the callback's iss is not where token_url is; if it is your provider's, set the connection's issuer"
	case len(iss) == 0:
		return "the callback has no iss, and the connection's issuer is " + d.Issuer
	case len(iss) > 1 || iss[0] != d.Issuer:
		return "the callback's iss is not the connection's issuer, " + d.Issuer
	}
	return ""
}

// ownsEndpoint reports whether a token endpoint is plainly the issuer's. The endpoint
// for authorizing proves nothing, since a hostile provider can name another's.
func ownsEndpoint(issuer, tokenURL string) bool {
	if issuer == "https://accounts.google.com" && tokenURL == "https://oauth2.googleapis.com/token" {
		return true
	}
	return checkURL("iss", issuer) == nil && strings.HasPrefix(tokenURL, strings.TrimSuffix(issuer, "/")+"/")
}
