package migrations

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"testing/fstest"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/lockstep-cache/lockstep/internal/testkit/faultlink"
	"github.com/lockstep-cache/lockstep/internal/testkit/logtest"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
)

// extra is a schema with one migration.
func extra(sql string) schema {
	return schema{name: "extra", steps: "x", files: fstest.MapFS{"x/00001_only.sql": {Data: []byte(sql)}}}
}

func installed(t *testing.T) (url string, pool *pgxpool.Pool) {
	t.Helper()
	url = pgtest.Database(t)
	pool = pgtest.Pool(t, url)
	must.OK(t, Coherence(t.Context(), pool))
	return url, pool
}

// begin migrates in the background.
func begin(ctx context.Context, t *testing.T, pool *pgxpool.Pool, s schema) (*logtest.Buffer, <-chan error) {
	log, done := logtest.New(t, "the migration"), make(chan error, 1)
	go func() { done <- migrate(WithLogger(ctx, log.Logger()), pool, nil, s) }()
	return log, done
}

func awaitName(t *testing.T, log *logtest.Buffer, pid int) {
	t.Helper()
	must.Eventually(t, "the log names the holder", func() bool { return strings.Contains(log.String(), fmt.Sprintf("process %d (role", pid)) })
}

const migrating = `FROM pg_stat_activity WHERE datname = current_database() AND application_name = 'lockstep-migration'`

func TestHostVanishesInAMigration(t *testing.T) {
	t.Parallel()
	url, pool := installed(t)
	// The first to run it stays in its statement until the test lets it go on.
	pgtest.Exec(t, pool, `CREATE TABLE gate ()`)
	slow := extra(`
		DO $$ BEGIN WHILE NOT EXISTS (SELECT FROM public.gate) LOOP PERFORM pg_sleep(0.02); END LOOP; END $$;
		CREATE TABLE extra.made ();`)
	link := faultlink.New(t, url)
	begin(t.Context(), t, pgtest.Pool(t, link.URL()), slow)
	pgtest.Until(t, pool, `EXISTS (SELECT `+migrating+` AND wait_event = 'PgSleep')`)
	dead := pgtest.Value[int](t, pool, `SELECT pid `+migrating)
	link.BlackHole()
	defer link.Cut()

	log, done := begin(t.Context(), t, pool, slow)
	awaitName(t, log, dead)
	must.Contain(t, log.String(), "lockstep-migration")
	pgtest.Exec(t, pool, `INSERT INTO gate DEFAULT VALUES`)
	pgtest.Until(t, pool, `to_regclass('extra.made') IS NOT NULL`)
	must.OK(t, <-done)
}

func TestMigrationGivesWayToHeartbeats(t *testing.T) {
	t.Parallel()
	_, pool := installed(t)
	dump := pgtest.Begin(t, pool, `LOCK lockstep.roster IN ACCESS SHARE MODE`)
	holder := pgtest.Value[int](t, dump, `SELECT pg_backend_pid()`)
	alter := extra(`ALTER TABLE lockstep.roster ADD added int;`)

	ctx, cancel := context.WithCancel(t.Context())
	log, done := begin(ctx, t, pool, alter)
	pgtest.Until(t, pool, `EXISTS (SELECT `+migrating+` AND wait_event = 'relation')`)
	write, stop := context.WithTimeout(t.Context(), 30*time.Second)
	defer stop()
	_, err := pool.Exec(write, `UPDATE lockstep.roster SET health = health`)
	must.OK(t, err)
	awaitName(t, log, holder)
	cancel()
	if err := <-done; !errors.Is(err, context.Canceled) || !strings.Contains(err.Error(), fmt.Sprintf("held by process %d", holder)) {
		t.Fatalf("got %v, want the context's error and the holder", err)
	}

	log, done = begin(t.Context(), t, pool, alter)
	awaitName(t, log, holder)
	must.OK(t, dump.Rollback(t.Context()))
	must.OK(t, <-done)
	pgtest.Exec(t, pool, `SELECT added FROM lockstep.roster`)
}

func TestMigrationIsTriedAgainAfterADeadlock(t *testing.T) {
	t.Parallel()
	url, pool := installed(t)
	pgtest.Exec(t, pool, `CREATE TABLE a (); CREATE TABLE b (); CREATE TABLE gate ()`)
	gate := pgtest.Begin(t, pool, `LOCK gate`)
	other := pgtest.Begin(t, pgtest.Pool(t, pgtest.Superuser(t, url)), `SET LOCAL deadlock_timeout = '1h'`, `LOCK b`)
	// Without its lock timeout, only Postgres's search for deadlocks ends the wait.
	log, done := begin(t.Context(), t, pool, extra(`SET LOCAL lock_timeout = 0; LOCK public.a; LOCK public.gate; LOCK public.b;`))
	pgtest.Until(t, pool, `EXISTS (SELECT `+migrating+` AND wait_event = 'relation')`)
	locked := make(chan error, 1)
	go func() {
		_, err := other.Exec(t.Context(), `LOCK a`)
		locked <- err
	}()
	pgtest.Until(t, pool, `EXISTS (SELECT FROM pg_locks WHERE relation = 'a'::regclass AND NOT granted)`)
	must.OK(t, gate.Rollback(t.Context()))
	must.OK(t, <-locked)
	must.OK(t, other.Rollback(t.Context()))
	must.OK(t, <-done)
	must.Contain(t, log.String(), "waiting for a lock")
}
