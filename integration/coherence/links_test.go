package coherence

import (
	"bytes"
	"errors"
	"log/slog"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/lockstep-cache/lockstep/fanout"
	"github.com/lockstep-cache/lockstep/internal/testkit/faultlink"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
)

func TestKilledListener(t *testing.T) {
	f := newFleet(t)
	listening := faultlink.New(t, f.url)
	cfg := steady
	cfg.ListenURL = listening.URL()
	writer, other := f.direct(steady), f.direct(cfg)

	listening.Cut()
	if status := other.awaitListener(fanout.ListenerDown); status.ListenerCause == "" || !status.Leased {
		t.Errorf("want a cause and a lease, got %+v", status)
	}
	for _, value := range []string{"new", "newer"} {
		f.exec(`UPDATE keys SET value = $1 WHERE id = 'a'`, value)
		writer.confirm()
		other.want("a", value)
	}

	listening.Heal()
	other.awaitListener(fanout.ListenerListening)
	must.Within(f, patience, "the catch-up is counted", func() bool { return other.Status().CatchUps == 1 })
	other.wantKept("b")
	other.wantFlushes(fanout.Flushes{})
	pgtest.Until(f, f.db, `bool_and(state = 'idle' AND backend_xmin IS NULL) FROM pg_stat_activity
		WHERE datname = current_database() AND application_name = 'lockstep-listener'`)
}

func TestHalfOpenListenerIsReplaced(t *testing.T) {
	f := newFleet(t)
	listening := faultlink.New(t, f.url)
	cfg := brief
	cfg.ListenURL = listening.URL()
	r := f.direct(cfg)

	listening.Strand()
	f.exec(`DELETE FROM keys WHERE id = 'a'`)
	must.Within(f, patience, "the timer finds the change", func() bool { return r.get("a") == revoked })
	must.Within(f, patience, "the listener is replaced", func() bool { return r.Status().Reconnects.Listener > 0 })
	r.wantKept("b")
}

func TestListenerThatNeverHears(t *testing.T) {
	f := newFleet(t)
	var log bytes.Buffer
	cfg := brief
	cfg.ListenURL, cfg.Logger = pgtest.Database(t), slog.New(slog.NewTextHandler(&log, nil))
	r := f.startCold(pgtest.Pool(t, f.url), cfg)
	const cause = "LISTEN succeeds but nothing is delivered"
	if got := r.awaitListener(fanout.ListenerSilent).ListenerCause; !strings.Contains(got, cause) {
		t.Errorf("the cause is %q", got)
	}
	must.Within(f, patience, "the roster has the cause", func() bool {
		roster := r.roster()
		return len(roster) == 1 && strings.Contains(roster[0].ListenerCause, cause)
	})

	r.warm("a")
	f.exec(`DELETE FROM keys WHERE id = 'a'`)
	r.confirm()
	r.want("a", revoked)
	must.OK(f, r.Close())
	if !strings.Contains(log.String(), cause) {
		t.Errorf("the log lacks the cause:\n%s", &log)
	}
}

func TestBrokenLink(t *testing.T) {
	for name, fault := range map[string]func(*faultlink.Link){
		"cut":         (*faultlink.Link).Cut,
		"black-holed": (*faultlink.Link).BlackHole,
		"deaf":        func(l *faultlink.Link) { l.OneWay(faultlink.ToServer) },
		"mute":        func(l *faultlink.Link) { l.OneWay(faultlink.ToClient) },
	} {
		t.Run(name, func(t *testing.T) {
			f := newFleet(t)
			writer, other := f.direct(steady), f.linked(brief)
			fault(other.link)
			f.exec(`DELETE FROM keys WHERE id = 'a'`)
			writer.confirm()
			other.wantDropped("a")

			other.awaitLease(false)
			other.link.Heal()
			other.wantKept("b")
			other.want("a", revoked)
			other.wantFlushes(fanout.Flushes{})
		})
	}
}

func TestUnconfirmedChangeIsStaleForOneLeaseAtMost(t *testing.T) {
	f := newFleet(t)
	r := f.linked(brief)
	r.link.BlackHole()
	f.exec(`DELETE FROM keys WHERE id = 'a'`)
	time.Sleep(brief.Lease)
	r.wantDropped("a")
}

func TestHalfOpenSyncConnectionIsReplaced(t *testing.T) {
	f := newFleet(t)
	r := f.linked(brief)
	r.link.Strand()
	f.exec(`DELETE FROM keys WHERE id = 'a'`)
	must.Within(f, patience, "it has caught up", func() bool {
		status := r.Status()
		return status.Reconnects.Sync > 0 && status.CatchUps > 0 && status.Leased
	})
	r.want("a", revoked) // which would hang on a stranded connection of the pool
	r.wantKept("b")
}

func TestAwayPastRetention(t *testing.T) {
	f := newFleet(t)
	cfg := fanout.Config{Lease: time.Second, Retention: 300 * time.Millisecond}
	f.direct(cfg)
	away := f.linked(cfg)
	away.link.Cut()
	away.awaitLease(false)
	f.exec(`DELETE FROM keys WHERE id = 'a'`)
	pgtest.Until(f, f.db, `NOT EXISTS (SELECT FROM lockstep.log) AND (SELECT count(*) FROM lockstep.roster) = 1`)

	var flushedUnleased atomic.Bool
	away.Subscribe("", func(tag string) {
		if tag == "*" && !away.Domain().Leased() {
			flushedUnleased.Store(true)
		}
	})
	away.link.Heal()
	away.awaitLease(true)
	away.want("a", revoked)
	if status := away.Status(); !flushedUnleased.Load() || status.Flushes.Retention == 0 {
		t.Errorf("it did not flush before taking its lease: %+v", status)
	}
	must.Within(f, patience, "it is back in the roster", func() bool { return len(away.roster()) == 2 })
}

func TestLongestRetentionIsHonoured(t *testing.T) {
	f := newFleet(t)
	away := f.linked(brief)
	hasty := f.direct(fanout.Config{Lease: time.Second, Retention: 100 * time.Millisecond})
	away.link.Cut()
	f.exec(`DELETE FROM keys WHERE id = 'a'`)
	hasty.confirm()

	away.link.Heal()
	away.wantKept("b")
	away.want("a", revoked)
}

func TestConfirmFailsWithoutPostgresAndRecovers(t *testing.T) {
	f := newFleet(t)
	r := f.linked(brief)
	r.link.BlackHole()
	if err := r.Confirm(t.Context()); !errors.Is(err, fanout.ErrUnconfirmed) {
		t.Fatalf("got %v, want ErrUnconfirmed", err)
	}
	must.Within(f, patience, "the status has the cause", func() bool { return r.Status().SyncError != "" })

	r.link.Heal()
	must.Within(f, patience, "it recovers", func() bool { status := r.Status(); return status.Leased && status.SyncError == "" })
	r.confirm()
}

func TestExhaustedPoolStarvesNeitherLeaseNorConfirm(t *testing.T) {
	f := newFleet(t)
	pool := pgtest.Pool(t, f.url+"&pool_max_conns=1")
	r := f.start(pool, brief)
	only, err := pool.Acquire(t.Context())
	must.OK(f, err)
	defer only.Release()

	f.exec(`DELETE FROM keys WHERE id = 'a'`)
	r.confirm()
	r.wantDropped("a")
	time.Sleep(brief.Lease)
	r.wantKept("b")
}

// Each read of the log times out until the replica stops asking for all of it.
func TestBacklogThatCannotBeFetchedInTime(t *testing.T) {
	f := newFleet(t)
	r := f.direct(brief)
	f.exec(`CREATE OR REPLACE FUNCTION lockstep.log_since(since pg_snapshot) RETURNS SETOF lockstep.log LANGUAGE sql STABLE AS $$
			SELECT * FROM lockstep.log WHERE xid >= pg_snapshot_xmin(since) AND NOT pg_visible_in_snapshot(xid, since)
			AND CASE WHEN tag = 'slow' THEN pg_sleep(5) IS NULL ELSE true END
		$$`)
	f.exec(`INSERT INTO lockstep.log (tag) SELECT CASE n WHEN 70000 THEN 'slow' ELSE 'other' END FROM generate_series(1, 70000) n`)
	must.Within(f, patience, "it has flushed and is leased", func() bool {
		status := r.Status()
		return status.Flushes.Backlog == 1 && status.Leased
	})
}
