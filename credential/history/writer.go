package history

import (
	"cmp"
	"context"
	"log/slog"
	"time"
)

// writeTimeout bounds how long a slow store holds up the caller of Record.
const writeTimeout = 3 * time.Second

var discard = slog.New(slog.DiscardHandler)

// Writer records events on behalf of work that must not fail because its
// history could not be written. A nil Writer does nothing.
type Writer struct {
	// Store receives the events. Nil drops them.
	Store Store
	// Logger hears of events that were lost. Nil discards that.
	Logger *slog.Logger
}

// Record inserts e, even if ctx has ended, and logs a failure.
func (w *Writer) Record(ctx context.Context, e Event) {
	if w == nil || w.Store == nil {
		return
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), writeTimeout)
	defer cancel()
	if err := w.Store.Insert(ctx, e); err != nil {
		cmp.Or(w.Logger, discard).WarnContext(ctx, "a connection event was not recorded",
			"kind", e.ConnectionKind, "name", e.ConnectionName, "event_type", e.Type, "error", err)
	}
}

// Pruner deletes old events. Several replicas may run one on the same store.
type Pruner struct {
	Store Store
	// Retention is how long events are kept. Zero or less means 90 days.
	Retention time.Duration
	// Interval is the time between rounds. Zero or less means a day.
	Interval time.Duration
	// Logger hears of each round. Nil discards that.
	Logger *slog.Logger
	// OnPrune, if not nil, hears each round's result.
	OnPrune func(deleted int64, err error)
}

// Run prunes until ctx ends. The first round comes after one interval, so that
// a fleet which is starting up does not prune all at once.
func (p Pruner) Run(ctx context.Context) {
	log := cmp.Or(p.Logger, discard)
	retention := cmp.Or(max(p.Retention, 0), 90*24*time.Hour)
	rounds := time.Tick(cmp.Or(max(p.Interval, 0), 24*time.Hour))
	for {
		select {
		case <-ctx.Done():
			return
		case <-rounds:
		}
		deleted, err := p.Store.Prune(ctx, time.Now().Add(-retention))
		switch {
		case ctx.Err() != nil:
			return
		case err != nil:
			log.WarnContext(ctx, "pruning connection events failed", "error", err)
		case deleted > 0:
			log.InfoContext(ctx, "pruned connection events", "deleted", deleted)
		}
		if p.OnPrune != nil {
			p.OnPrune(deleted, err)
		}
	}
}
