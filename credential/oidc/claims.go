package oidc

import (
	"cmp"
	"encoding/json"
	"fmt"
	"slices"
	"time"

	"github.com/lockstep-cache/lockstep/internal/base/jwt"
)

// Claims are what a verified token says. Requests that bear the same token
// share one value, so treat it as read-only.
type Claims struct {
	Issuer   string   // the Issuer's URL, also if iss is an alias
	Subject  string   // empty if the token has no sub
	Audience []string // from the Issuer's AudienceClaim
	// ID is the jti, SessionID the sid, and ClientID the first there is of
	// client_id, azp, cid and appid. Each may be empty.
	ID, SessionID, ClientID string
	// Permissions unites the issuer's PermissionClaims, sorted.
	Permissions []string

	ExpiresAt time.Time
	NotBefore time.Time // zero if absent
	IssuedAt  time.Time // zero if absent

	payload []byte
}

// Has reports whether the token grants a permission. The match is exact.
func (c *Claims) Has(permission string) bool { return slices.Contains(c.Permissions, permission) }

// Decode unmarshals all the token's claims into v, as encoding/json does.
func (c *Claims) Decode(v any) error { return json.Unmarshal(c.payload, v) }

func readClaims(token *jwt.Token) (*Claims, jwt.Object, error) {
	members, err := token.Claims()
	if err != nil {
		return nil, nil, err
	}
	c := &Claims{Audience: members.List("aud"), payload: token.Payload}
	single := func(name string) string {
		if values := members.List(name); len(values) == 1 {
			return values[0]
		}
		return ""
	}
	c.ID, c.SessionID = single("jti"), single("sid")
	c.ClientID = cmp.Or(single("client_id"), single("azp"), single("cid"), single("appid"))
	var errs [5]error
	c.Issuer, errs[0] = members.Text("iss")
	c.Subject, errs[1] = members.Text("sub")
	c.ExpiresAt, errs[2] = members.Time("exp")
	c.NotBefore, errs[3] = members.Time("nbf")
	c.IssuedAt, errs[4] = members.Time("iat")
	return c, members, cmp.Or(errs[:]...)
}

var usualPermissionClaims = []string{"scope", "scp", "permissions"}

func permissions(members jwt.Object, paths []string) []string {
	var all []string
	for _, path := range paths {
		all = append(all, members.Words(path)...)
		if !slices.Equal(paths, usualPermissionClaims) { // An object's keys may mean anything, unless someone chose the claim.
			all = append(all, members.Names(path)...)
		}
	}
	slices.Sort(all)
	return slices.Compact(all)
}

func overlap(a, b []string) bool {
	return slices.ContainsFunc(a, func(s string) bool { return slices.Contains(b, s) })
}

func (c *Issuer) checkClaims(t signedToken, now time.Time) error {
	if !overlap(t.claims.Audience, c.Audience) {
		return errAudience
	}
	if err := c.checkTimes(t.claims, now); err != nil {
		return err
	}
	switch {
	case t.kind == logoutType, t.kind == "secevent+jwt", eventOf(t.members) != nil:
		return errEvent
	case c.RequiredType != "" && t.kind != c.RequiredType:
		return errType
	case t.members.Has("cnf") && !c.ProxyChecksBinding:
		return errBound
	case c.MaxLifetime > 0 && t.claims.ExpiresAt.Sub(t.claims.IssuedAt) > c.MaxLifetime:
		return errLifetime
	}
	for path, want := range c.RequiredClaims {
		if !slices.Contains(t.members.List(path), want) {
			return invalid(fmt.Errorf("its %s claim lacks the required value", path))
		}
	}
	return nil
}

func (c *Issuer) checkTimes(claims *Claims, now time.Time) error {
	earliest, latest := now.Add(-c.ClockSkew), now.Add(c.ClockSkew)
	switch {
	case claims.ExpiresAt.IsZero():
		return errNoExpiry
	case !earliest.Before(claims.ExpiresAt):
		return ErrExpired
	case claims.NotBefore.After(latest), claims.IssuedAt.After(latest):
		return errNotYetValid
	}
	return nil
}
