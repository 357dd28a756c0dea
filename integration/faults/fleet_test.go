//go:build unix

package faults

import (
	"context"
	"flag"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/lockstep-cache/lockstep/internal/base/seal"
	"github.com/lockstep-cache/lockstep/internal/base/wait"
	"github.com/lockstep-cache/lockstep/internal/cli/client"
	"github.com/lockstep-cache/lockstep/internal/dev/child"
	"github.com/lockstep-cache/lockstep/internal/operation/admin"
	"github.com/lockstep-cache/lockstep/internal/testkit/jwttest"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
	"github.com/lockstep-cache/lockstep/internal/testkit/program"
	"github.com/lockstep-cache/lockstep/internal/testkit/webtest"
)

// shortLease is every replica's, unless a fault says otherwise.
var shortLease time.Duration

func init() {
	flag.DurationVar(&shortLease, "lease", time.Second, "the replicas' lease; most faults last a few of them")
}

const (
	// In short leases. The grace leaves time for an outage past the TTL, and for Postgres to return.
	longLeases, ttlLeases, graceLeases = 3, 2, 6

	// retention outlasts a link fault, so that the replica replays and does not flush.
	retention = 3 * time.Second

	// patience bounds every wait. It is long because test machines are busy.
	patience = 2 * time.Minute
)

// setup says what a fleet runs.
type setup struct {
	binary      program.Lockstep
	witnesses   bool
	withStandby bool     // a promotion needs one
	scripts     []string // SQL to run between init and the first replica
}

// A fleet is Postgres, the replicas and the record of what they were asked.
// Only the test's own goroutine may call a method that can fail the test.
type fleet struct {
	recorder
	setup
	t *testing.T

	primary, standby *pgtest.Server
	url              string        // names the primary and the standby
	admin            *pgxpool.Pool // the superuser's, beside every link
	operator         client.Client
	account          string // the default one, which the gateway admits
	replicas         []*replica
	outsider         *replica // the one that is not listed as a witness, or would not be
	logs             string
	// allOnVouches is set while no process can reach Postgres, and none will start before all notices are stored.
	allOnVouches atomic.Bool

	provider    *jwttest.Provider
	providerKey jwttest.Key
	upstream    string // the URL behind each replica's reverse proxy

	// The workers make the traffic, until halt ends their context.
	workers sync.WaitGroup
	working context.Context
	halt    func()
}

func startFleet(t *testing.T, s setup) *fleet {
	f := &fleet{recorder: recorder{began: time.Now()}, setup: s, t: t, logs: t.ArtifactDir()}
	f.history.verdicts = map[string]value{}
	working, stop := context.WithCancel(t.Context())
	f.working, f.halt = working, func() {
		stop()
		f.workers.Wait()
	}
	f.providerKey = jwttest.NewKey(t, "faults", "ES256")
	f.provider, f.upstream = jwttest.Start(t, f.providerKey), webtest.Serve(t, echo)

	f.primary = pgtest.Start(t,
		pgtest.Setting("max_connections", "70"),
		pgtest.Setting("superuser_reserved_connections", "10"),
		pgtest.Setting("wal_retrieve_retry_interval", "100ms"))
	f.primary.AllowClockSteps(t)
	f.url = f.primary.Database(t)
	adminURL := pgtest.Superuser(t, f.url)
	if s.withStandby {
		f.standby = f.primary.Standby(t)
		f.url = pgtest.MultiHost(t, f.url, f.primary, f.standby)
		adminURL = pgtest.MultiHost(t, adminURL, f.primary, f.standby)
	}
	f.admin = pgtest.Pool(t, adminURL+"&pool_max_conns=8")

	f.binary = f.binary.With(
		"LOCKSTEP_MASTER_KEY="+seal.GenerateKey(),
		// Nothing expires during a run, so only an invalidation can remove what is stale.
		"LOCKSTEP_AUTH_CACHE_TTL_SECONDS=86400",
		"LOCKSTEP_AUTH_CACHE_SOFT_TTL_SECONDS=86400",
		"LOCKSTEP_AUTH_CACHE_NEGATIVE_TTL_SECONDS=86400",
		cacheSetting("FANOUT_RETENTION", retention),
	)
	f.initialize()
	for _, script := range s.scripts {
		pgtest.Exec(t, f.admin, script)
	}
	for i := range replicaCount {
		r := &replica{name: fmt.Sprint("replica-", i), stateDir: t.TempDir()}
		r.url = webtest.Serve(t, f.front(r))
		f.connect(r)
		f.replicas = append(f.replicas, r)
	}
	f.outsider = f.replicas[replicaCount-1]
	for _, r := range f.replicas {
		f.launch(r, launch{})
	}
	f.awaitHealth()
	return f
}

func (f *fleet) initialize() {
	made := must.Decode[admin.Installation](f.t, program.Output(f.t, f.binary.With("LOCKSTEP_DATABASE_URL="+f.url).Command("init", "--json")))
	f.account = made.AccountID
	transport := &http.Transport{MaxIdleConnsPerHost: 32}
	f.t.Cleanup(transport.CloseIdleConnections)
	// No call times out: one that was given up could still be carried out after
	// its successor, and the checker takes each register's writes to be in order.
	f.operator = client.Client{User: made.AdminUser, Password: made.AdminPassword, HTTP: &http.Client{Transport: transport}}
}

func (f *fleet) logPath(name string) string { return filepath.Join(f.logs, name+".log") }

func (f *fleet) logTail(name string) string {
	log, _ := os.ReadFile(f.logPath(name))
	return string(log[max(len(log)-2000, 0):])
}

// startLogged starts a process that ends with the test at the latest.
func (f *fleet) startLogged(name string, cmd *exec.Cmd) *child.Process {
	log, err := os.OpenFile(f.logPath(name), os.O_CREATE|os.O_WRONLY|os.O_APPEND, 0o600)
	must.OK(f.t, err)
	defer log.Close()
	cmd.Stdout, cmd.Stderr = log, log
	p, err := child.Start(cmd)
	must.OK(f.t, err)
	f.t.Cleanup(func() { p.Stop(os.Kill, patience) })
	return p
}

// eventually repeats try until it succeeds, and fails the test with its last error.
func (f *fleet) eventually(what string, try func(context.Context) error) {
	f.t.Helper()
	if err := retry(f.t.Context(), try); err != nil {
		f.t.Fatalf("at %v, gave up waiting until %s: %v", f.now(), what, err)
	}
}

func retry(ctx context.Context, try func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	for {
		if err := try(ctx); err == nil || !wait.For(ctx, 10*time.Millisecond) {
			return err
		}
	}
}

// sql runs a statement that is safe to repeat.
func (f *fleet) sql(db *pgxpool.Pool, statement string) {
	f.t.Helper()
	f.eventually("Postgres runs "+statement, func(ctx context.Context) error {
		_, err := db.Exec(ctx, statement)
		return err
	})
}
