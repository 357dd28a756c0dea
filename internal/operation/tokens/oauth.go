package tokens

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/base/jwt"
	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
	"github.com/lockstep-cache/lockstep/internal/decision/bearer"
	"github.com/lockstep-cache/lockstep/internal/operation/ops"
)

// Introspection is the answer of RFC 7662. Of a token that is not active it says no more.
type Introspection struct {
	Active    bool   `json:"active"`
	TokenType string `json:"token_type,omitempty"`
	// Scope is a service token's scope, or an OIDC token's permissions.
	Scope     string   `json:"scope,omitempty"`
	Issuer    string   `json:"iss,omitempty"`
	Subject   string   `json:"sub,omitempty"`
	Audience  []string `json:"aud,omitempty"`
	ClientID  string   `json:"client_id,omitempty"`
	SessionID string   `json:"sid,omitempty"`
	TokenID   string   `json:"jti,omitempty"`
	IssuedAt  int64    `json:"iat,omitempty"`
	NotBefore int64    `json:"nbf,omitempty"`
	ExpiresAt int64    `json:"exp,omitempty"`
	// Binding is for the caller to check, and so are the limits in Metadata.
	Binding  json.RawMessage `json:"cnf,omitempty"`
	Metadata json.RawMessage `json:"metadata,omitempty"`

	IdentityType auth.Kind `json:"identity_type,omitempty"`
	IdentityID   string    `json:"identity_id,omitempty"`
	AccountID    string    `json:"account_id,omitempty"`
}

// refused tells a verdict against a token from a failure to reach one.
func refused(err error) bool { return apierr.From(err).Status < http.StatusInternalServerError }

// Introspect says, from memory, whether a token would pass now. To a caller who is
// not an operator, the tokens of other accounts are not active.
func (s *Service) Introspect(ctx context.Context, c *auth.Caller, token string) (Introspection, error) {
	if err := s.mayIntrospect(ctx, c); err != nil {
		return Introspection{}, err
	}
	found, err := s.run.Bearer.Examine(ctx, token, new(auth.Proof))
	if err == nil {
		err = found.CheckAccount()
	}
	switch {
	case err != nil && !refused(err):
		return Introspection{}, err
	case err != nil, !c.IsOperator() && found.Principal.AccountID != c.AccountID:
		return Introspection{}, nil
	}
	s.run.Auth.NoteTokenUse(found.Principal)
	return introspection(found, token)
}

func (s *Service) mayIntrospect(ctx context.Context, c *auth.Caller) error {
	if c.IsOperator() {
		return nil
	}
	if powers, err := s.run.Bearer.Powers(ctx, c.Principal); err != nil {
		return err
	} else if !powers.Introspects {
		return apierr.Denied("%s is not an operator, and has no token whose scope names %s", c, bearer.ActionIntrospectToken)
	}
	return s.run.Auth.Require(ctx, c, auth.Query{AccountID: c.AccountID, Action: bearer.ActionIntrospectToken, Resource: "*"})
}

func introspection(found bearer.Examined, token string) (Introspection, error) {
	parsed, err := jwt.Parse(token, jwt.MaxBytes)
	if err != nil {
		return Introspection{}, err
	}
	members, err := parsed.Claims()
	// Verifying has checked the form of these claims.
	seconds := func(name string) int64 { t, _ := members.Time(name); return max(t.Unix(), 0) }
	text := func(name string) string { t, _ := members.Text(name); return t }

	p := found.Principal
	out := Introspection{
		Active: true, TokenType: "Bearer", Issuer: text("iss"), Subject: text("sub"), TokenID: p.TokenID,
		IssuedAt: seconds("iat"), NotBefore: seconds("nbf"), ExpiresAt: seconds("exp"),
		IdentityType: p.Kind, IdentityID: p.ID, AccountID: p.AccountID,
		// A permission with a space in it would read as two others.
		Scope: strings.Join(slices.DeleteFunc(slices.Clone(p.Permissions), func(s string) bool { return strings.Contains(s, " ") }), " "),
	}
	if t := found.OIDC; t != nil {
		out.Issuer, out.Audience, out.ClientID, out.SessionID, out.Binding = t.Issuer, t.Audience, t.ClientID, t.SessionID, members["cnf"]
	} else {
		out.Metadata, out.ExpiresAt = members["metadata"], p.Token.Expires.Unix() // A rotation brings it forward.
	}
	return out, err
}

// Surrender revokes a token for whoever holds it, with all that it obtained. As RFC
// 7009 has it, one that is not valid is no error.
func (s *Service) Surrender(ctx context.Context, r auth.Request, token string) error {
	found, err := s.run.Bearer.ExamineToRevoke(ctx, token)
	revoked := errors.Is(err, bearer.ErrRevoked)
	switch {
	case revoked, err == nil:
	case refused(err):
		return nil
	default:
		return err
	}
	// The signature is left out, since it can be respelt.
	id := jwt.Sum(token[:strings.LastIndexByte(token, '.')])
	switch {
	case !revoked:
		return s.noteConfirmed(id, s.surrender(ctx, r, found))
	case s.confirmed.Get(id) == nil: // This may be the retry of a call that committed.
		return s.noteConfirmed(id, s.run.Confirm(ctx))
	}
	return nil
}

func (s *Service) surrender(ctx context.Context, r auth.Request, found bearer.Examined) (err error) {
	const reason = "revoked by its holder"
	c, t := auth.Admitted(found.Principal, r, found.Principal.TokenID), found.OIDC
	if t == nil {
		if _, err = s.revokeToken(ctx, manager{Caller: c}, TokenRevocation{TokenID: c.TokenID, Reason: reason}); apierr.Is(err, apierr.CodeNoSuchEntity) {
			return nil
		}
		return err
	}
	// The record is pruned after this time, so it has to outlast the token.
	until := func(time.Time) time.Time { return t.ExpiresAt.Add(2 * t.Provider.ClockSkew) }
	order := oidcOrder{keys: []catalog.OIDCKey{t.Key()}, subject: t.Subject, until: until, reason: reason}
	rec := ops.Record{Action: "RevokeOIDCTokens", Class: ops.Revoking, AccountID: c.AccountID}
	return s.run.Mutate(ctx, c, &rec, func(ctx context.Context, tx catalog.Queries) error {
		_, err := order.carryOut(ctx, tx, c, &rec)
		return err
	})
}
