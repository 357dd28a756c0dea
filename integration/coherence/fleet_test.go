package coherence

import (
	"context"
	"crypto/rand"
	"errors"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/lockstep-cache/lockstep/cache"
	"github.com/lockstep-cache/lockstep/fanout"
	"github.com/lockstep-cache/lockstep/internal/testkit/faultlink"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
	"github.com/lockstep-cache/lockstep/migrations"
)

func TestMain(m *testing.M) { pgtest.Main(m) }

const (
	// patience bounds every wait for something that should happen.
	patience = 30 * time.Second
	revoked  = "<not found>"
)

var (
	// steady outlasts any test. Its heartbeats are further apart than patience,
	// so nothing that a test waits for can be the work of the timer.
	steady = fanout.Config{Lease: 10 * time.Minute}
	// brief is for a replica whose lease a test waits out.
	brief = fanout.Config{Lease: time.Second}
)

// A fleet is a database with a watched table of keys, in which a and b are "old".
type fleet struct {
	testing.TB
	url string
	db  *pgxpool.Pool
}

func newFleet(t *testing.T) *fleet {
	t.Parallel()
	return fleetAt(t, pgtest.Database(t))
}

// newFleetOnOwnServer is for tests that stop, crash or restore Postgres.
func newFleetOnOwnServer(t *testing.T) (*fleet, *pgtest.Server) {
	t.Parallel()
	server := pgtest.Start(t)
	return fleetAt(t, server.Database(t)), server
}

func fleetAt(t testing.TB, url string) *fleet {
	f := &fleet{TB: t, url: url, db: pgtest.Pool(t, url)}
	must.OK(f, migrations.Coherence(t.Context(), f.db))
	f.exec(`CREATE TABLE keys (id text PRIMARY KEY, value text);
		INSERT INTO keys VALUES ('a', 'old'), ('b', 'old');
		SELECT lockstep.watch('keys', 'key:{id}')`)
	return f
}

func (f *fleet) exec(sql string, args ...any) {
	f.Helper()
	pgtest.Exec(f, f.db, sql, args...)
}

func (f *fleet) until(condition string) {
	f.Helper()
	pgtest.Until(f, f.db, condition)
}

// role returns a new role with the grants that the manual gives a node, and a pool of its own.
func (f *fleet) role() (string, *pgxpool.Pool) {
	role := "node_" + strings.ToLower(rand.Text())
	pgtest.Exec(f, pgtest.Pool(f, pgtest.Superuser(f, f.url)), `CREATE ROLE `+role+` LOGIN PASSWORD 'node';
		ALTER ROLE `+role+` SET default_transaction_isolation = serializable`)
	f.exec(`GRANT USAGE ON SCHEMA lockstep TO ` + role + `; GRANT SELECT ON keys TO ` + role + `;
		GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA lockstep TO ` + role)
	return role, pgtest.Pool(f, f.url+"&user="+role+"&password=node")
}

// terminate ends the sessions that have the given application_name.
func (f *fleet) terminate(name string) {
	f.Helper()
	f.exec(`SELECT pg_terminate_backend(pid) FROM pg_stat_activity
		WHERE datname = current_database() AND application_name = $1`, name)
}

// A replica is a node and a cache of keys whose entries never age.
type replica struct {
	*fanout.Node
	f          *fleet
	link       *faultlink.Link // nil unless it was started by linked
	keys       *cache.Cache[string, string]
	firstEpoch string
	// loaded, if set, runs between a load's query and its return.
	loaded atomic.Pointer[func()]
}

func (f *fleet) direct(cfg fanout.Config) *replica { return f.start(pgtest.Pool(f, f.url), cfg) }

func (f *fleet) linked(cfg fanout.Config) *replica {
	link := faultlink.New(f, f.url)
	r := f.start(pgtest.Pool(f, link.URL()), cfg)
	r.link = link
	f.Cleanup(link.Cut) // so that closing does not wait on a black hole
	return r
}

// start returns a replica that is listening and has a and b in memory.
func (f *fleet) start(pool *pgxpool.Pool, cfg fanout.Config) *replica {
	f.Helper()
	r := f.startCold(pool, cfg)
	r.awaitListener(fanout.ListenerListening)
	r.warm("a", "b")
	return r
}

func (f *fleet) startCold(pool *pgxpool.Pool, cfg fanout.Config) *replica {
	f.Helper()
	node, err := fanout.Start(f.Context(), pool, cfg)
	must.OK(f, err)
	f.Cleanup(func() { _ = node.Close() })
	r := &replica{Node: node, f: f, firstEpoch: node.Status().Epoch}
	r.keys, err = cache.New(cache.Config[string, string]{
		Name: "keys", Domain: node.Domain(), MeterProvider: cfg.MeterProvider,
		Settings: cache.Settings{TTL: time.Hour, NegativeTTL: time.Hour, LoadTimeout: patience},
		Tags:     func(id string) []string { return []string{"key:" + id} },
		Load: func(ctx context.Context, id string, _ *cache.Entry) (value string, err error) {
			err = node.QueryRow(ctx, `SELECT value::text FROM keys WHERE id = $1`, id).Scan(&value)
			if hook := r.loaded.Swap(nil); hook != nil {
				(*hook)()
			}
			if errors.Is(err, pgx.ErrNoRows) {
				err = cache.ErrNotFound
			}
			return value, err
		},
	})
	must.OK(f, err)
	f.Cleanup(r.keys.Close)
	return r
}

func (r *replica) awaitListener(state fanout.ListenerState) (status fanout.Status) {
	r.f.Helper()
	must.Within(r.f, patience, "the listener is "+string(state), func() bool {
		status = r.Status()
		return status.Listener == state
	})
	return status
}

func (r *replica) awaitLease(held bool) {
	r.f.Helper()
	must.Within(r.f, patience, "the lease is taken or lost", func() bool { return r.Domain().Leased() == held })
}

func (r *replica) inMemory(id string) bool {
	_, _, ok := r.keys.Peek(r.f.Context(), id)
	return ok
}

func (r *replica) warm(ids ...string) {
	r.f.Helper()
	for _, id := range ids {
		must.Within(r.f, patience, id+" is in memory", func() bool {
			_, err := r.keys.Get(r.f.Context(), id)
			return err == nil && r.inMemory(id)
		})
	}
}

func (r *replica) get(id string) string {
	value, err := r.keys.Get(r.f.Context(), id)
	switch {
	case errors.Is(err, cache.ErrNotFound):
		return revoked
	case err != nil:
		return err.Error()
	}
	return value
}

func (r *replica) want(id, want string) {
	r.f.Helper()
	if got := r.get(id); got != want {
		r.f.Fatalf("%s is %q, want %q", id, got, want)
	}
}

// wantDropped is the check for a replica that cannot load.
func (r *replica) wantDropped(id string) {
	r.f.Helper()
	if value, _, ok := r.keys.Peek(r.f.Context(), id); ok {
		r.f.Fatalf("%s is still served from memory, as %q", id, value)
	}
}

func (r *replica) wantKept(id string) {
	r.f.Helper()
	must.Within(r.f, patience, id+" is served from memory without a new load", func() bool { return r.inMemory(id) })
}

func (r *replica) wantFlushes(want fanout.Flushes) {
	r.f.Helper()
	if got := r.Status().Flushes; got != want {
		r.f.Fatalf("flushes are %+v, want %+v", got, want)
	}
}

func (r *replica) tryConfirm(within time.Duration) error {
	ctx, cancel := context.WithTimeout(r.f.Context(), within)
	defer cancel()
	return r.Confirm(ctx)
}

func (r *replica) confirm() {
	r.f.Helper()
	must.OK(r.f, r.tryConfirm(patience))
}

// wantUnconfirmed checks that Confirm is still waiting after a healthy fleet
// would long have answered.
func (r *replica) wantUnconfirmed() {
	r.f.Helper()
	if err := r.tryConfirm(400 * time.Millisecond); !errors.Is(err, fanout.ErrUnconfirmed) {
		r.f.Fatalf("Confirm returned %v, want it to wait", err)
	}
}

func (r *replica) roster() []fanout.Replica {
	r.f.Helper()
	roster, err := r.Roster(r.f.Context())
	must.OK(r.f, err)
	return roster
}
