package embedded

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/lockstep-cache/lockstep"
	"github.com/lockstep-cache/lockstep/internal/base/seal"
	"github.com/lockstep-cache/lockstep/internal/server/config"
	"github.com/lockstep-cache/lockstep/internal/testkit/fleettest"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
	"github.com/lockstep-cache/lockstep/internal/testkit/program"
	"github.com/lockstep-cache/lockstep/internal/testkit/webtest"
	"github.com/lockstep-cache/lockstep/migrations"
)

func TestRevocationIsInForce(t *testing.T) {
	t.Parallel()
	f := fleettest.Start(t, fleettest.Options{Replicas: 1})
	s := join(t, f, shortLease, lockstep.Config{Name: "rules"})
	fleettest.Send(t, f.Replicas[0].Operator, http.StatusOK, "GET /management/cluster", "", `"rules"`)
	for i := range 10 {
		token := issue(t, f, fmt.Sprint("timer", i), "sensor")
		s.expect(200, s.bearing(token.Token, "/rules/a"))
		revoke(t, f, token)
		s.expect(401, s.bearing(token.Token, "/rules/a"), "revoked")
	}

	token := issue(t, f, "timer", "sensor")
	s.expect(200, s.bearing(token.Token, "/rules/a"))
	s.link.Cut()
	revoke(t, f, token)
	must.Equal(t, "Retry-After", s.expect(503, s.bearing(token.Token, "/rules/a")).Header.Get("Retry-After"), "1")
	must.Equal(t, "ready while cut off", s.Ready(), false)
	s.link.Heal()
	must.Eventually(t, "the service is ready", s.Ready)
	s.expect(401, s.bearing(token.Token, "/rules/a"))

	token = issue(t, f, "last", "sensor")
	s.expect(200, s.bearing(token.Token, "/rules/a"))
	s.Close()
	s.expect(503, s.bearing(token.Token, "/rules/a"))
	must.Equal(t, "ready when closed", s.Ready(), false)
	must.Equal(t, "it has left", pgtest.Value[bool](t, f.Pool, `SELECT departed FROM lockstep.roster WHERE id = 'rules'`), true)
}

func TestOutageOnVouches(t *testing.T) {
	t.Parallel()
	addresses := []string{program.FreeAddress(t), program.FreeAddress(t), program.FreeAddress(t)}
	toml := shortLease + `witnesses = ["http://` + strings.Join(addresses, `", "http://`) + `"]` + "\n"
	f := fleettest.Start(t, fleettest.Options{TOML: toml, Configure: func(i int, cfg *config.Config) { cfg.Listen = addresses[i] }})
	// The file is a witness's own, but the service must not become that witness.
	s := join(t, f, `advertise_url = "http://`+addresses[0]+`"`+"\n"+toml, lockstep.Config{Name: "rules"})
	unlisted := join(t, f, shortLease, lockstep.Config{})
	pgtest.Until(t, f.Pool, `(SELECT count(*) FILTER (WHERE floor IS NOT NULL AND id <> 'rules') = 3 AND count(*) FILTER (WHERE grace IS NOT NULL) = 4 FROM lockstep.roster)`)
	must.Eventually(t, "the service has its grace", func() bool { return strings.Contains(s.log.String(), `in force" witness=false`) })
	must.Contain(t, unlisted.log.String(), "will not serve through an outage")
	token, cutOff := issue(t, f, "timer", "sensor"), issue(t, f, "other", "sensor")
	for _, s := range []*service{s, unlisted} {
		s.expect(200, s.bearing(token.Token, "/rules/a"))
		s.expect(200, s.bearing(cutOff.Token, "/rules/a"))
		s.link.Cut()
	}
	for _, r := range f.Replicas {
		r.Link.Cut()
	}
	must.Eventually(t, "every lease has run out", func() bool {
		return pgtest.Value[bool](t, f.Pool, `SELECT max(expires_at) < clock_timestamp() FROM lockstep.roster`)
	})
	s.expect(200, s.bearing(token.Token, "/rules/b"))
	must.Equal(t, "ready on vouches", s.Ready(), true)
	unlisted.expect(503, unlisted.bearing(token.Token, "/rules/b"))

	// Postgres returns for all but the service, whose grace has minutes to run.
	for _, r := range f.Replicas {
		r.Link.Heal()
	}
	must.Eventually(t, "the replicas hold leases", func() bool {
		return !slices.ContainsFunc(f.Replicas, func(r *fleettest.Replica) bool { return r.Runner().Node.Status().LeaseLeft == 0 })
	})
	revoke(t, f, cutOff)
	s.expect(503, s.bearing(cutOff.Token, "/rules/a"))
}

func TestJoinSaysWhatIsWrongAndSetsNothingUp(t *testing.T) {
	t.Parallel()
	f := fleettest.Start(t, fleettest.Options{Replicas: -1})
	empty, migrated := pgtest.Database(t), pgtest.Database(t)
	must.OK(t, migrations.Frontend(t.Context(), pgtest.Pool(t, migrated)))
	url, key := f.DatabaseURL, f.MasterKey
	for want, cfg := range map[string]lockstep.Config{
		"neither DatabaseURL":  {MasterKey: key},
		"neither MasterKey":    {DatabaseURL: url},
		"wrong master key":     {DatabaseURL: url, MasterKey: seal.GenerateKey()},
		"is not installed":     {DatabaseURL: empty, MasterKey: key},
		"not been initialised": {DatabaseURL: migrated, MasterKey: key},
		"AccountID":            {DatabaseURL: url, MasterKey: key, AccountID: "default"},
		"MaxSignedBodyBytes":   {DatabaseURL: url, MasterKey: key, MaxSignedBodyBytes: -1},
		"TrustedProxies":       {DatabaseURL: url, MasterKey: key, TrustedProxies: []string{"proxy"}},
		"witnesses":            {DatabaseURL: url, MasterKey: key, File: file(t, shortLease+`witnesses = ["http://127.0.0.1:1"]`)},
	} {
		_, err := lockstep.Join(t.Context(), cfg)
		must.Contain(t, fmt.Sprint(err), want)
	}
	must.Equal(t, "schemas made", pgtest.Value[bool](t, pgtest.Pool(t, empty), `SELECT to_regnamespace('lockstep') IS NOT NULL`), false)
	must.Equal(t, "keys adopted", pgtest.Value[int](t, pgtest.Pool(t, migrated), `SELECT count(*) FROM lockstep_iam.installation`), 0)
}

func TestSpareMasterKey(t *testing.T) {
	t.Parallel()
	f := fleettest.Start(t, fleettest.Options{Replicas: -1})
	next := seal.GenerateKey()
	s := join(t, f, "", lockstep.Config{SpareMasterKeys: []string{next}})
	f.Reseal(t, next)
	f.SQL(t, `CALL lockstep.confirm()`)
	s.expect(200, webtest.Sign(t, webtest.Request(t, "GET", s.url+"/me", ""), f.Admin(), "rules", ""))
}
