package frontend

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/aws/aws-sdk-go-v2/aws"

	"github.com/lockstep-cache/lockstep/internal/cli/client"
	"github.com/lockstep-cache/lockstep/internal/operation/tokens"
	"github.com/lockstep-cache/lockstep/internal/server"
	"github.com/lockstep-cache/lockstep/internal/server/config"
	"github.com/lockstep-cache/lockstep/internal/testkit/fleettest"
	"github.com/lockstep-cache/lockstep/internal/testkit/logtest"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
	"github.com/lockstep-cache/lockstep/internal/testkit/population"
	"github.com/lockstep-cache/lockstep/internal/testkit/program"
	"github.com/lockstep-cache/lockstep/internal/transport/api"
)

// More than one page.
const populated = 2500

func populatedFleet(t *testing.T, toml string) (*fleettest.Fleet, *fleettest.Replica) {
	t.Parallel()
	f := fleettest.Start(t, fleettest.Options{Replicas: -1, TOML: toml})
	population.Fill(t, f.Pool, f.MasterKey, populated)
	return f, f.Add(t)
}

// askAround checks the answers for users from all over the population.
func askAround(t *testing.T, f *fleettest.Fleet) {
	t.Helper()
	for u := population.User(0); u < populated; u += 61 {
		for _, q := range u.Questions() {
			f.Expect(t, map[bool]int{true: http.StatusOK, false: http.StatusForbidden}[q.Allowed], u.Credentials(), q.Action, q.Resource)
		}
	}
}

func misses(r *fleettest.Replica) (n uint64) {
	for _, s := range r.Runner().Auth.Caches.Stats() {
		n += s.Misses
	}
	return n
}

func awaitEntries(t *testing.T, r *fleettest.Replica, want map[string]int) {
	t.Helper()
	must.Eventually(t, fmt.Sprint("the caches hold ", want), func() bool {
		stats := r.Runner().Auth.Caches.Stats()
		for name, n := range want {
			if stats[name].EntryCount != n {
				return false
			}
		}
		return true
	})
}

func TestEveryUserIsWarmBeforeAsking(t *testing.T) {
	f, r := populatedFleet(t, longTTLs)
	askAround(t, f)
	// Each user's key and facts, admin's too; the operator, the default account, the master key's check, the signing
	// keys, the rules, and the lists of issuers, tagged resources and console sessions.
	must.Eventually(t, "the roster has the preload", func() bool {
		return strings.Contains(f.Shell().Expect(t, "status", "", 0, ""), fmt.Sprintf("of 256 MB  all %d held", 2*(populated+1)+8))
	})
	fleettest.Send(t, r.Operator, http.StatusOK, "GET /metrics", "", "lockstep_cache_memory_used_bytes", "lockstep_cache_preload_left_out", `cache="user_policies"`)

	t.Run("and again after a change that drops them all", func(t *testing.T) {
		for _, tag := range []string{"*", "account:" + f.AccountID} {
			f.SQL(t, `SELECT lockstep.invalidate($1)`, tag)
			f.Confirm(t)
			r.AwaitWarm(t)
			awaitEntries(t, r, map[string]int{"credential": populated + 1, "user_policies": populated + 1})
			askAround(t, f)
		}
	})
	must.Equal(t, "misses", misses(r), 0)
}

func TestEveryKindOfInputIsWarm(t *testing.T) {
	t.Parallel()
	f := fleettest.Start(t, fleettest.Options{Replicas: 2, TOML: longTTLs})
	const tagged = "arn:aws:orders::" + fleettest.AccountID + ":order/7"
	alice := addUser(t, f, "alice", ifOpen)
	f.SQL(t, `INSERT INTO lockstep_iam.resource_tags VALUES ($1, $2, 'Open', '')`, f.AccountID, tagged)
	session := addSession(t, f, aws.String(ifOpen))
	issued, err := client.Call[tokens.Issued](t.Context(), f.Replicas[0].Operator, http.MethodPost, "/service-accounts",
		tokens.NewAccount{Name: "ci", Scope: "user", Metadata: []byte(`{"user_name": "alice"}`)})
	must.OK(t, err)

	// One replica hears of all this as it is made, and one finds it when it starts.
	for _, r := range []*fleettest.Replica{f.Replicas[1], f.Add(t)} {
		awaitEntries(t, r, map[string]int{
			"credential": 2, "session_credential": 1, "user_policies": 2, "role_policies": 1, "session_data": 1, "resource_tags": 1, "service_token": 1, "signing_keys": 1,
		})
		for _, creds := range []aws.Credentials{alice.creds, session} {
			status, reason := r.Ask(t, creds, action, tagged)
			must.Equal(t, reason, status, http.StatusOK)
		}
		status, reply, err := r.Operator.Authorize(t.Context(), api.AuthorizeRequest{
			Method: http.MethodGet, URL: "https://orders.test/7", Action: action, Resource: tagged,
			Headers: map[string]api.Strings{"Authorization": {"Bearer " + issued.Token}},
		})
		must.OK(t, err)
		must.Equal(t, reply.Reason, status, http.StatusOK)
		must.Equal(t, "misses", misses(r), 0)
	}
}

func TestAPopulationThatDoesNotFitIsStillServed(t *testing.T) {
	program.Long(t)
	for _, setting := range []string{"max_memory_mb = 1", "max_entries = 100"} {
		t.Run(setting, func(t *testing.T) {
			f, r := populatedFleet(t, longTTLs+setting)
			askAround(t, f)
			if u := r.AwaitWarm(t); u.Bytes > u.MaxBytes || u.LeftOut < populated {
				t.Errorf("usage = %+v", u)
			}
			must.Eventually(t, "status says so", func() bool {
				stdout, stderr := f.Shell().Run(t, []string{"status"}, "", 0, "")
				return strings.Contains(stdout, "does not fit") && strings.Contains(stderr, "max_memory_mb")
			})
		})
	}
}

func TestWithoutPreloadingOnlyWhatIsAskedForIsHeld(t *testing.T) {
	f, r := populatedFleet(t, longTTLs+"preload = false")
	addUser(t, f, "alice", allowOrders)
	f.Expect(t, http.StatusOK, f.Admin(), action, order)
	must.Equal(t, "entries", r.AwaitWarm(t).Entries, 4) // a key, its user, the default account and the rules
}

func TestOneBrokenUserSpoilsNoOther(t *testing.T) {
	f, r := populatedFleet(t, longTTLs)
	badPolicy, badSecret := population.User(2), population.User(4)
	f.SQL(t, `UPDATE lockstep_iam.inline_policies SET document = '{' WHERE identity_id = $1`, badPolicy.ID())
	f.SQL(t, `UPDATE lockstep_iam.access_keys SET secret = secret || 'x' WHERE user_id = $1`, badSecret.ID())
	f.SQL(t, `SELECT lockstep.invalidate('*')`)
	f.Confirm(t)
	r.AwaitWarm(t)
	askAround(t, f)
	must.Equal(t, "misses", misses(r), 0)
	for _, u := range []population.User{badPolicy, badSecret} {
		f.Expect(t, http.StatusServiceUnavailable, u.Credentials(), action, order)
	}
	must.Contain(t, f.Logs(), "could not be preloaded", "user/user-2/own")
}

func TestStartUpDoesNotWaitForThePreload(t *testing.T) {
	t.Parallel()
	f := fleettest.Start(t, fleettest.Options{Replicas: -1})
	tx := pgtest.Begin(t, f.Pool, `LOCK lockstep_iam.memberships`)
	s, err := server.Start(t.Context(), f.Config(t), logtest.New(t, "the replica").Logger())
	must.OK(t, err)
	defer s.Shutdown()
	operator := client.Client{Endpoint: s.URL(), User: f.AdminUser, Password: f.AdminPassword}
	fleettest.Send(t, operator, http.StatusOK, "GET /readyz", "")
	fleettest.Send(t, operator, http.StatusOK, "GET /management/cluster", "", `"preloading":true`)
	must.OK(t, tx.Rollback(t.Context()))
	must.Eventually(t, "the preload ends", func() bool { return !s.Runner().Node.Status().Caches.Preloading })
}

// The second replica verifies nothing in time, so only the first one's repair can reach it.
func TestVerifyingFindsWhatNoTriggerSaw(t *testing.T) {
	t.Parallel()
	f := fleettest.Start(t, fleettest.Options{Replicas: 2, TOML: "[auth.cache.fanout]\nlease_seconds = 8", Configure: func(i int, cfg *config.Config) {
		if i == 1 {
			cfg.Auth.Cache.TTL = new(config.Seconds(3600))
		}
	}})
	alice, r := addUser(t, f, "alice", allowOrders), f.Replicas[0]
	f.Expect(t, http.StatusOK, alice.creds, action, order)
	f.Unseen(t, `DELETE FROM lockstep_iam.inline_policies WHERE identity_id = $1`, alice.id)
	must.Eventually(t, "the other replica is repaired", func() bool {
		status, _ := f.Replicas[1].Ask(t, alice.creds, action, order)
		return status == http.StatusForbidden
	})
	f.Expect(t, http.StatusForbidden, alice.creds, action, order)
	must.Contain(t, f.Logs(), "bypassed the triggers")
	for name, s := range r.Runner().Auth.Caches.Stats() { // and nothing that stayed the same is taken for changed
		must.Equal(t, "missed writes of "+name, s.MissedWrites > 0, strings.HasPrefix(name, "user_"))
	}
	must.Eventually(t, "the roster has it", func() bool {
		return strings.Contains(f.Shell().Expect(t, "status", "", 0, "checked"), "checked, 1 stale")
	})
	fleettest.Send(t, r.Operator, http.StatusOK, "GET /console", "", "checked, 1 stale", "has repaired them")
}

func TestPruningSessionsCostsNoKey(t *testing.T) {
	f, r := populatedFleet(t, "")
	session := addSession(t, f, nil)
	f.Expect(t, http.StatusOK, session, action, order)
	dropped := func() uint64 { return r.Runner().Auth.Caches.Stats()["credential"].Invalidations }
	before := dropped()
	f.SQL(t, `TRUNCATE lockstep_iam.sessions`)
	f.Confirm(t)
	f.Expect(t, http.StatusUnauthorized, session, action, order)
	must.Equal(t, "keys dropped", dropped()-before, 0)
	f.Shell().Expect(t, "status", "", 0, "lockstep_iam.sessions")
}

func TestAReplicaThatIsColdInAnOutageTurnsUnready(t *testing.T) {
	t.Parallel()
	f := fleettest.Start(t, fleettest.Options{Replicas: 3, Witnesses: 3, TOML: "[auth.cache.fanout]\nlease_seconds = 3"})
	population.Fill(t, f.Pool, f.MasterKey, 100)
	f.Confirm(t)
	for _, r := range f.Replicas {
		must.Eventually(t, "every user is in memory", func() bool { return r.Runner().Node.Status().Caches.Entries > 200 })
	}
	f.Outage(t)
	f.Replicas[0].Runner().Node.Domain().Flush()
	must.Eventually(t, "the emptied replica is cold", func() bool { return f.Replicas[0].Runner().Node.Status().Caches.Cold })
	fleettest.Send(t, f.Replicas[0].Operator, http.StatusServiceUnavailable, "GET /readyz", "", "Cold")
	fleettest.Send(t, f.Replicas[1].Operator, http.StatusOK, "GET /readyz", "")
}
