package coherence

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"testing"

	"github.com/lockstep-cache/lockstep/cache"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
	"github.com/lockstep-cache/lockstep/internal/testkit/program"
)

// unheard changes the keys and sends no notification, so that a steady node does not hear of it.
const unheard = `SELECT setval('lockstep.coalescing_until', lockstep.micros(clock_timestamp()) + 900000); UPDATE keys SET value = 'new'`

// 1. a is in memory. 2. One statement changes a and c. 3. c is loaded before the invalidation has arrived.
func TestCurrentReceiptsWereTrueAtOnce(t *testing.T) {
	t.Parallel()
	for name, change := range map[string]string{"a write": unheard, "DDL": `ALTER TABLE keys ALTER value TYPE text USING 'new'`} {
		t.Run(name, func(t *testing.T) {
			f := newFleet(t)
			f.exec(`INSERT INTO keys VALUES ('c', 'old')`)
			r := f.direct(steady)
			a, first, _ := r.keys.Read(t.Context(), "a")
			f.exec(change)
			c, second, _ := r.keys.Read(t.Context(), "c")
			must.Equal(t, "the pair", a+" "+c, "old new")
			must.Equal(t, "both receipts are current", first.Current() && second.Current(), false)
		})
	}
}

func (r *replica) viewPair() (pair string, err error) {
	err = r.Domain().View(r.f.Context(), func(ctx context.Context) error {
		a, first := r.keys.Get(ctx, "a")
		b, second := r.keys.Get(ctx, "b")
		pair = a + " " + b
		return errors.Join(first, second)
	})
	return pair, err
}

func TestViewBesideABusyWriter(t *testing.T) {
	f := newFleet(t)
	r := f.direct(steady)
	var writer sync.WaitGroup
	defer writer.Wait()
	const writes = 300
	writer.Go(func() {
		for i := 1; i <= writes; i++ {
			pgtest.Exec(t, f.db, `UPDATE keys SET value = $1 FROM pg_sleep(0.002)`, fmt.Sprint(i))
		}
	})
	for last := fmt.Sprint(writes, writes); ; {
		pair, err := r.viewPair()
		switch half := len(pair) / 2; {
		case errors.Is(err, cache.ErrUnsettled):
		case err != nil || pair[:half] != pair[half+1:]:
			t.Fatalf("the view has %q, and the error %v", pair, err)
		case pair == last:
			return
		}
	}
}

func TestViewRefusesWhatIsReadThroughOrUnleased(t *testing.T) {
	f := newFleet(t)
	r := f.linked(brief)
	f.exec(`ALTER TABLE keys DISABLE TRIGGER USER`)
	r.confirm()
	_, err := r.viewPair()
	must.Equal(t, "with a lost watch", err, cache.ErrUnsettled)

	r.link.Cut()
	r.awaitLease(false)
	_, err = r.viewPair()
	must.Equal(t, "without a lease", err, cache.ErrUnsettled)
}

func TestCatchUpWaitsForNoPeer(t *testing.T) {
	f := newFleet(t)
	r := f.direct(steady)
	f.linked(steady).link.Cut()
	f.exec(unheard)
	must.OK(t, r.CatchUp(t.Context()))
	r.want("a", "new")
}

func TestPreparedTransactionCommitsAndIsSeen(t *testing.T) {
	program.Long(t)
	t.Parallel()
	f := fleetAt(t, pgtest.Start(t, pgtest.Setting("max_prepared_transactions", "5")).Database(t))
	f.exec(`CREATE PROCEDURE check_now() LANGUAGE plpgsql AS $$ BEGIN SET CONSTRAINTS ALL IMMEDIATE; END $$`)
	r, tap := f.direct(steady), f.tap()
	for i, statements := range [][]string{
		{`UPDATE keys SET value = '0'`},
		{`SET CONSTRAINTS ALL IMMEDIATE`, `UPDATE keys SET value = '1'`},
		{`UPDATE keys SET value = '2'`, `SET CONSTRAINTS ALL IMMEDIATE`},
		{`UPDATE keys SET value = '3'`, `CALL check_now()`},
	} {
		r.warm("a")
		tx := pgtest.Begin(t, f.db, append(statements, `PREPARE TRANSACTION 'two-phase'`)...)
		must.OK(t, tx.Rollback(t.Context())) // which only frees the connection
		r.confirm()
		r.wantKept("a")
		f.exec(`COMMIT PREPARED 'two-phase'`)
		r.confirm()
		r.want("a", fmt.Sprint(i))
	}

	must.OK(t, r.Close())
	tap.count()
	f.exec(revokeA)
	must.Equal(t, "notifications for an ordinary commit", tap.count(), 1)
}
