//go:build unix

package faults

import (
	"context"
	"time"

	"github.com/lockstep-cache/lockstep/internal/testkit/faultlink"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
)

const fencedPrimary = "a replica stays with a fenced primary"

// fence promotes a synchronous standby, and leaves the old primary running. First all of
// the victim's connections lead to the old primary, and then only those of its pool.
// No rewind is recorded, since nothing that was acknowledged may be lost.
func fence(t *trial) {
	old, next := t.primary, t.standby
	oldDB, nextDB := t.superuserPool(old, t.url), t.superuserPool(next, t.url)
	defer oldDB.Close()
	defer nextDB.Close()
	// The victim prefers the old primary, and has a role that will still be let in there.
	t.sql(oldDB, `DO $$ BEGIN CREATE ROLE stray LOGIN IN ROLE app; EXCEPTION WHEN duplicate_object THEN END $$`)
	url, links := faultlink.PerHost(t.t, pgtest.MultiHost(t.t, t.url, old, next)+"&user=stray&default_transaction_read_only=off")
	toOld := links[0]
	t.vary(launch{url: url})

	t.configure(nextDB, `SET default_transaction_read_only = on`) // until nobody else reads from the old primary
	t.configure(oldDB, `SET synchronous_standby_names = '*'`)
	pgtest.Until(t.t, oldDB, `count(*) = 1 FROM pg_stat_replication WHERE sync_state = 'sync'`)
	next.CatchUp(t.t, old)
	next.Promote(t.t)
	t.sql(oldDB, `SET LOCAL synchronous_commit = local; ALTER ROLE app CONNECTION LIMIT 0;
		ALTER DATABASE `+oldDB.Config().ConnConfig.Database+` SET default_transaction_read_only = on`)
	t.admin.Reset()
	for _, r := range without(t.replicas, t.victim) {
		r.both((*faultlink.Link).Cut)
		r.both((*faultlink.Link).Heal)
	}
	t.configure(nextDB, `RESET default_transaction_read_only`)
	t.primary, t.standby = next, old
	t.afterwards(func() { old.Follow(t.t, next) })
	t.strikePastLease()

	toOld.Cut()
	t.eventually("the replica has joined the new primary", func(ctx context.Context) error { return t.confirm(ctx, t.victim.process.Load()) })
	toOld.Heal()
	t.sql(nextDB, `SELECT pg_terminate_backend(pid) FROM pg_stat_activity
		WHERE usename = 'stray' AND application_name NOT IN ('lockstep-sync', 'lockstep-listener')`)
	t.strike()
	time.Sleep(shortLease / 2) // for loads that have met a dead connection
	old.Kill(t.t)
}
