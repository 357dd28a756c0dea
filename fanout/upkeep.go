package fanout

import (
	"context"
	"time"

	"github.com/lockstep-cache/lockstep/backstop"
)

const upkeepTimeout = 30 * time.Second

// logStats is what upkeep last measured, kept so that collecting metrics makes no query.
type logStats struct {
	rows, bytes int64
	queueUse    float64
}

// upkeep prunes and measures. It borrows from the pool, because it may be slow
// and may be late, while the sync loop may be neither.
func (n *Node) upkeep(ctx context.Context) {
	failing := false
	for {
		err := n.upkeepOnce(ctx)
		if err != nil && !failing && ctx.Err() == nil {
			n.cfg.Logger.Warn("cannot prune the invalidation log", "error", err)
		}
		failing = err != nil
		if !sleep(ctx, jitter(n.cfg.upkeepEvery())) {
			return
		}
	}
}

func (n *Node) upkeepOnce(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, upkeepTimeout)
	defer cancel()
	db := unprepared(n.pool)
	var retention time.Duration
	if err := db.QueryRow(ctx, `SELECT greatest(lockstep.tidy_roster(), $1)`, n.cfg.Retention).Scan(&retention); err != nil {
		return err
	}
	pruned, err := backstop.Prune(ctx, db, retention)
	n.telemetry.pruned.Add(ctx, pruned)
	if err != nil {
		return err
	}
	var stats logStats
	err = db.QueryRow(ctx,
		`SELECT count(*), pg_total_relation_size('lockstep.log'), pg_notification_queue_usage() FROM lockstep.log`,
	).Scan(&stats.rows, &stats.bytes, &stats.queueUse)
	if err == nil {
		n.logStats.Store(&stats)
	}
	return err
}
