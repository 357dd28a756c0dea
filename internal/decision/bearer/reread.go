package bearer

import (
	"context"
	"errors"

	"github.com/lockstep-cache/lockstep/cache"
	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
)

// Reread implements auth.TokenVerifier.
func (v *Verifier) Reread(ctx context.Context, db catalog.Queries, p *auth.Principal) (*auth.Principal, error) {
	if p.Kind == auth.KindOIDC {
		return p, v.checkAccountIn(ctx, db, p)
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

// checkAccountIn fails unless db gives an OIDC token's principal the account that it has.
func (v *Verifier) checkAccountIn(ctx context.Context, db catalog.Queries, p *auth.Principal) error {
	provider := v.providers.Load().byURL[p.Token.Issuer]
	if provider == nil {
		return refuse("its issuer is no longer accepted")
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
