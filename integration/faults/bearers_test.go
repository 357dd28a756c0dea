//go:build unix

package faults

import (
	"context"
	"crypto/rand"
	"fmt"
	"net/http"

	"github.com/lockstep-cache/lockstep/internal/cli/client"
	"github.com/lockstep-cache/lockstep/internal/operation/tokens"
	"github.com/lockstep-cache/lockstep/internal/testkit/jwttest"
)

func (t *tenant) token() *subject { return t.revolving(issueToken(t.account)) }

func issueToken(account string) issuer {
	return func(ctx context.Context, via *process) (*probe, revoker, error) {
		issued, err := client.Call[tokens.Issued](ctx, via.client, http.MethodPost, "/service-accounts",
			tokens.NewAccount{Name: rand.Text(), Scope: "readonly", AccountID: account})
		p := &probe{register: "token/" + issued.IdentityID, account: account, token: issued.Token, revocable: true}
		return p, func(ctx context.Context, via *process) error {
			return remove(ctx, via, "/service-accounts/"+issued.IdentityID)
		}, err
	}
}

// oidcConfig trusts the fleet's provider.
func (f *fleet) oidcConfig() string {
	return fmt.Sprintf(`
		[[auth.oidc]]
		issuer = %q
		audience = [%q]
		policy = '%s'`, f.provider.Issuer, jwttest.Audience, document(allowed))
}

// oidcToken returns a subject whose every token is of a new subject at the provider.
func (f *fleet) oidcToken() *subject {
	return f.revolving(func(context.Context, *process) (*probe, revoker, error) {
		name := rand.Text()
		p := &probe{register: oidcPrefix + name, account: f.account, token: f.provider.Token(f.providerKey, jwttest.Claims{"sub": name}), revocable: true}
		return p, func(ctx context.Context, via *process) error {
			return revokeBy(ctx, via, http.MethodPost, "/management/oidc/revocations", map[string]string{"issuer": f.provider.Issuer, "subject": name})
		}, nil
	})
}
