package coherence

import (
	"context"
	"fmt"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
	"github.com/lockstep-cache/lockstep/internal/testkit/program"
)

// beginSilent leaves sql open in a transaction that will not notify when it commits.
func (f *fleet) beginSilent(sql string) (tx pgx.Tx) {
	f.Helper()
	must.Eventually(f, "a write falls within a period of coalescing", func() (silent bool) {
		pgtest.Until(f, f.db, pgtest.Coalescing)
		tx = pgtest.Begin(f, f.db, `SELECT`)
		var until int64
		must.OK(f, tx.QueryRow(f.Context(), `SELECT last_value FROM lockstep.coalescing_until WHERE `+pgtest.Coalescing+` UNION ALL SELECT 0 LIMIT 1`).Scan(&until))
		_, err := tx.Exec(f.Context(), sql)
		must.OK(f, err)
		must.OK(f, tx.QueryRow(f.Context(), `SELECT lockstep.coalescing_left($1) > 0`, until).Scan(&silent))
		if !silent {
			must.OK(f, tx.Rollback(f.Context()))
		}
		return silent
	})
	return tx
}

// A tap counts notifications.
type tap struct {
	f    *fleet
	conn *pgx.Conn
}

func (f *fleet) tap() tap {
	conn, err := pgx.Connect(f.Context(), f.url)
	must.OK(f, err)
	f.Cleanup(func() { _ = conn.Close(context.Background()) })
	_, err = conn.Exec(f.Context(), `LISTEN lockstep`)
	must.OK(f, err)
	return tap{f, conn}
}

// count returns how many have come since it was last called.
func (b tap) count() (n int) {
	b.f.exec(`NOTIFY lockstep, 'end'`)
	for ; ; n++ {
		heard, err := b.conn.WaitForNotification(b.f.Context())
		must.OK(b.f, err)
		if heard.Payload == "end" {
			return n
		}
	}
}

func TestWhenAWriterNotifies(t *testing.T) {
	f := newFleet(t)
	tap := f.tap()
	for ahead, want := range map[string]int{"-1 ms": 1, "1 day": 1, "1 s": 0} {
		must.Eventually(t, fmt.Sprint(want, " notifications with coalescing that ends in ", ahead), func() bool {
			f.exec(`SELECT setval('lockstep.coalescing_until', (extract(epoch FROM now() + '` + ahead + `') * 1e6)::bigint);
				UPDATE keys SET value = 'new'`)
			return tap.count() == want
		})
	}
}

func TestOnlyANodeCanSilenceWriters(t *testing.T) {
	f := newFleet(t)
	f.direct(steady)
	pgtest.Until(f, f.db, `until = 0 AND remaining = 0 FROM lockstep.start_coalescing(1, 0, 1000000)`)
}

func TestConfirmedWritesInARowSilenceNobody(t *testing.T) {
	f := newFleet(t)
	writer := f.direct(steady)
	f.direct(steady)
	for range 100 {
		f.exec(`UPDATE keys SET value = 'new'`)
		writer.confirm()
	}
	pgtest.Until(f, f.db, `NOT is_called FROM lockstep.coalescing_until`)
}

// beforeWatchdog is less than a steady node waits before it tests its listener.
// No heartbeat comes either, so only the coalescer can spread a write in it.
const beforeWatchdog = 4500 * time.Millisecond

func TestSilentWritesSpread(t *testing.T) {
	const revoke = `DELETE FROM keys WHERE id = 'a'`
	for name, write := range map[string]func(f *fleet, stopBurst func()){
		"in a burst": func(f *fleet, _ func()) { must.OK(f, f.beginSilent(revoke).Commit(f.Context())) },
		"the last of a burst": func(f *fleet, stopBurst func()) {
			tx := f.beginSilent(revoke)
			stopBurst()
			must.OK(f, tx.Commit(f.Context()))
		},
		"beside one that rolls back": func(f *fleet, stopBurst func()) {
			neighbour, tx := f.beginSilent(`DELETE FROM keys WHERE id = 'b'`), f.beginSilent(revoke)
			stopBurst()
			must.OK(f, neighbour.Rollback(f.Context()))
			must.OK(f, tx.Commit(f.Context()))
		},
		"long after it was made": func(f *fleet, stopBurst func()) {
			tx := f.beginSilent(revoke)
			stopBurst()
			pgtest.Until(f, f.db, `last_value < extract(epoch FROM now() - interval '1 s') * 1e6 FROM lockstep.coalescing_until`)
			must.OK(f, tx.Commit(f.Context()))
		},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFleet(t)
			replicas := []*replica{f.direct(steady), f.direct(steady)}
			write(f, pgtest.Burst(t, f.url))
			for _, r := range replicas {
				must.Within(t, beforeWatchdog, "the change arrives", func() bool { return r.get("a") == revoked })
				r.wantKept("b")
			}
		})
	}
}

// On a server of its own, since any open transaction keeps the coalescer going.
func TestCoalescingStopsAfterABurst(t *testing.T) {
	program.Long(t)
	f, _ := newFleetOnOwnServer(t)
	f.direct(steady)
	stopBurst, tap := pgtest.Burst(t, f.url), f.tap()
	pgtest.Until(t, f.db, pgtest.Coalescing)
	stopBurst()
	must.Eventually(t, "notifications have stopped", func() bool {
		tap.count()
		time.Sleep(300 * time.Millisecond)
		return tap.count() == 0
	})
}

func TestSilentWriteOutlivesItsCoalescer(t *testing.T) {
	f := newFleet(t)
	coalescer, stopBurst := f.direct(steady), pgtest.Burst(t, f.url)
	confirmed, unconfirmed := f.beginSilent(`DELETE FROM keys WHERE id = 'a'`), f.beginSilent(`DELETE FROM keys WHERE id = 'b'`)
	stopBurst()
	must.OK(t, coalescer.Close())

	writer, other := f.direct(steady), f.direct(steady)
	must.OK(t, confirmed.Commit(t.Context()))
	must.OK(t, writer.tryConfirm(beforeWatchdog))
	other.wantDropped("a")

	beating := f.startCold(pgtest.Pool(t, f.url), brief)
	beating.warm("b")
	must.OK(t, unconfirmed.Commit(t.Context()))
	must.Eventually(t, "the change arrives", func() bool { return beating.get("b") == revoked })
}
