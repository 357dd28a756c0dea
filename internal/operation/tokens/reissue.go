package tokens

import (
	"cmp"
	"context"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
	"github.com/lockstep-cache/lockstep/internal/decision/bearer"
	"github.com/lockstep-cache/lockstep/internal/operation/ops"
)

// Refresh gives the bearer of a token another with the same scope, metadata and
// lifetime. The old one lives to its own expiry.
func (s *Service) Refresh(ctx context.Context, c *auth.Caller, _ ops.None) (out Issued, err error) {
	if c.Kind != auth.KindServiceAccount {
		return out, apierr.Denied("only a service account's token can be refreshed")
	}
	rec := ops.Record{Action: "RefreshToken"}
	return s.issue(ctx, c, &rec, func(ctx context.Context, with signer) (Issued, error) {
		a, err := with.tx.ServiceAccount(ctx, c.ID)
		if apierr.Is(err, apierr.CodeNoSuchEntity) || a.RevokedAt != nil {
			return out, bearer.ErrRevoked
		} else if err != nil {
			return out, err
		}
		scope, err := scopeOf(ctx, with.tx, a)
		if err != nil {
			return out, err
		}
		if !scope.Refreshes {
			return out, apierr.Denied("a token of scope %s cannot be refreshed", scope.Name)
		}
		if err := with.holdCaller(ctx, c); err != nil {
			return out, err
		}
		a.TTLSeconds = min(a.TTLSeconds, scope.MaxTTLSeconds)
		return with.issue(ctx, a, c.TokenID, &rec)
	})
}

// holdCaller fails the transaction if the caller's token has been revoked, and otherwise has
// its revocation wait. Call it after the last read, so that no round trip adds to that wait.
func (s signer) holdCaller(ctx context.Context, c *auth.Caller) error {
	if c.Kind != auth.KindServiceAccount {
		return nil
	}
	return s.tx.HoldToken(ctx, c.ID, c.TokenID, bearer.ErrRevoked)
}

// Issue gives a service account one more token, which descends from none of the
// others. It replaces one that was lost, was revoked or cannot be refreshed.
func (s *Service) Issue(ctx context.Context, c *auth.Caller, in AccountRef) (out Issued, err error) {
	if err := c.RequireOperator(); err != nil {
		return out, err
	}
	rec := ops.Record{Action: "IssueToken"}
	return s.issue(ctx, c, &rec, func(ctx context.Context, with signer) (Issued, error) {
		a, err := with.tx.FindServiceAccount(ctx, in.IdentityID)
		if err != nil {
			return out, err
		}
		if err := mayIssue(c, a.Scope); err != nil {
			return out, err
		}
		return with.reissue(ctx, c, a, &rec)
	})
}

// reissue gives an account a token that descends from none of its others.
func (s signer) reissue(ctx context.Context, c *auth.Caller, a catalog.ServiceAccount, rec *ops.Record) (Issued, error) {
	ended := apierr.Invalid("the service account %s is revoked, or is an execution's", a.Name)
	if a.RevokedAt != nil || a.ExecutorID != "" {
		return Issued{}, ended
	}
	if a.Scope == bearer.ScopeUser {
		if _, err := s.tx.UserRef(ctx, a.UserID); err != nil {
			return Issued{}, err
		}
	}
	scope, err := scopeOf(ctx, s.tx, a)
	if err != nil {
		return Issued{}, err
	}
	if err := cmp.Or(s.holdCaller(ctx, c), s.tx.HoldServiceAccount(ctx, a.ID, ended)); err != nil {
		return Issued{}, err
	}
	a.TTLSeconds = min(a.TTLSeconds, scope.MaxTTLSeconds)
	return s.issue(ctx, a, "", rec)
}

// lockAccount returns a service account as it is once locked.
func lockAccount(ctx context.Context, tx catalog.Queries, ref AccountRef) (catalog.ServiceAccount, error) {
	a, err := tx.FindServiceAccount(ctx, ref.IdentityID)
	if err == nil {
		err = tx.LockServiceAccount(ctx, a.ID)
	}
	if err != nil {
		return a, err
	}
	return tx.ServiceAccount(ctx, a.ID)
}
