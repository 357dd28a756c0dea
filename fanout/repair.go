package fanout

import (
	"context"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/lockstep-cache/lockstep/fanout/internal/session"
	"github.com/lockstep-cache/lockstep/internal/base/tags"
)

// repairClassEvery keeps a loader that never gives the same result twice from emptying its cache again and again.
const repairClassEvery = time.Hour

// A repairer tells the fleet of entries that one of this node's caches has found stale.
type repairer struct {
	pool *pgxpool.Pool
	log  *slog.Logger

	mu      sync.Mutex
	flushed map[string]time.Time // by class
}

// Repair logs the tags, and their classes too: the write that went unseen has likely
// changed other rows, which would take a whole round to find.
func (r *repairer) Repair(ctx context.Context, stale []string) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	maps.DeleteFunc(r.flushed, func(_ string, at time.Time) bool { return time.Since(at) > repairClassEvery })
	classes := map[string]time.Time{}
	for _, tag := range stale {
		if class := tags.Class(tag); class != "" && r.flushed[class].IsZero() {
			classes[class] = time.Now()
		}
	}
	logged := slices.AppendSeq(slices.DeleteFunc(slices.Clone(stale), tags.IsClass), maps.Keys(classes))

	// A node's role may write the log, but need not be allowed to call lockstep.invalidate.
	err := session.Borrow(ctx, r.pool, session.NodeSettings, func(db session.Borrowed) error {
		return db.QueryRow(ctx, `
			WITH logged AS (INSERT INTO lockstep.log (tag) SELECT unnest($1::text[])) SELECT pg_notify('lockstep', '')`, logged).Scan(nil)
	})
	if err != nil {
		r.log.Warn("cannot yet tell the other replicas of stale entries", "error", err)
		return err
	}
	maps.Copy(r.flushed, classes)
	return nil
}
