package member

import (
	"context"
	"log/slog"
	"maps"
	"slices"
	"time"

	"github.com/lockstep-cache/lockstep/backstop"
	"github.com/lockstep-cache/lockstep/internal/catalog"
)

const (
	// maxRemembered is how many revocations a journal is sure to hold.
	maxRemembered = 50_000
	// replayBatch keeps a replay's statements within the node's timeouts.
	replayBatch = 200
)

// journal is the fanout.Journal of revocations. Only the node's sync loop uses it.
type journal struct {
	log        *slog.Logger
	remembered map[string]catalog.RecordedRevocation // by id
	// cursor has seen no row that the journal has not.
	cursor  backstop.Cursor
	sweptAt time.Time
}

func newJournal(log *slog.Logger) *journal {
	return &journal{log: log, remembered: map[string]catalog.RecordedRevocation{}}
}

// Follow makes no query for a batch that shows that it has no revocation.
func (j *journal) Follow(ctx context.Context, db backstop.DB, batch backstop.Batch) error {
	tagsAreKnown := batch.Flush == "" || batch.Flush == backstop.CauseClass
	if tagsAreKnown && !slices.Contains(batch.Tags, catalog.RevocationsTag) {
		return nil
	}
	since := j.cursor
	if batch.Flush == backstop.CauseEpoch || since.Epoch != batch.Cursor.Epoch {
		since = backstop.Cursor{}
	}
	rows, err := catalog.RevocationsSince(ctx, db, since, maxRemembered+1)
	if err != nil {
		return err
	}
	for _, r := range rows {
		j.remembered[r.ID] = r
	}
	j.cursor = batch.Cursor
	if len(rows) > maxRemembered || len(j.remembered) > maxRemembered+maxRemembered/10 || time.Since(j.sweptAt) > time.Hour {
		j.sweep()
	}
	return nil
}

// sweep forgets what is past its time and, beyond the bound, what is nearest to that.
func (j *journal) sweep() {
	j.sweptAt = time.Now()
	maps.DeleteFunc(j.remembered, func(_ string, r catalog.RecordedRevocation) bool { return r.KeepUntil.Before(j.sweptAt) })
	excess := len(j.remembered) - maxRemembered
	if excess <= 0 {
		return
	}
	all := slices.SortedFunc(maps.Values(j.remembered), func(a, b catalog.RecordedRevocation) int { return a.KeepUntil.Compare(b.KeepUntil) })
	for _, r := range all[:excess] {
		delete(j.remembered, r.ID)
	}
	j.log.Warn("there are more recent revocations than a replica remembers; the oldest would not be made again after a failover or a restore",
		"remembered", maxRemembered)
}

// Replay writes the reactivations first, so that each is there to cancel the revocation
// that it followed. They change nothing themselves.
func (j *journal) Replay(ctx context.Context, db backstop.DB) error {
	if err := catalog.AcceptHarmlessLosses(ctx, db); err != nil {
		return err
	}
	j.sweep()
	all := slices.SortedFunc(maps.Values(j.remembered), func(a, b catalog.RecordedRevocation) int {
		switch {
		case a.Reactivates == b.Reactivates:
			return a.RecordedAt.Compare(b.RecordedAt)
		case a.Reactivates:
			return -1
		}
		return 1
	})
	for batch := range slices.Chunk(all, replayBatch) {
		replayed, err := catalog.ReplayRevocations(ctx, db, batch)
		if err != nil {
			return err
		}
		if replayed > 0 {
			j.log.Warn("made again revocations that the database had lost; `lockstep lost list` shows them", "revocations", replayed)
		}
	}
	return nil
}
