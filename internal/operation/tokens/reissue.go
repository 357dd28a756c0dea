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

var errRotated = apierr.Denied("this token has been replaced by a rotation and cannot be refreshed; use the new one")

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
		if err := cmp.Or(with.tx.HoldToken(ctx, c.ID, c.TokenID, bearer.ErrRevoked), with.tx.RequireUnrotated(ctx, c.TokenID, errRotated)); err != nil {
			return out, err
		}
		a.TTLSeconds = min(a.TTLSeconds, scope.MaxTTLSeconds)
		return with.issue(ctx, a, c.TokenID, &rec)
	})
}

// holdMaker fails the transaction if the caller's token has been revoked, and otherwise has its
// revocation wait. A call after the last read adds no round trip to that wait.
func (s signer) holdMaker(ctx context.Context, c *auth.Caller) error {
	if c.Kind != auth.KindServiceAccount {
		return nil
	}
	return s.tx.AskedByToken(ctx, c.ID, c.TokenID, c.String(), bearer.ErrRevoked)
}

// issueFor issues a token that descends from none of its account's others. Call holdMaker first.
func (s signer) issueFor(ctx context.Context, c *auth.Caller, a catalog.ServiceAccount, rec *ops.Record) (Issued, error) {
	out, err := s.issue(ctx, a, "", rec)
	if err == nil && c.Kind == auth.KindServiceAccount {
		err = s.tx.NoteMaker(ctx, out.TokenID)
	}
	return out, err
}

// Issue gives a service account one more token, which descends from none of the
// others. It replaces one that was lost, was revoked or cannot be refreshed.
func (s *Service) Issue(ctx context.Context, c *auth.Caller, in AccountRef) (out Issued, err error) {
	m, err := s.asManager(ctx, c)
	if err != nil {
		return out, err
	}
	rec := ops.Record{Action: "IssueToken"}
	return s.issue(ctx, c, &rec, func(ctx context.Context, with signer) (Issued, error) {
		a, err := m.find(ctx, with.tx, in)
		if err != nil {
			return out, err
		}
		if a, err = m.renewable(ctx, with.tx, a); err != nil {
			return out, err
		}
		if err := cmp.Or(with.holdMaker(ctx, c), with.tx.HoldServiceAccount(ctx, a.ID, notRenewable(a))); err != nil {
			return out, err
		}
		return with.issueFor(ctx, c, a, &rec)
	})
}

func notRenewable(a catalog.ServiceAccount) error {
	return apierr.Invalid("the service account %s is revoked, or is an execution's", a.Name)
}

// renewable fails unless m may give an account another token. It returns the account
// with the lifetime that its scope now allows.
func (m manager) renewable(ctx context.Context, q catalog.Queries, a catalog.ServiceAccount) (catalog.ServiceAccount, error) {
	if a.RevokedAt != nil || a.ExecutorID != "" {
		return a, notRenewable(a)
	}
	scope, err := scopeOf(ctx, q, a)
	if err := cmp.Or(err, m.mayIssue(scope)); err != nil {
		return a, err
	}
	if a.Scope == bearer.ScopeUser {
		_, err = q.UserRef(ctx, a.UserID)
	}
	a.TTLSeconds = min(a.TTLSeconds, scope.MaxTTLSeconds)
	return a, err
}
