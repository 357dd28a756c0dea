package fanout

import (
	"context"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/lockstep-cache/lockstep/backstop"
	"github.com/lockstep-cache/lockstep/fanout/internal/session"
	"github.com/lockstep-cache/lockstep/internal/base/wait"
)

const upkeepTimeout = 30 * time.Second

// upkeep prunes and measures the log, and mends watches. It borrows from the pool, because
// it may be slow and may be late, while the sync loop may be neither.
type upkeep struct {
	cfg       Config
	pool      *pgxpool.Pool
	telemetry *telemetry
	watchLost wait.Signal
}

func (u upkeep) run(ctx context.Context) {
	prune := u.chore(ctx, "cannot prune the invalidation log", u.prune)
	mend := u.chore(ctx, "cannot mend the watches", func(ctx context.Context, db session.Borrowed) error {
		return db.QueryRow(ctx, `SELECT lockstep.mend_watches(), lockstep.mend_own_watches()`).Scan(nil, nil)
	})
	mend() // It also lists those that came with a dump.
	for due := time.NewTimer(0); ; {
		select {
		case <-ctx.Done():
			return
		case <-u.watchLost:
			mend()
		case <-due.C:
			prune()
			due.Reset(wait.Jitter(u.cfg.upkeepEvery()))
		}
	}
}

// chore returns a function that does some work, and logs when that begins to fail.
func (u upkeep) chore(running context.Context, failure string, work func(context.Context, session.Borrowed) error) func() {
	failing := false
	return func() {
		ctx, cancel := context.WithTimeout(running, upkeepTimeout)
		defer cancel()
		err := session.Borrow(ctx, u.pool, session.NodeSettings, func(db session.Borrowed) error { return work(ctx, db) })
		if err != nil && !failing && running.Err() == nil {
			u.cfg.Logger.Warn(failure, "error", err)
		}
		failing = err != nil
	}
}

func (u upkeep) prune(ctx context.Context, db session.Borrowed) error {
	var retention time.Duration
	if err := db.QueryRow(ctx, `SELECT greatest(lockstep.tidy_roster(), $1)`, u.cfg.Retention).Scan(&retention); err != nil {
		return err
	}
	pruned, err := backstop.Prune(ctx, db, retention)
	u.telemetry.pruned.Add(ctx, pruned)
	if err != nil {
		return err
	}
	var stats logStats
	err = db.QueryRow(ctx,
		`SELECT count(*), pg_total_relation_size('lockstep.log'), pg_notification_queue_usage() FROM lockstep.log`,
	).Scan(&stats.rows, &stats.bytes, &stats.queueUse)
	if err == nil {
		u.telemetry.logStats.Store(&stats)
	}
	return err
}
