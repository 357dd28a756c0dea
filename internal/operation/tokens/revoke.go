package tokens

import (
	"cmp"
	"context"
	"strconv"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
	"github.com/lockstep-cache/lockstep/internal/operation/ops"
)

// Revoked counts the tokens that a call revoked. Revoking again is no error: it
// keeps the first record, counts none, and confirms.
type Revoked struct {
	Tokens int64 `json:"revoked_tokens"`
	// KeysLeft are the access keys and other accounts' tokens that were made with the tokens, and still work.
	KeysLeft catalog.Part[catalog.Key] `json:"keys_left,omitzero"`
	// Announced is set in place of the rest, if the revocation had to go through the witnesses.
	Announced *ops.Announced `json:"announced,omitempty"`
}

// revoke has do record who and why, and notes the outcome in the audit row.
func revoke(c *auth.Caller, reason string, rec *ops.Record, do func(catalog.Revocation) (int64, error)) (Revoked, error) {
	if err := checkText("reason", reason); err != nil {
		return Revoked{}, err
	}
	n, err := do(catalog.Revocation{RevokedBy: c.String(), Reason: reason})
	rec.Detail["reason"], rec.Detail["revoked_tokens"] = reason, strconv.FormatInt(n, 10)
	return Revoked{Tokens: n}, err
}

// followKeys lists the credentials that were made with a service account or a token,
// or with end ends them. Those may be beyond a mandate, so both are for operators.
func (r *Revoked) followKeys(ctx context.Context, tx catalog.Queries, m manager, id string, end bool, rec *ops.Record) error {
	if err := m.RequireOperator(); err != nil {
		if end {
			return err
		}
		return nil
	}
	if end {
		ended, err := tx.RevokeDescendants(ctx, id, catalog.Revocation{RevokedBy: m.String(), Reason: rec.Detail["reason"]})
		rec.Detail["ended_descendants"] = strconv.Itoa(ended.Total)
		return err
	}
	left, err := tx.KeysMadeBy(ctx, id)
	if left.Total > 0 {
		r.KeysLeft = left
	}
	return err
}

// AccountRevocation asks to revoke a service account.
type AccountRevocation struct {
	AccountRef
	Reason string `json:"reason,omitempty"`
	// Descendants also ends the access keys and tokens that its tokens made.
	Descendants bool `json:"descendants,omitempty"`
}

// Revoke revokes a service account for good, with every token it ever had and,
// for an executor, every token that it issued. A trigger ends their role sessions.
func (s *Service) Revoke(ctx context.Context, c *auth.Caller, in AccountRevocation) (out Revoked, err error) {
	m, err := s.asManager(ctx, c)
	if err != nil {
		return out, err
	}
	rec := ops.Record{Action: "RevokeServiceAccount", Class: ops.Revoking}
	err = s.run.Mutate(ctx, c, &rec, func(ctx context.Context, tx catalog.Queries) error {
		a, err := m.lock(ctx, tx, in.AccountRef)
		if err != nil {
			return err
		}
		describe(&rec, a)
		out, err = revoke(c, in.Reason, &rec, func(r catalog.Revocation) (int64, error) { return tx.RevokeServiceAccount(ctx, a.ID, r) })
		if err != nil {
			return err
		}
		return out.followKeys(ctx, tx, m, a.ID, in.Descendants, &rec)
	})
	if ops.Unavailable(err) && c.IsOperator() { // A notice is stored without a check of any mandate.
		id := s.run.Bearer.RecallServiceAccount(in.IdentityID)
		if id == "" && s.run.Bearer.RecallAccountOfToken(in.IdentityID) != "" {
			return out, apierr.NotFound("That is the jti of a token, and not a service account.")
		}
		rec.Target = in.IdentityID
		return s.announce(ctx, c, rec, catalog.Notice{ServiceAccount: cmp.Or(id, in.IdentityID), Descendants: in.Descendants, Reason: in.Reason}, id != "", err)
	}
	return out, err
}

// announce does not quote the target, since someone may have given a token in place of its id.
func (s *Service) announce(ctx context.Context, c *auth.Caller, rec ops.Record, n catalog.Notice, recognized bool, cause error) (out Revoked, err error) {
	if !validName(rec.Target) {
		return out, apierr.Invalid("a name or an id is %s", nameRule)
	}
	if err := checkText("reason", n.Reason); err != nil {
		return out, err
	}
	out.Announced, err = s.run.Announce(ctx, c, rec, n, recognized, cause)
	return out, err
}

// TokenRevocation asks to revoke a token.
type TokenRevocation struct {
	TokenID string `json:"-" path:"jti"`
	Reason  string `json:"reason,omitempty"`
	// Descendants also ends the access keys and tokens that it made.
	Descendants bool `json:"descendants,omitempty"`
}

// RevokeToken revokes one token, with those refreshed from it or issued by it.
func (s *Service) RevokeToken(ctx context.Context, c *auth.Caller, in TokenRevocation) (Revoked, error) {
	m, err := s.asManager(ctx, c)
	if err != nil {
		return Revoked{}, err
	}
	out, err := s.revokeToken(ctx, m, in)
	if ops.Unavailable(err) && c.IsOperator() {
		n := catalog.Notice{Token: in.TokenID, TokenAccount: s.run.Bearer.RecallAccountOfToken(in.TokenID), Descendants: in.Descendants, Reason: in.Reason}
		if n.TokenAccount == "" && s.run.Bearer.RecallServiceAccount(in.TokenID) != "" {
			return out, apierr.NotFound("That is a service account, and not the jti of a token.")
		}
		return s.announce(ctx, c, ops.Record{Action: "RevokeToken", Target: in.TokenID}, n, n.TokenAccount != "", err)
	}
	return out, err
}

func (s *Service) revokeToken(ctx context.Context, m manager, in TokenRevocation) (out Revoked, err error) {
	c, rec := m.Caller, ops.Record{Action: "RevokeToken", Class: ops.Revoking}
	err = s.run.Mutate(ctx, c, &rec, func(ctx context.Context, tx catalog.Queries) error {
		t, err := tx.ServiceToken(ctx, in.TokenID)
		if err != nil {
			return m.conceal(err)
		}
		a, err := m.lock(ctx, tx, AccountRef{t.ServiceAccountID})
		if err != nil {
			return err
		}
		describe(&rec, a)
		rec.Detail["jti"] = t.ID
		out, err = revoke(c, in.Reason, &rec, func(r catalog.Revocation) (int64, error) { return tx.RevokeServiceToken(ctx, t.ID, r) })
		if err != nil {
			return err
		}
		return out.followKeys(ctx, tx, m, t.ID, in.Descendants, &rec)
	})
	return out, err
}
