package tokens_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/lockstep-cache/lockstep/internal/testkit/jwttest"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
)

// trusting lets the provider's principals read rules.
func trusting(p *jwttest.Provider) string {
	return fmt.Sprintf(`
[[auth.oidc]]
issuer = %q
audience = ["orders"]
issuer_cooldown_seconds = 0.05
breaker_timeout_seconds = 0.2
policy = '''{"Statement": [
  {"Effect": "Allow", "Action": "rules:Get", "Resource": "*"},
  {"Effect": "Allow", "Action": "rules:Put", "Resource": "*", "Condition": {"ForAnyValue:StringEquals": {"lockstep:permissions": "write"}}}]}'''
`, p.Issuer)
}

func newKey(t *testing.T, id string) jwttest.Key { return jwttest.NewKey(t, id, "ES256") }

func (f fleet) dropKeys(status int, issuer string) {
	f.t.Helper()
	f.send(f.operator, status, "POST", "/management/cache/invalidate", fmt.Sprintf(`{"scope": "jwks", "selectors": {"issuer": %q}}`, issuer))
}

// settles waits until a token gets the status on every replica.
func (f fleet) settles(status int, token string) {
	f.t.Helper()
	for _, r := range f.Replicas {
		must.Eventually(f.t, fmt.Sprint(r.ID(), " answers ", status), func() bool {
			got, _ := f.ask(r, question(token, "rules:Get", anyRule))
			return got == status
		})
	}
}

// rotate has the first replica alone notice a new key, and waits until it has told the others.
func (f fleet) rotate(p *jwttest.Provider, key jwttest.Key) {
	f.t.Helper()
	p.Publish(key)
	if status, _ := f.ask(f.Replicas[0], question(p.Token(key, nil), "rules:Get", anyRule)); status != 401 {
		f.t.Fatalf("an unknown key got %d", status)
	}
	pgtest.Until(f.t, f.Pool, `document = $1 FROM lockstep_iam.oidc_issuers`, jwttest.Document(f.t, key))
	f.Confirm(f.t)
}

func TestOIDCTokenIsNeverAnOperator(t *testing.T) {
	t.Parallel()
	key, lookalike := newKey(t, "k"), newKey(t, "lockstep-k")
	p := jwttest.Start(t, key, lookalike)
	f := start(t, 1, trusting(p))
	root := f.create(`{"name": "root", "scope": "admin"}`)
	grand := jwttest.Claims{"sub": f.AdminUser, "scope": "admin readonly *", "identity_type": "service_account", "identity_id": root.IdentityID, "jti": root.TokenID}
	token := p.Token(key, grand)
	f.settles(200, token)
	for _, path := range []string{"/management/cluster", "/metrics", "/service-accounts"} {
		f.send(f.bearer(token), 403, "GET", path, "")
		f.send(f.bearer(p.Token(lookalike, grand)), 403, "GET", path, "")
		f.send(f.bearer(root.Token), 200, "GET", path, "")
	}
	f.send(f.bearer(token), 403, "POST", "/auth/refresh", "")
	if _, reply := f.ask(f.Replicas[0], question(token, "rules:Get", anyRule)); reply.Principal.Name != p.Issuer+"#"+f.AdminUser || reply.Principal.Scope != "" {
		t.Errorf("principal %+v", reply.Principal)
	}

	f.answers(403, question(token, "rules:Put", anyRule))
	f.answers(200, question(p.Token(key, jwttest.Claims{"scp": "write"}), "rules:Put", anyRule))
	elsewhere := question(token, "rules:Get", anyRule)
	elsewhere.AccountID = "210987654321"
	f.answers(403, elsewhere)
	f.reads(401, p.Token(key, jwttest.Claims{"exp": 1}), p.Token(key, jwttest.Claims{"aud": "billing"}), "nonsense")
	if metrics := f.send(f.operator, 200, "GET", "/metrics", ""); !strings.Contains(metrics, "lockstep_oidc_jwks_refreshes_total") {
		t.Error("no OIDC metrics")
	}
}

func TestRotationAndInvalidationReachEveryReplica(t *testing.T) {
	t.Parallel()
	first, second, third := newKey(t, "first"), newKey(t, "second"), newKey(t, "third")
	p := jwttest.Start(t, first)
	f := start(t, 3, trusting(p))
	old := p.Token(first, nil)
	f.settles(200, old)

	before := len(p.Attempts())
	f.rotate(p, second)
	current := p.Token(second, nil)
	f.reads(200, current, old)
	if n := len(p.Attempts()) - before; n != 1 {
		t.Errorf("a rotation took %d fetches", n)
	}
	f.send(f.operator, 200, "POST", "/management/cache/invalidate", `{"scope": "all", "confirm": true}`)
	f.reads(200, current, old)

	// No replica has seen the second key leave when it is dropped.
	before = len(p.Attempts())
	p.Publish(third)
	f.dropKeys(200, p.Issuer)
	must.Eventually(t, "every replica has fetched", func() bool { return len(p.Attempts()) >= before+1+len(f.Replicas) })
	f.reads(200, p.Token(third, nil))
	f.reads(401, old, current)

	fourth := newKey(t, "fourth")
	remembered := p.Token(third, nil)
	f.reads(200, remembered)
	p.Publish(fourth)
	f.dropKeys(200, p.Issuer)
	f.reads(401, remembered)
	f.reads(200, p.Token(fourth, nil))
	f.dropKeys(400, p.Issuer+"/")
}

func TestReplicaThatMissedAnInvalidationCatchesUpWithoutTheProvider(t *testing.T) {
	t.Parallel()
	leaked, next := newKey(t, "leaked"), newKey(t, "next")
	p := jwttest.Start(t, leaked)
	f := start(t, 2, trusting(p), 1)
	token, away := p.Token(leaked, nil), f.Replicas[1]
	f.settles(200, token)

	away.Link.Cut()
	f.rotate(p, next)
	p.SetDown(true)
	f.dropKeys(503, p.Issuer)
	if status, _ := f.ask(away, question(token, "rules:Get", anyRule)); status != 503 {
		t.Fatalf("got %d while cut off", status)
	}
	f.SQL(t, `SELECT lockstep.invalidate('*')`)
	away.Link.Heal()
	f.recovers(away, token, 401)
	f.reads(401, token)
	f.reads(200, p.Token(next, nil))

	// The drop is completed when the provider returns: what it withdrew gets no overlap.
	last := newKey(t, "last")
	p.Publish(last)
	p.SetDown(false)
	f.settles(401, p.Token(next, nil))
	f.settles(200, p.Token(last, nil))
}

func TestProviderDownAtStartUp(t *testing.T) {
	t.Parallel()
	key := newKey(t, "k")
	p := jwttest.Start(t, key)
	p.SetDown(true)
	f := start(t, 1, trusting(p))
	f.send(f.bearer(""), 200, "GET", "/readyz", "")
	f.reads(200, f.create(`{"name": "s", "scope": "sensor"}`).Token)
	f.reads(503, p.Token(key, nil))
	f.dropKeys(503, p.Issuer)
	p.SetDown(false)
	f.recovers(f.Replicas[0], p.Token(key, nil), 200)
}
