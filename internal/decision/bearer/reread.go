package bearer

import (
	"cmp"
	"context"
	"errors"

	"github.com/lockstep-cache/lockstep/cache"
	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
)

// Reread implements auth.TokenVerifier.
func (v *Verifier) Reread(ctx context.Context, db catalog.Queries, p *auth.Principal) (*auth.Principal, error) {
	if p.Kind == auth.KindOIDC {
		return p, v.rereadOIDC(ctx, db, p)
	}
	rows, err := db.TokenStandings(ctx, []string{p.TokenID})
	if err != nil {
		return nil, err
	}
	if len(rows) == 0 {
		return nil, ErrRevoked
	}
	st, err := newStanding(rows[0], v.policies)
	if errors.Is(err, cache.ErrNotFound) {
		return nil, ErrRevoked
	} else if err != nil {
		return nil, err
	}
	return st.principal, nil
}

// rereadOIDC fails if db has revoked an OIDC token, or gives its principal another account.
func (v *Verifier) rereadOIDC(ctx context.Context, db catalog.Queries, p *auth.Principal) error {
	provider := v.providers.Load().byURL[p.Token.Issuer]
	if provider == nil {
		return refuse("its issuer is no longer accepted")
	}
	if revoked, err := db.OIDCRevoked(ctx, p.Token.Digests, p.Token.IssuedAt); err != nil || revoked {
		return cmp.Or(err, ErrRevoked)
	}
	accounts, err := db.IssuerAccounts(ctx, []string{provider.AccountID})
	switch {
	case err != nil:
		return err
	case accounts[0].ID != p.AccountID:
		return auth.ErrAccountChanged
	case !accounts[0].Exists:
		return errAccountGone
	}
	return nil
}
