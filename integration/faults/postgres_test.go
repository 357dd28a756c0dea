//go:build unix

package faults

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/lockstep-cache/lockstep/internal/base/wait"
	"github.com/lockstep-cache/lockstep/internal/testkit/faultlink"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
)

const (
	longTransaction  = "transaction open past retention"
	changeInRefill   = "a change during a refill"
	crashWhileCutOff = "crashed backend, a replica cut off"
)

var postgresFaults = []fault{
	{"Postgres restart", func(t *trial) { t.changeUnheard(func() { t.primary.Restart(t.t) }) }},
	{"crashed backend", func(t *trial) { t.changeUnheard(func() { t.primary.CrashBackend(t.t) }) }},
	{crashWhileCutOff, crashBehindCut},
	{promotion, promote},
	{restoreFromDump, restore},
	{"connections exhausted", exhaustConnections},
	{longTransaction, outlastRetention},
	{"100,000-row update", updateInBulk},
	{changeInRefill, overtakeRefill},
	{"silenced writers", silenceWriters},
	{rapidSwaps, swapRapidly},
	{fencedPrimary, fence},
	{clockForward, stepClock(+1)},
	{clockBack, stepClock(-1)},
}

// changeUnheard commits a change that the victim cannot read before the outage.
func (t *trial) changeUnheard(outage func()) {
	t.victim.both((*faultlink.Link).Cut)
	t.holdTransaction(func() {})
	t.overlap()
	outage()
	t.victim.both((*faultlink.Link).Heal)
}

// crashBehindCut has the roster lost while a replica that cannot rejoin it still
// holds a long lease. Writers must wait for a replica that they know nothing of.
func crashBehindCut(t *trial) {
	t.vary(launch{lease: longLeases * shortLease})
	t.victim.both((*faultlink.Link).Cut)
	t.primary.CrashBackend(t.t)
	t.strike()
	t.victim.both((*faultlink.Link).Heal)
}

// exhaustConnections takes the victim's connections and every free one.
func exhaustConnections(t *trial) {
	var hogs []*pgx.Conn
	defer func() {
		for _, conn := range hogs {
			conn.Close(t.t.Context())
		}
	}()
	t.victim.both((*faultlink.Link).Cut)
	t.strike()
	url := t.primary.URL(t.t, t.url)
	fill := func(ctx context.Context) error {
		for {
			conn, err := pgx.Connect(ctx, url)
			if refusal, ok := errors.AsType[*pgconn.PgError](err); ok && refusal.Code == "53300" {
				return nil
			} else if err != nil {
				return err
			}
			hogs = append(hogs, conn)
		}
	}
	t.eventually("Postgres is full", fill)
	t.victim.both((*faultlink.Link).Heal)
	for end := time.Now().Add(shortLease + t.linger); time.Now().Before(end); time.Sleep(50 * time.Millisecond) {
		t.eventually("Postgres is full", fill)
	}
}

// holdTransaction changes the held policy by SQL, and commits after meanwhile has run.
func (t *trial) holdTransaction(meanwhile func()) {
	ctx := t.t.Context()
	var tx pgx.Tx
	t.eventually("a transaction begins", func(ctx context.Context) (err error) {
		tx, err = t.admin.Begin(ctx)
		return err
	})
	defer tx.Rollback(ctx) //nolint:errcheck // It matters only when the test has failed already.
	t.heldVersion++
	must.OK(t.t, t.canary.typePolicy(ctx, tx, heldUser, t.heldVersion))
	meanwhile()
	start := t.now()
	must.OK(t.t, t.wrote(start, t.held.register, t.heldVersion, typed, byHand(tx.Commit(ctx))))
}

// outlastRetention commits a change whose place in the log is behind every
// cursor and behind the watermark.
func outlastRetention(t *trial) {
	t.holdTransaction(func() {
		time.Sleep(retention + retention/4 + t.linger)
		t.askCanaries()
	})
}

// updateInBulk flips a tag on 100,000 resources, one of which the readers ask about.
func updateInBulk(t *trial) {
	const rows = 100_000
	account := t.canary.account
	t.sql(t.admin, fmt.Sprintf(`INSERT INTO lockstep_iam.resource_tags
		SELECT '%s', 'arn:aws:faults:::thing/' || n, 'open', 'false' FROM generate_series(0, %d) n ON CONFLICT DO NOTHING`, account, rows-1))
	t.afterwards(func() {
		t.sql(t.admin, `DELETE FROM lockstep_iam.resource_tags WHERE key = 'open' AND arn <> '`+resource+`'`)
		t.sql(t.admin, `VACUUM lockstep_iam.resource_tags`)
	})
	t.askCanaries()

	next, start := allowed-t.stateOf(t.admin)[t.tagged.register], t.now()
	updated, err := t.admin.Exec(t.t.Context(), `UPDATE lockstep_iam.resource_tags SET value = $1 WHERE key = 'open'`, fmt.Sprint(next == allowed))
	must.OK(t.t, t.wrote(start, t.tagged.register, next, typed, byHand(err)))
	if updated.RowsAffected() != rows {
		t.t.Fatalf("updated %d rows, want %d", updated.RowsAffected(), rows)
	}
}

// overtakeRefill changes the canary while pages that may have read it are on their way.
func overtakeRefill(t *trial) {
	t.victim.link.Slow(shortLease / 40)
	t.sql(t.admin, `SELECT lockstep.invalidate('*')`)
	time.Sleep(time.Duration(40+2*(t.dice%60)) * time.Millisecond)
	t.changeCanary()
	t.victim.link.Heal()
	for _, r := range t.replicas {
		t.eventually(r.name+" has refilled", func(ctx context.Context) error {
			self, err := r.process.Load().status(ctx)
			if err == nil && self.Caches.Preloading {
				err = errors.New("it is still preloading")
			}
			return err
		})
	}
}

// silenceWriters acts as a replica that coalesces notifications again and again, and never sends one.
func silenceWriters(t *trial) {
	ctx, stop := context.WithCancel(t.t.Context())
	defer stop()
	t.asking.Go(func() {
		for wait.For(ctx, 10*time.Millisecond) {
			_, _ = t.admin.Exec(context.WithoutCancel(ctx), `SELECT setval('lockstep.coalescing_until', (extract(epoch FROM now()) * 1e6)::bigint + 300000)`)
		}
	})
	t.strikePastLease()
}
