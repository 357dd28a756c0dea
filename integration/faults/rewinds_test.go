//go:build unix

package faults

import (
	"context"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
)

const promotion, restoreFromDump = "promotion of a lagging standby", "restore from a dump"

func promote(t *trial) {
	kill, promote := t.lagStandby()
	t.overlap()
	kill()
	promote()
}

// lagStandby leaves the standby without the canary's changes, which every replica
// has cached, and returns the two halves of a failover.
func (t *trial) lagStandby() (kill, promote func()) {
	old, next := t.primary, t.standby
	next.CatchUp(t.t, old)
	db := t.superuserPool(next, t.url)
	t.configure(db, `SET primary_conninfo = ''`)
	// Once promoted it takes no write until its state has been noted.
	t.configure(db, `SET default_transaction_read_only = on`)
	t.eventually("the standby stops streaming", func(ctx context.Context) error {
		return db.QueryRow(ctx, `SELECT WHERE NOT EXISTS (SELECT FROM pg_stat_wal_receiver)`).Scan()
	})
	t.changeCanary()
	t.askCanaries()

	before := t.stateOf(t.admin)
	var start moment
	kill = func() {
		start = t.now()
		old.Kill(t.t)
	}
	return kill, func() {
		defer db.Close()
		next.Promote(t.t)
		t.rewound(t.since(start), before, t.stateOf(db))
		t.configure(db, `RESET default_transaction_read_only`)

		t.primary, t.standby = next, old
		t.afterwards(func() { old.Follow(t.t, next) })
	}
}

// restore replaces the database with a dump from before the canary's changes,
// which every replica has cached.
func restore(t *trial) {
	dump := t.primary.Dump(t.t, t.url)
	copyURL := t.primary.Database(t.t)
	t.primary.RestoreDump(t.t, copyURL, dump)
	db := t.superuserPool(t.primary, copyURL)
	dumped := t.stateOf(db)
	db.Close()
	t.afterwards(func() { t.sql(t.admin, `DROP DATABASE IF EXISTS `+db.Config().ConnConfig.Database) })
	t.changeCanary()
	t.askCanaries()

	t.overlap()
	before, start := t.stateOf(t.admin), t.now()
	t.primary.RestoreDump(t.t, t.url, dump)
	t.rewound(t.since(start), before, dumped)
}

// replayedSQL returns a row once both of two replicas have written a beat in the new epoch.
const replayedSQL = `
	SELECT FROM lockstep.beat JOIN lockstep.roster USING (instance, epoch) JOIN lockstep.current_epoch ON token = epoch
	WHERE roster.id IN ($1, $2) HAVING count(DISTINCT roster.id) = 2`

// rewound records a rewind, which proves nothing unless it lost the canary's change. Call
// it as the database begins to take writes. No second fault touches the victim or the
// healthy replica, so those two remember what was revoked.
func (t *trial) rewound(during span, from, to state) {
	opened := t.now()
	t.asking.Go(func() {
		err := retry(t.t.Context(), func(ctx context.Context) error {
			return t.admin.QueryRow(ctx, replayedSQL, t.victim.name, t.healthy.name).Scan()
		})
		if err != nil {
			t.t.Errorf("after %v, the replicas did not arrive: %v", t.step, err)
		}
		r := rewind{span: during, to: to, replayedBy: t.now()}
		r.prompt = r.replayedBy-opened < shortLease-leeway()
		t.add(func(h *history) { h.rewinds = append(h.rewinds, r) })
	})
	if register := t.canary.subjects[0].current()[0].register; to[register] >= from[register] {
		t.t.Errorf("%v lost nothing: %s went from %d to %d", t.step, register, from[register], to[register])
	}
}

func (f *fleet) superuserPool(server *pgtest.Server, url string) *pgxpool.Pool {
	return pgtest.Pool(f.t, pgtest.Superuser(f.t, server.URL(f.t, url)))
}

func (f *fleet) stateOf(db *pgxpool.Pool) (s state) {
	f.eventually("the registers are read", func(ctx context.Context) (err error) {
		s, err = readState(ctx, db)
		return err
	})
	return s
}

func (f *fleet) configure(db *pgxpool.Pool, change string) {
	f.sql(db, `ALTER SYSTEM `+change)
	f.sql(db, `SELECT pg_reload_conf()`)
}
