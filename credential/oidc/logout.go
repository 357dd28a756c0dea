package oidc

import (
	"context"
	"encoding/json"
	"errors"
	"time"

	"github.com/lockstep-cache/lockstep/internal/base/jwt"
)

const (
	logoutType  = "logout+jwt"
	logoutEvent = "http://schemas.openid.net/event/backchannel-logout"
	// logoutLifetime is that of a logout token without an exp, which early drafts did not ask for.
	logoutLifetime = 10 * time.Minute
)

// VerifyLogout checks a logout token as section 2.6 of OpenID Connect Back-Channel
// Logout 1.0 says, but for replays: the caller knows those by Issuer and ID. The
// claims have a Subject, a SessionID or both. A token without an exp expires ten
// minutes after its iat. Errors are those of Verify.
func (v *Verifier) VerifyLogout(ctx context.Context, token string) (*Claims, error) {
	found, err := v.signed(ctx, token)
	if err != nil {
		return nil, err
	}
	if err := found.issuer.checkLogout(found, time.Now()); err != nil {
		return nil, err
	}
	return found.claims, nil
}

func (c *Issuer) checkLogout(t signedToken, now time.Time) error {
	if c.LogoutAudience != nil && !overlap(t.claims.Audience, c.LogoutAudience) {
		return errAudience
	}
	if t.claims.ExpiresAt.IsZero() && !t.claims.IssuedAt.IsZero() {
		t.claims.ExpiresAt = t.claims.IssuedAt.Add(logoutLifetime)
	}
	if err := c.checkTimes(t.claims, now); err != nil {
		return err
	}
	_, hasNonce := t.members["nonce"]
	switch event := eventOf(t.members); {
	case t.kind != "" && t.kind != "jwt" && t.kind != logoutType:
		return invalid(errors.New("its typ is not " + logoutType))
	case len(event) == 0 || event[0] != '{':
		return invalid(errors.New("its events claim has no back-channel logout"))
	case hasNonce:
		return invalid(errors.New("a logout token may not have a nonce"))
	case t.claims.IssuedAt.IsZero(), t.claims.ID == "":
		return invalid(errors.New("a logout token needs an iat and a jti"))
	case t.claims.Subject == "" && t.claims.SessionID == "":
		return invalid(errors.New("a logout token needs a sub or a sid"))
	}
	return nil
}

// eventOf returns the logout event among a token's claims, or nil.
func eventOf(members jwt.Object) json.RawMessage {
	var events jwt.Object
	if members["events"] != nil {
		_ = json.Unmarshal(members["events"], &events) // What is no object has no events.
	}
	return events[logoutEvent]
}
