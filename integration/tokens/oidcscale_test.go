package tokens_test

import (
	"fmt"
	"strconv"
	"testing"
	"time"

	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
	"github.com/lockstep-cache/lockstep/internal/operation/ops"
	"github.com/lockstep-cache/lockstep/internal/operation/tokens"
	"github.com/lockstep-cache/lockstep/internal/testkit/fleettest"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
)

// proof returns what a token's verdict on the first replica rests on.
func (f fleet) proof(token string) *auth.Proof {
	f.t.Helper()
	proof := new(auth.Proof)
	must.Eventually(f.t, "the token has a current proof", func() bool {
		*proof = auth.Proof{}
		_, err := f.Replicas[0].Runner().Bearer.VerifyToken(f.t.Context(), token, proof)
		return err == nil && proof.Current()
	})
	return proof
}

func TestRevocationsAreCheckedFromMemory(t *testing.T) {
	t.Parallel()
	p := startIssuer(t)
	whole := fleettest.Start(t, fleettest.Options{Witnesses: 3, TOML: "auth.cache.fanout.lease_seconds = 3\n" + trusting(p.Provider)})
	f := fleet{whole, t, whole.Replicas[0].Operator}
	f.SQL(t, `INSERT INTO lockstep_iam.oidc_revocations (issuer, kind, value, issued_until)
		SELECT $1, 'subject', 'gone-' || n, now() + interval '1 hour' FROM generate_series(1, 20000) n`, p.Issuer)
	// On a busy machine, reading so many into the journal outlasts this short lease.
	must.Eventually(t, "they are confirmed", func() bool { return f.Replicas[0].Runner().Confirm(t.Context()) == nil })
	warm := p.token("warm", "s")
	f.settles(200, warm)

	must.Eventually(t, "one more revocation leaves most verdicts standing", func() bool {
		var proofs []*auth.Proof
		for i := range 20 {
			proofs = append(proofs, f.proof(p.token(strconv.Itoa(i), "")))
		}
		f.revokeOIDC(p, "subject", "alice")
		standing := 0
		for _, proof := range proofs {
			if proof.Current() {
				standing++
			}
		}
		return standing > len(proofs)/2
	})

	for _, r := range f.Replicas {
		must.Eventually(t, r.ID()+" holds every shard", func() bool {
			return r.Runner().Auth.Caches.Stats()["oidc_revocations"].EntryCount == catalog.OIDCShards && !r.Runner().Node.Status().Caches.Preloading
		})
	}
	f.reads(401, p.token("alice", "")) // Its shard was the last to change.
	f.Outage(t)
	for i := 1; i <= 20; i++ {
		f.reads(200, p.token(fmt.Sprint("never-seen-", i), fmt.Sprint(i)))
		f.reads(401, p.token(fmt.Sprint("gone-", i*1000), ""))
	}
	must.Contain(t, f.send(f.operator, 200, "POST", "/oauth/introspect", "token="+warm), `"active":true`)
	must.Contain(t, f.logout(503, p.Logout(p.key, nil)), "temporarily_unavailable")
	f.send(f.bearer(""), 503, "POST", "/oauth/revoke", "token="+warm)
}

func TestEverythingThatEndsATokenEndsItsProof(t *testing.T) {
	t.Parallel()
	p, tenant := startIssuer(t), startIssuer(t)
	const account = "210987654321"
	f := start(t, 2, trusting(p.Provider)+trusting(tenant.Provider)+"account_id = '"+account+"'\n")
	f.reads(401, tenant.token("alice", ""))
	f.send(f.operator, 201, "POST", "/management/accounts", `{"account_id": "`+account+`"}`)
	service, surrendered := f.create(`{"name": "s", "scope": "sensor"}`), p.token("holder", "")

	for _, c := range []struct {
		token string
		end   func()
	}{
		{service.Token, func() { f.send(f.operator, 200, "DELETE", "/tokens/"+service.TokenID, "") }},
		{p.token("alice", ""), func() { f.revokeOIDC(p, "subject", "alice") }},
		{p.token("bob", "s"), func() { f.revokeOIDC(p, "session_id", "s") }},
		{surrendered, func() { f.send(f.bearer(""), 200, "POST", "/oauth/revoke", "token="+surrendered) }},
		{tenant.token("alice", ""), func() { f.send(f.operator, 204, "DELETE", "/management/accounts/"+account, "") }},
		{p.token("carol", ""), func() { p.Publish(newKey(t, "next")); f.dropKeys(200, p.Issuer) }},
	} {
		proof := f.proof(c.token)
		c.end()
		must.Equal(t, "the proof is current", proof.Current(), false)
		f.reads(401, c.token)
	}
	_, err := f.exchange(tenant.token("alice", ""))
	refusedAs(t, "InvalidIdentityToken", err)
}

func TestRevocationsArePrunedOnceNoTokenCanMatch(t *testing.T) {
	t.Parallel()
	bounded, unbounded := startIssuer(t), startIssuer(t)
	f := start(t, 1, trusting(bounded.Provider)+"max_lifetime_seconds = 86400\n"+trusting(unbounded.Provider))
	f.SQL(t, `INSERT INTO lockstep_iam.oidc_revocations (issuer, kind, value, issued_until)
		SELECT $1, 'subject', 'old-' || n, now() - interval '26 hours' FROM generate_series(1, 600) n
		UNION ALL VALUES ($1, 'subject', 'young', now() - interval '24 hours'), ($2, 'subject', 'ancient', now() - interval '9 years'),
			($2, 'token', 'expired', now() - interval '2 hours'), ($2, 'token', 'live', now())`, bounded.Issuer, unbounded.Issuer)
	f.SQL(t, `INSERT INTO lockstep_iam.oidc_logouts VALUES ('expired', now() - interval '2 hours'), ('live', now())`)
	run := f.Replicas[0].Runner()
	service, err := tokens.New(t.Context(), run, "lockstep")
	must.OK(t, err)
	_, err = service.PruneOIDC(t.Context())
	must.OK(t, err)
	f.Confirm(t)

	var left []string
	for _, r := range must.Decode[ops.List[catalog.OIDCRevocation]](t, f.send(f.operator, 200, "GET", revocations, "")).Data {
		left = append(left, r.Value)
	}
	must.Equal(t, "the records left", fmt.Sprint(left), "[live ancient young]")
	must.Equal(t, "the logouts left", pgtest.Value[string](t, f.Pool, `SELECT string_agg(encode(id, 'escape'), '') FROM lockstep_iam.oidc_logouts`), "live")

	// Lifting the bound brings back no token whose record has gone.
	provider, err := run.Bearer.Provider(bounded.Issuer)
	must.OK(t, err)
	lifted := *provider
	lifted.MaxLifetime = 0
	f.follow(lifted)
	ago := func(d time.Duration) int64 { return time.Now().Add(-d).Unix() }
	f.settles(200, bounded.Token(bounded.key, claims{"sub": "old-1", "iat": ago(25 * time.Hour)}))
	f.reads(401, bounded.Token(bounded.key, claims{"sub": "old-1", "iat": ago(27 * time.Hour)}), bounded.Token(bounded.key, claims{"sub": "old-1", "iat": nil}))
}

// It is not parallel, since the count is the whole process's.
func TestRepeatedTokenAllocatesNothing(t *testing.T) {
	p := startIssuer(t)
	f, token := start(t, 1, trusting(p.Provider)), p.token("alice", "s")
	verifier, ctx, proof := f.Replicas[0].Runner().Bearer, t.Context(), f.proof(token)
	must.Equal(t, "allocations", testing.AllocsPerRun(10_000, func() {
		*proof = auth.Proof{}
		_, _ = verifier.VerifyToken(ctx, token, proof)
	}), 0)
}
