package coherence

import (
	"context"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/lockstep-cache/lockstep/fanout"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
	"github.com/lockstep-cache/lockstep/internal/testkit/program"
	"github.com/lockstep-cache/lockstep/migrations"
)

// reconnect drops the test's own connections, which a restart has ended.
func (f *fleet) reconnect() { f.db.Reset() }

func (r *replica) awaitNewEpoch() {
	r.f.Helper()
	must.Within(r.f, patience, "it is leased in a new epoch", func() bool {
		status := r.Status()
		return status.Epoch != r.firstEpoch && status.Leased && status.SyncError == ""
	})
}

// The crash empties the roster, so the writer cannot know of the replica that is
// cut off, whose lease is longer than its own.
func TestPostgresCrash(t *testing.T) {
	f, server := newFleetOnOwnServer(t)
	cutOff := f.linked(fanout.Config{Lease: 4 * time.Second})
	cutOff.link.BlackHole()
	server.CrashBackend(t)
	f.reconnect()

	writer := f.direct(brief)
	f.exec(`DELETE FROM keys WHERE id = 'a'`)
	writer.confirm()
	cutOff.wantDropped("a")

	cutOff.link.Heal()
	cutOff.awaitNewEpoch()
	cutOff.wantKept("b")
	cutOff.want("a", revoked)
}

// The copy keeps the unlogged token. By the time that the replica is back,
// transaction ids have passed its cursor again, and the revocation lies behind it.
func TestRestoreThatRewindsTransactionIDs(t *testing.T) {
	program.Long(t)
	f, server := newFleetOnOwnServer(t)
	burn := func(n int) {
		for range n {
			f.exec(`SELECT pg_current_xact_id()`)
		}
	}
	backup := server.ColdCopy(t)
	f.reconnect()
	burn(100)
	r := f.linked(brief)
	r.link.Cut()
	var reached string
	must.OK(f, f.db.QueryRow(t.Context(), `SELECT pg_current_xact_id()::text`).Scan(&reached))

	server.RestoreCopy(t, backup)
	f.reconnect()
	f.exec(`DELETE FROM keys WHERE id = 'a'`)
	pgtest.Until(f, f.db, `pg_current_xact_id() > '`+reached+`'`)
	r.awaitLease(false)
	r.link.Heal()
	r.awaitLease(true)
	r.want("a", revoked)
	r.wantFlushes(fanout.Flushes{Epoch: 1})
}

// Neither the token, which is in the dump, nor the server's start time changes.
func TestDumpRestoredIntoTheRunningServer(t *testing.T) {
	program.Long(t)
	f, server := newFleetOnOwnServer(t)
	r := f.linked(brief)
	dump := server.Dump(t, f.url)
	f.exec(`INSERT INTO keys VALUES ('c', 'not in the dump')`)
	r.confirm()
	r.warm("c")

	r.link.Cut()
	server.RestoreDump(t, f.url, dump)
	f.reconnect()
	r.awaitLease(false)
	r.link.Heal()
	r.awaitLease(true)
	r.want("c", revoked)

	r.warm("a", "b")
	f.exec(`DELETE FROM keys WHERE id = 'a'`)
	r.confirm()
	r.want("a", revoked)
	r.wantKept("b")
	r.wantFlushes(fanout.Flushes{Epoch: 1})
}

// A copy that is older than a lease has no record of it, but the replicas have.
func TestLeaseThatTheDatabaseHasForgotten(t *testing.T) {
	f := newFleet(t)
	cutOff := f.linked(steady)
	writer := f.direct(brief)
	cutOff.link.Cut()

	f.exec(`DROP SCHEMA lockstep CASCADE`)
	must.OK(f, migrations.Coherence(t.Context(), f.db))
	writer.awaitNewEpoch()
	writer.wantUnconfirmed()
}

func TestOnlyTheFirstEpochConfirmsAtOnce(t *testing.T) {
	f := newFleet(t)
	first := f.direct(steady)
	first.confirm()
	must.OK(f, first.Close())

	// As in a copy that was made before any replica had run.
	f.exec(`DELETE FROM lockstep.longest_lease; DELETE FROM lockstep.epoch`)
	f.direct(steady).wantUnconfirmed()
}

func TestLongestLeaseFallsWhenNobodyHoldsIt(t *testing.T) {
	f := newFleet(t)
	long := f.direct(fanout.Config{Lease: time.Hour, Retention: 100 * time.Millisecond})
	f.direct(fanout.Config{Lease: time.Second, Retention: 100 * time.Millisecond})
	pgtest.Until(f, f.db, `lease = '1 h' FROM lockstep.longest_lease`)
	must.OK(f, long.Close())
	pgtest.Until(f, f.db, `lease = '1 s' FROM lockstep.longest_lease`)
}

func TestFailover(t *testing.T) {
	program.Long(t)
	f, primary := newFleetOnOwnServer(t)
	standby := primary.Standby(t)
	standby.CatchUp(t, primary)
	both := pgtest.MultiHost(t, f.url, standby, primary)

	for url, want := range map[string]string{
		standby.URL(t, f.url):                         "read-only standby",
		strings.Replace(both, "read-write", "any", 1): "target_session_attrs=read-write",
	} {
		if _, err := fanout.Start(t.Context(), pgtest.Pool(t, url), brief); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error saying %q", err, want)
		}
	}
	cfg := brief
	cfg.ListenURL = standby.URL(t, f.url)
	misled := f.startCold(pgtest.Pool(t, f.url), cfg)
	if cause := misled.awaitListener(fanout.ListenerDown).ListenerCause; !strings.Contains(cause, "read-only standby") {
		t.Errorf("the listener's cause is %q", cause)
	}
	must.OK(f, misled.Close())

	r := f.start(pgtest.Pool(t, both), brief)
	standby.CatchUp(t, primary)
	standby.Stop(t)
	f.exec(`INSERT INTO keys VALUES ('c', 'never replicated')`)
	r.confirm()
	r.warm("c")
	primary.Kill(t)
	standby.Start(t)
	must.Within(f, patience, "the status says why there is no lease", func() bool {
		status := r.Status()
		return !status.Leased && strings.Contains(status.SyncError, "read-only standby")
	})

	standby.Promote(t)
	r.awaitNewEpoch()
	r.want("c", revoked)
	f.db = pgtest.Pool(t, both)
	r.warm("a")
	f.exec(`DELETE FROM keys WHERE id = 'a'`)
	r.confirm()
	r.want("a", revoked)
}

// New connections go elsewhere, as after a change of DNS, while the pool's old
// ones still work.
func TestLoadsLeaveAFormerPrimary(t *testing.T) {
	former := newFleet(t)
	current := fleetAt(t, pgtest.Database(t))
	current.exec(`DELETE FROM keys WHERE id = 'a'`)

	var target atomic.Pointer[fleet]
	target.Store(former)
	r := former.start(poolTo(&target), steady)

	target.Store(current)
	former.terminate("lockstep-sync")
	former.exec(`NOTIFY lockstep`)
	r.awaitNewEpoch()
	r.want("a", revoked)
}

// 1. A node is tried on the copy, which begins its epoch long before the move.
// 2. The old database is fenced. 3. One replica moves, and writes. 4. The other has yet to.
func TestHoldRunsFromTheFirstArrival(t *testing.T) {
	former := newFleet(t)
	copied := fleetAt(t, pgtest.Database(t))
	copied.exec(`DELETE FROM lockstep.epoch`)
	must.OK(t, copied.direct(brief).Close())
	copied.exec(`DELETE FROM lockstep.hold`)

	var target atomic.Pointer[fleet]
	target.Store(former)
	late, writer := former.linked(fanout.Config{Lease: 3 * time.Second}), former.start(poolTo(&target), brief)
	late.link.Cut()
	target.Store(copied)
	former.terminate("lockstep-sync")
	writer.awaitNewEpoch()
	copied.exec(`DELETE FROM keys WHERE id = 'a'`)
	writer.confirm()
	late.wantDropped("a")
}

// poolTo returns a pool whose new connections go to whichever fleet is the target.
func poolTo(target *atomic.Pointer[fleet]) *pgxpool.Pool {
	f := target.Load()
	cfg := f.db.Config()
	cfg.BeforeConnect = func(_ context.Context, c *pgx.ConnConfig) error {
		c.Database = target.Load().db.Config().ConnConfig.Database
		return nil
	}
	pool, err := pgxpool.NewWithConfig(f.Context(), cfg)
	must.OK(f, err)
	f.Cleanup(pool.Close)
	return pool
}
