package tokens_test

import (
	"net/http"
	"testing"

	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/operation/admin"
	"github.com/lockstep-cache/lockstep/internal/operation/tokens"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
)

func (f fleet) keyReport(line string) admin.KeyReport {
	f.t.Helper()
	return must.Decode[admin.KeyReport](f.t, f.Shell().Expect(f.t, "key "+line+" --json", "", 0, ""))
}

func (f fleet) introspect(token string) tokens.Introspection {
	f.t.Helper()
	return must.Decode[tokens.Introspection](f.t, f.send(f.operator, 200, "POST", "/oauth/introspect", "token="+token))
}

func TestATokenHasALastUse(t *testing.T) {
	t.Parallel()
	f := start(t, 2, "[[gateway]]\nname = 'g'\n[[gateway.route]]\nmatch = '/'\nauthenticated = true")
	used, idle := f.create(`{"name": "used", "scope": "sensor"}`), f.create(`{"name": "idle", "scope": "sensor"}`)
	lastUse := func(id string) bool { return !f.keyReport("show " + id).Key.LastUsedAt.IsZero() }
	f.Shell().Expect(t, "explain --gateway g --token "+used.Token+" GET /", "", 0, "")
	must.Equal(t, "used by being explained", lastUse(used.TokenID), false)

	status, _ := f.ask(f.Replicas[1], question(used.Token, "rules:Get", anyRule))
	must.Equal(t, "the request", status, http.StatusOK)
	must.OK(t, f.Replicas[1].Runner().Auth.FlushUses(t.Context()))
	must.OK(t, f.Replicas[1].Runner().Catalog.PruneUses(t.Context()))
	for _, id := range []string{used.TokenID, used.Token, used.IdentityID} {
		key := f.keyReport("show " + id).Key
		must.Equal(t, "the owner", key.Owner, "arn:aws:iam::"+f.AccountID+":service-account/used")
		must.Equal(t, "active, and used", key.State == catalog.KeyActive && !key.LastUsedAt.IsZero(), true)
	}
	detail := must.Decode[tokens.AccountDetail](t, f.send(f.operator, 200, "GET", "/service-accounts/used", ""))
	must.Equal(t, "the account's last use is its token's", *detail.LastUsedAt, *detail.Tokens[0].LastUsedAt)
	must.Contain(t, f.Shell().Expect(t, "service-account list", "", 0, "LAST USED"), detail.LastUsedAt.UTC().Format("2006-01-02T15:04:05Z"))
	must.Equal(t, "another token is used", lastUse(idle.TokenID), false)

	// A service that introspects a token has been given it.
	f.introspect(idle.Token)
	must.Equal(t, "used by being introspected", lastUse(idle.TokenID), true)

	// The account's outlasts the records of its tokens.
	f.expire(used)
	f.prune(1)
	must.OK(t, f.Replicas[1].Runner().Catalog.PruneUses(t.Context()))
	must.Equal(t, "the account has a last use", lastUse(used.IdentityID), true)
}

func TestKeyRevokeEndsATokenOrAnAccount(t *testing.T) {
	t.Parallel()
	f := start(t, 2, "")
	leaked := f.create(`{"name": "s", "scope": "sensor"}`)
	child, sibling := f.refresh(leaked.Token), must.Decode[tokens.Issued](t, f.send(f.operator, 201, "POST", "/service-accounts/s/tokens", ""))
	must.Equal(t, "the token's descendant", f.keyReport("show " + leaked.TokenID).Descendants.Data[0].ID, child.TokenID)
	must.Equal(t, "the state", f.keyReport("revoke "+leaked.Token).Key.State, "Revoked")
	f.reads(401, leaked.Token, child.Token)
	f.reads(200, sibling.Token)
	must.Equal(t, "ended with the account", f.keyReport("revoke "+leaked.IdentityID).Ended.Total, 1)
	f.reads(401, sibling.Token)
	f.send(f.operator, 400, "POST", "/service-accounts/s/tokens", "")
}
