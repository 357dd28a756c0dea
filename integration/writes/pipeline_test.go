package writes

import (
	"fmt"
	"net/http"
	"testing"

	"github.com/lockstep-cache/lockstep/internal/server/config"
	"github.com/lockstep-cache/lockstep/internal/testkit/fleettest"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
	"github.com/lockstep-cache/lockstep/internal/testkit/program"
)

// BEGIN goes out together with statements that may wait for a lock. Through a pooler too,
// the limit on its reply must end a call on a dead link, and not one that waits.
func TestAWaitForALockIsToldFromADeadLink(t *testing.T) {
	program.Long(t)
	for _, pooled := range []bool{false, true} {
		t.Run(fmt.Sprint("pooled=", pooled), func(t *testing.T) {
			t.Parallel()
			f := fleettest.Start(t, fleettest.Options{Replicas: 1, TOML: longLease, Configure: func(_ int, cfg *config.Config) {
				if cfg.Auth.Cache.LoadTimeout = 2; pooled {
					cfg.DatabaseURL, _ = pgtest.PgBouncer(t, cfg.DatabaseURL)
				}
			}})
			a, r := newAccount(t, f), f.Replicas[0]
			user, key := a.user()
			release := f.HoldCommits(t, "")
			issued := begin(func() (err error) { _, err = a.assumeRole(r, a.admin); return err })
			pgtest.Until(t, f.Pool, `EXISTS (SELECT FROM pg_locks WHERE waitstart < clock_timestamp() - interval '2.5 s'
				AND database = (SELECT oid FROM pg_database WHERE datname = current_database()))`)
			release()
			must.OK(t, <-issued)
			must.OK(t, a.deleteKey(r, user, key))

			r.Link.BlackHole()
			must.Contain(t, fmt.Sprint(a.call(r, http.MethodPost, a.path("CreateUser"), `{"UserName": "late"}`)), "ServiceUnavailable")
			must.Contain(t, f.Logs(), "begin transaction: ")
		})
	}
}
