package oidc

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/lockstep-cache/lockstep/internal/base/jwt"
)

// Validate reports what New would refuse about the issuer, without reading its files.
func (c Issuer) Validate() error {
	_, err := c.withDefaults()
	return err
}

// withDefaults returns a checked copy that shares no memory with c.
func (c Issuer) withDefaults() (Issuer, error) {
	c.Audience, c.RequiredClaims = slices.Clone(c.Audience), maps.Clone(c.RequiredClaims)
	c.Algorithms, c.PermissionClaims = slices.Clone(c.Algorithms), slices.Clone(c.PermissionClaims)
	c.Aliases, c.LogoutAudience = slices.Clone(c.Aliases), slices.Clone(c.LogoutAudience)
	c.AudienceClaim = cmp.Or(c.AudienceClaim, "aud")
	c.RequiredType = strings.TrimPrefix(strings.ToLower(c.RequiredType), "application/")
	if c.Algorithms == nil {
		c.Algorithms = jwt.Algorithms()
	}
	if c.PermissionClaims == nil {
		c.PermissionClaims = slices.Clone(usualPermissionClaims)
	}
	c.ClockSkew = max(cmp.Or(c.ClockSkew, time.Minute), 0)
	c.KeyOverlap = max(cmp.Or(c.KeyOverlap, time.Hour), 0)
	c.Jitter = max(cmp.Or(c.Jitter, 0.25), 0)
	err := errors.Join(
		positive("the longest lifetime", &c.MaxLifetime, 0),
		positive("the refresh interval", &c.RefreshInterval, 15*time.Minute),
		positive("the limit on stale keys", &c.MaxStale, 24*time.Hour),
		positive("the key cooldown", &c.KeyCooldown, time.Minute),
		positive("the issuer cooldown", &c.IssuerCooldown, 3*time.Second),
		positive("the fetch timeout", &c.FetchTimeout, 10*time.Second),
		positive("the document limit", &c.MaxDocumentBytes, 1<<20),
		positive("the least backoff", &c.MinBackoff, 50*time.Millisecond),
		positive("the greatest backoff", &c.MaxBackoff, 5*time.Second),
		positive("the breaker's failure count", &c.BreakerFailures, 5),
		positive("the breaker's timeout", &c.BreakerTimeout, 30*time.Second),
	)
	if err == nil {
		err = c.check()
	}
	if err != nil {
		return Issuer{}, fmt.Errorf("oidc: issuer %q: %w", c.URL, err)
	}
	return c, nil
}

func positive[T int | time.Duration](name string, value *T, fallback T) error {
	if *value = cmp.Or(*value, fallback); *value < 0 {
		return fmt.Errorf("%s is negative", name)
	}
	return nil
}

func (c Issuer) check() error {
	if err := checkURL(c.URL); err != nil {
		return err
	}
	if c.JWKSURL != "" {
		if err := checkURL(c.JWKSURL); err != nil {
			return fmt.Errorf("JWKS URL: %w", err)
		}
	}
	for _, name := range c.Algorithms {
		if !slices.Contains(jwt.Algorithms(), name) {
			return fmt.Errorf("algorithm %q cannot be allowed; choose from %s", name, strings.Join(jwt.Algorithms(), ", "))
		}
	}
	switch {
	case len(c.Audience) == 0 || slices.Contains(c.Audience, ""):
		return errors.New("an audience is required, and none may be empty")
	case slices.Contains(c.Aliases, "") || slices.Contains(c.LogoutAudience, ""):
		return errors.New("an alias or a logout audience is empty")
	case c.JWKSFile != "" && c.JWKSURL+c.CAFile+c.BearerTokenFile != "":
		return errors.New("keys from a file are not fetched, so they take no JWKS URL, CA or bearer token")
	case len(c.Algorithms) == 0:
		return errors.New("the list of algorithms is empty")
	case c.MaxStale <= c.RefreshInterval:
		return fmt.Errorf("keys would go stale (%v) before they are refreshed (%v)", c.MaxStale, c.RefreshInterval)
	case c.MaxBackoff < c.MinBackoff:
		return errors.New("the greatest backoff is below the least")
	case !(c.Jitter < 1):
		return errors.New("the jitter must be below 1")
	}
	return nil
}

// checkURL refuses an address from which keys could be replaced on the way.
func checkURL(address string) error {
	u, err := url.Parse(address)
	if err != nil || u.Hostname() == "" || u.Scheme != "https" && u.Scheme != "http" {
		return errors.New("not an https URL")
	}
	if u.User != nil {
		return errors.New("the URL may not hold a user or a password")
	}
	if u.Scheme == "http" && !isLoopback(u.Hostname()) {
		return errors.New("plain http is allowed only for a loopback host; use https")
	}
	return nil
}

func isLoopback(host string) bool {
	ip, err := netip.ParseAddr(host)
	return strings.EqualFold(host, "localhost") || err == nil && ip.IsLoopback()
}
