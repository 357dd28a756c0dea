package coherence

import (
	"encoding/json"
	"errors"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/lockstep-cache/lockstep/fanout"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
	"github.com/lockstep-cache/lockstep/migrations"
)

// A change commits together with a heartbeat, which is the last moment at which a
// Confirm could miss that heartbeat. It must be applied before the lease returns.
func TestLeaseFollowsHeartbeatThenLog(t *testing.T) {
	f := newFleet(t)
	r := f.linked(brief)
	r.link.Cut()
	r.awaitLease(false)
	f.exec(`CREATE FUNCTION revoke_a() RETURNS trigger LANGUAGE plpgsql AS
			$$ BEGIN DELETE FROM public.keys WHERE id = 'a'; RETURN NULL; END $$;
		CREATE TRIGGER revoke_a AFTER UPDATE OF expires_at ON lockstep.roster EXECUTE FUNCTION revoke_a()`)
	leased := make(chan bool, 1)
	r.Subscribe("key:a", func(string) { leased <- r.Domain().Leased() })

	r.link.Heal()
	must.Within(f, patience, "the change is applied", func() bool { return len(leased) > 0 })
	if <-leased {
		t.Error("the lease returned before the change was applied")
	}
}

func TestLeaseRunsFromTheSendingOfTheHeartbeat(t *testing.T) {
	f := newFleet(t)
	const lease, delay = 3 * time.Second, 150 * time.Millisecond
	r := f.linked(fanout.Config{Lease: lease})
	r.link.Cut()
	r.awaitLease(false)
	r.link.Slow(delay)
	r.awaitLease(true)
	// The heartbeat and the read have each been there and back.
	if left := r.Status().LeaseLeft; left > lease*5/6-4*delay {
		t.Errorf("%v of the lease is left", left)
	}
}

func TestReplicaJoinsDuringAWrite(t *testing.T) {
	f := newFleet(t)
	writer := f.direct(steady)
	tx := pgtest.Begin(f, f.db, `DELETE FROM keys WHERE id = 'a'`)
	joiner := f.linked(steady)
	joiner.link.Slow(100 * time.Millisecond)
	must.OK(f, tx.Commit(t.Context()))
	writer.confirm()
	joiner.want("a", revoked)
}

func TestReplicaThatHasYetToReportIsAwaited(t *testing.T) {
	f := newFleet(t)
	writer := f.direct(steady)
	f.exec(`SELECT lockstep.enrol(1, 'joining', '', '', '10 min', '1 min', '', NULL, NULL, NULL, NULL, '', NULL, true)`)
	writer.wantUnconfirmed()
}

func TestDifferingLeases(t *testing.T) {
	f := newFleet(t)
	writer, long := f.direct(fanout.Config{Lease: 300 * time.Millisecond}), f.linked(fanout.Config{Lease: 3 * time.Second})
	long.link.BlackHole()
	f.exec(`DELETE FROM keys WHERE id = 'a'`)
	writer.confirm()
	long.wantDropped("a")
}

func TestReusedIDAcknowledgesNothing(t *testing.T) {
	f := newFleet(t)
	cfg := steady
	cfg.ID = "twin"
	f.linked(cfg).link.Cut()
	successor := f.direct(cfg)
	f.exec(`DELETE FROM keys WHERE id = 'a'`)
	successor.wantUnconfirmed()
}

func TestMissingRowAcknowledgesNothing(t *testing.T) {
	f := newFleet(t)
	cfg := steady
	cfg.ID = "cut off"
	writer, cutOff := f.direct(steady), f.linked(cfg)
	cutOff.link.Cut()
	f.exec(`DELETE FROM keys WHERE id = 'a'`)

	var during sync.WaitGroup
	var err error
	during.Go(func() { err = writer.tryConfirm(time.Second) })
	writer.wantUnconfirmed()
	f.exec(`DELETE FROM lockstep.roster WHERE id = 'cut off'`)
	writer.wantUnconfirmed()
	if during.Wait(); !errors.Is(err, fanout.ErrUnconfirmed) {
		t.Errorf("a Confirm that was waiting returned %v", err)
	}
}

func TestCloseGivesUpTheLease(t *testing.T) {
	f := newFleet(t)
	writer, leaver := f.direct(steady), f.direct(steady)

	// While the roster cannot be told, the lease must already be over.
	lock := pgtest.Begin(f, f.db, `SELECT FROM lockstep.roster FOR UPDATE`)
	closed := make(chan error, 1)
	go func() { closed <- leaver.Close() }()
	pgtest.Until(f, f.db, `count(*) > 0 FROM pg_stat_activity
		WHERE datname = current_database() AND wait_event_type = 'Lock' AND query LIKE '%depart%'`)
	leaver.wantDropped("a")
	must.OK(f, lock.Rollback(t.Context()))
	must.OK(f, errors.Join(<-closed, leaver.Close()))

	f.exec(`DELETE FROM keys WHERE id = 'a'`)
	writer.confirm()
	leaver.want("a", revoked)
	if roster := writer.roster(); len(roster) != 1 {
		t.Errorf("the roster is %+v", roster)
	}
	if err := leaver.tryConfirm(patience); !errors.Is(err, fanout.ErrUnconfirmed) {
		t.Errorf("a closed node's Confirm returned %v", err)
	}
	pgtest.Until(f, f.db, `count(*) = 2 FROM pg_stat_activity WHERE datname = current_database() AND application_name LIKE 'lockstep-%'`)
}

func TestConcurrentConfirmsShareQueries(t *testing.T) {
	f := newFleet(t)
	r := f.linked(steady)
	// A query each, on the one connection, would take many times patience.
	r.link.Slow(50 * time.Millisecond)
	f.exec(`DELETE FROM keys WHERE id = 'a'`)
	var callers sync.WaitGroup
	for range 2000 {
		callers.Go(func() {
			if err := r.tryConfirm(patience); err != nil {
				t.Error(err)
			}
		})
	}
	callers.Wait()
}

func TestRosterDescribesTheFleet(t *testing.T) {
	f := newFleet(t)
	one := f.direct(fanout.Config{ID: "one", Address: "http://one", Version: "<b>1</b>", Lease: time.Minute, Retention: time.Second})
	two := f.linked(fanout.Config{ID: "two", Lease: time.Minute})
	two.link.Cut()
	f.exec(`SELECT lockstep.invalidate('*')`)

	var roster []fanout.Replica
	must.Within(f, patience, "a heartbeat reports the flush", func() bool {
		roster = one.roster()
		return roster[0].Flushes.Requested > 0 && roster[0].Listener == fanout.ListenerListening
	})
	self, other := roster[0], roster[1]
	if !self.Self || self.Version != "<b>1</b>" || self.Lag != 0 || self.Propagation <= 0 ||
		self.LeaseLeft <= 0 || self.LeaseLeft > self.Lease || self.Lease != time.Minute {
		t.Errorf("the first is %+v", self)
	}
	if other.Self || other.ID != "two" || other.Lag <= 0 {
		t.Errorf("the second is %+v", other)
	}
	encoded, err := json.Marshal(self)
	if must.OK(f, err); !strings.HasPrefix(string(encoded), `{"id":"one","address":"http://one",`) {
		t.Errorf("encoded as %s", encoded)
	}
}

func TestNodeRunsAsAnotherRole(t *testing.T) {
	f := newFleet(t)
	role, pool := f.role()
	f.exec(`DELETE FROM lockstep.epoch`)
	must.OK(f, migrations.Coherence(t.Context(), pool))

	r := f.start(pool, fanout.Config{Lease: time.Second, Retention: 500 * time.Millisecond})
	f.exec(`DELETE FROM keys WHERE id = 'a'`)
	r.confirm()
	r.want("a", revoked)
	pgtest.Until(f, f.db, `NOT EXISTS (SELECT FROM lockstep.log)`)
	pgtest.Until(f, f.db, `count(*) > 0 FROM pg_stat_activity WHERE usename = '`+role+`'`)
	must.OK(f, r.Close())
}

// The log has nothing left for the replica to apply, but only because it was pruned.
func TestPrunedChangeIsStillAwaited(t *testing.T) {
	f := newFleet(t)
	cfg := steady
	cfg.Retention = 300 * time.Millisecond
	writer := f.direct(cfg)
	f.linked(cfg).link.Cut()
	f.exec(`DELETE FROM keys WHERE id = 'a'`)
	pgtest.Until(f, f.db, `NOT EXISTS (SELECT FROM lockstep.log)`)
	writer.wantUnconfirmed()
}
