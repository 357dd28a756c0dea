//go:build unix

package compat

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/aws/aws-sdk-go-v2/service/sts"

	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
	"github.com/lockstep-cache/lockstep/internal/testkit/program"
)

// An upgrade is from one release's binary to the checkout's.
type upgrade struct {
	format            int
	released, current program.Lockstep
}

// TestUpgrade is one test so that its parts share the builds.
func TestUpgrade(t *testing.T) {
	t.Parallel()
	current := program.Build(t, checkout)
	var binaries []program.Lockstep
	for _, r := range releases {
		binaries = append(binaries, program.Build(t, r.source(t)))
		u := upgrade{r.format, binaries[len(binaries)-1], current}
		tests := map[string]func(*testing.T){
			"the database opens":        u.opensDatabase,
			"the dev folder opens":      u.opensDevFolder,
			"watches and grants work":   u.keepsWatchesAndGrants,
			"it waits for a lease":      u.waitsForLease,
			"a paused replica is ended": u.endsPausedReplica,
		}
		if r.format >= 2 {
			tests["it waits for a grace"] = u.waitsForGrace
		}
		for name, test := range tests {
			t.Run(fmt.Sprintf("format %d: %s", r.format, name), func(t *testing.T) {
				t.Parallel()
				test(t)
			})
		}
	}
	t.Run("the schema is that of a new database", func(t *testing.T) {
		t.Parallel()
		testSchemas(t, binaries, current)
	})
	t.Run("wider trust needs consent", func(t *testing.T) {
		t.Parallel()
		testWiderTrust(t, binaries[0], binaries[1], current)
	})
}

// testSchemas starts from each format, and upgrades both at once and through every later release.
func testSchemas(t *testing.T, released []program.Lockstep, current program.Lockstep) {
	schema := func(path ...program.Lockstep) []string {
		db := install(t, path[0])
		for _, next := range path[1:] {
			must.OK(t, db.migrate(next))
		}
		return strings.Split(pgtest.Schema(t, db.url), "\n\n\n") // into objects
	}
	want := schema(current)
	for i := range released {
		for _, path := range [][]program.Lockstep{released[i : i+1], released[i:]} {
			got := schema(append(slices.Clone(path), current)...)
			what := fmt.Sprintf("from format %d, through %d later releases", releases[i].format, len(path)-1)
			expectKept(t, "what a new database has, "+what, want, got)
			expectKept(t, "what only an upgraded database has, "+what, got, want)
		}
	}
}

func (u upgrade) waitsForLease(t *testing.T) {
	db := install(t, u.released)
	old := db.serve(t, u.released.With("LOCKSTEP_REPLICA_ID=old-timer", leaseSeconds+"600"))
	key := reader(t, old, "alice")

	must.Contain(t, fmt.Sprint(db.migrate(u.current)), "old-timer")
	waiting := db.start(t, u.current, program.FreeAddress(t))
	waiting.process.Await(t, "the new replica says what it waits for", func() bool {
		status, reason := waiting.readiness(t)
		must.Equal(t, "it is ready", status == http.StatusOK, false)
		return status == http.StatusServiceUnavailable && strings.Contains(reason+waiting.process.Log.String(), "old-timer")
	})
	// The refusals have changed nothing.
	later := reader(t, old, "bob")
	answers(200, later, "rules:Get")(t, old)

	old.stop(t)
	waiting.awaitReady(t)
	answers(200, key, "rules:Get")(t, waiting)

	for _, autoMigrate := range []string{"true", "false"} {
		late := db.start(t, u.released.With("LOCKSTEP_AUTO_MIGRATE="+autoMigrate), program.FreeAddress(t))
		must.Eventually(t, "a released replica exits", func() bool { return !late.process.Running() })
		must.Equal(t, "it failed", late.process.Wait() != nil, true)
		must.Contain(t, late.process.Log.String(), "newer")
	}
}

// Replicas that are cut off from Postgres serve on each other's vouches, long after their leases.
func (u upgrade) waitsForGrace(t *testing.T) {
	db := install(t, u.released)
	addresses := []string{program.FreeAddress(t), program.FreeAddress(t), program.FreeAddress(t)}
	list := "LOCKSTEP_AUTH_CACHE_FANOUT_WITNESSES=http://" + strings.Join(addresses, ",http://")
	var old []*replica
	for i, address := range addresses {
		old = append(old, db.start(t, u.released.With(list, fmt.Sprint("LOCKSTEP_REPLICA_ID=old-timer-", i), leaseSeconds+"3"), address))
	}
	pgtest.Until(t, db.pool, `count(floor) = 3 AND bool_and(lease > own_lease) FROM lockstep.roster`)
	for _, r := range old {
		r.link.Cut()
	}
	pgtest.Until(t, db.pool, `max(expires_at - lease + own_lease) < clock_timestamp() FROM lockstep.roster`)
	must.Contain(t, fmt.Sprint(db.migrate(u.current)), "old-timer-")

	for _, r := range old {
		r.link.Heal()
	}
	pgtest.Until(t, db.pool, `min(expires_at - lease + own_lease) > clock_timestamp() FROM lockstep.roster`)
	for _, r := range old {
		r.stop(t)
	}
	var upgraded []*replica
	for _, address := range addresses {
		upgraded = append(upgraded, db.start(t, u.current.With(list, leaseSeconds+"3"), address))
	}
	for _, r := range upgraded {
		r.awaitReady(t)
		answers(200, db.init, "rules:Get")(t, r)
	}
}

// A released replica without a lease reads through to Postgres, and would do so by the old rules.
func (u upgrade) endsPausedReplica(t *testing.T) {
	db := install(t, u.released)
	peers := startPeers(t, db)
	old := db.serve(t, u.released.With(leaseSeconds+"3"))
	key, token := reader(t, old, "alice"), old.run(t, "service-account create monitor --scope readonly")
	holders := []output{key, token, peers.token(nil)}
	for _, who := range holders {
		must.Eventually(t, "the released replica has the credential", func() bool { return old.ask(t, who, "rules:Get", "*") == http.StatusOK })
	}

	must.OK(t, syscall.Kill(old.process.PID(), syscall.SIGSTOP))
	pgtest.Until(t, db.pool, `max(expires_at) < clock_timestamp() FROM lockstep.roster`)
	db.config = cacheSettings // The paused replica still has the gateway's port.
	upgraded := db.serve(t, u.current)
	holders = append(holders, reader(t, upgraded, "bob"))
	must.OK(t, syscall.Kill(old.process.PID(), syscall.SIGCONT))

	// The first rounds may only meet connections that timed out during the pause.
	rounds := 0
	must.Eventually(t, "Postgres has turned the released replica away", func() bool {
		for _, who := range holders {
			answers(http.StatusServiceUnavailable, who, "rules:Get")(t, old)
		}
		status, _ := old.readiness(t)
		must.Equal(t, "its readiness", status, http.StatusServiceUnavailable)
		must.Equal(t, "it made a user", old.Command("iam", "create-user", "--user-name", "late").Run() == nil, false)
		rounds++
		return rounds > 3 && strings.Contains(old.process.Log.String(), "SQLSTATE")
	})
	must.Equal(t, "users that it made", len(db.query(t, `SELECT id FROM lockstep_iam.identities WHERE name = 'late'`)), 0)
}

// By the rules of format 1, a user whom a trust policy names also needs an Allow. By
// AWS's rules, bob needs none. Format 2 kept the rules that a database was made with.
func testWiderTrust(t *testing.T, first, second, current program.Lockstep) {
	for name, c := range map[string]struct {
		path   []program.Lockstep
		widens bool
	}{
		"format 1":         {[]program.Lockstep{first}, true},
		"format 1, then 2": {[]program.Lockstep{first, second}, true},
		"format 2":         {[]program.Lockstep{second}, false},
	} {
		t.Run(name, func(t *testing.T) {
			db := install(t, c.path[0])
			old := db.serve(t, c.path[len(c.path)-1])
			bob := reader(t, old, "bob")
			old.run(t, createRole("for-bob", "user/bob"), createRole("for-the-account", "root"))
			assumes := func(r *replica) bool {
				_, err := sts.NewFromConfig(r.aws(bob)).AssumeRole(t.Context(), &sts.AssumeRoleInput{RoleArn: new(iamARN + "role/for-bob"), RoleSessionName: new("run")})
				if err != nil {
					must.Contain(t, err.Error(), "AccessDenied")
				}
				return err == nil
			}
			must.Equal(t, "bob assumes the role before", assumes(old), !c.widens)
			old.stop(t)

			if c.widens {
				refusal := fmt.Sprint(db.migrate(current))
				must.Contain(t, refusal, "for-bob", "--accept-wider-trust")
				must.Equal(t, "a role that does not widen is listed", strings.Contains(refusal, "for-the-account"), false)
				refused := db.start(t, current, program.FreeAddress(t))
				must.Eventually(t, "a new replica says the same", func() bool { return strings.Contains(refused.process.Log.String(), "--accept-wider-trust") })
				status, _ := refused.readiness(t)
				must.Equal(t, "it is ready", status == http.StatusOK, false)
				must.OK(t, db.migrate(current, "--accept-wider-trust"))
			}
			must.Equal(t, "bob assumes the role afterwards", assumes(db.serve(t, current)), true)
		})
	}
}
