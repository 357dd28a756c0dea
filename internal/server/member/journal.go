package member

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"slices"
	"time"

	"github.com/lockstep-cache/lockstep/backstop"
	"github.com/lockstep-cache/lockstep/fanout"
	"github.com/lockstep-cache/lockstep/internal/catalog"
)

const (
	// maxRemembered is how many revocations a journal is sure to hold.
	maxRemembered = 50_000
	// Batches keep each statement within the node's timeouts.
	readBatch, replayBatch = 500, 200
)

var errRestoring = errors.New("the schema lockstep_iam is being restored; replicas go on once it has all its data, sequences and triggers")

// journal is the fanout.Journal of revocations. Only the node's sync loop uses it.
type journal struct {
	log        *slog.Logger
	remembered map[string]catalog.RecordedRevocation // by id
	// cursor has seen no row that the journal has not.
	cursor  backstop.Cursor
	sweptAt time.Time
	tables  catalog.JournalTables // as of the last replay
}

func newJournal(log *slog.Logger) *journal {
	return &journal{log: log, remembered: map[string]catalog.RecordedRevocation{}}
}

// Follow makes no query for a batch that shows that it has no revocation.
func (j *journal) Follow(ctx context.Context, db backstop.DB, batch backstop.Batch) error {
	if batch.Flush == "" && !slices.Contains(batch.Tags, catalog.RevocationsTag) {
		return nil
	}
	if batch.Flush != "" { // A restore of this schema alone changes no epoch, but flushes each table that it makes.
		if tables, err := catalog.InspectJournal(ctx, db); err != nil {
			return err
		} else if tables.OID != j.tables.OID {
			return fanout.ErrRestored
		}
	}
	since := j.cursor
	if batch.Flush == backstop.CauseEpoch || since.Epoch != batch.Cursor.Epoch {
		since = backstop.Cursor{}
	}
	beyondBound, err := j.fetch(ctx, db, since)
	if err != nil {
		return err
	}
	j.cursor = batch.Cursor
	if beyondBound || len(j.remembered) > maxRemembered+maxRemembered/10 || time.Since(j.sweptAt) > time.Hour {
		j.sweep()
	}
	return nil
}

// fetch remembers the rows that a cursor has not seen. A confirmation waits for this, so
// the usual few take one statement.
func (j *journal) fetch(ctx context.Context, db backstop.DB, since backstop.Cursor) (beyondBound bool, _ error) {
	rows, err := catalog.RevocationsSince(ctx, db, since, readBatch)
	if err != nil {
		return false, err
	}
	if j.remember(rows); len(rows) < readBatch {
		return false, nil
	}
	ids, err := catalog.RevocationIDsSince(ctx, db, since, maxRemembered+1)
	if err != nil {
		return false, err
	}
	beyondBound = len(ids) > maxRemembered
	for ids := range slices.Chunk(slices.DeleteFunc(ids, func(id string) bool { return j.remembered[id].ID != "" }), readBatch) {
		if rows, err = catalog.Revocations(ctx, db, ids); err != nil {
			return false, err
		}
		j.remember(rows)
	}
	return beyondBound, nil
}

func (j *journal) remember(rows []catalog.RecordedRevocation) {
	for _, r := range rows {
		if j.remembered[r.ID].ID == "" {
			j.remembered[r.ID] = r
		}
	}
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
	tables, err := j.awaitRestore(ctx, db)
	if err != nil {
		return err
	}
	if tables.OID != j.tables.OID && tables.LogOID == j.tables.LogOID {
		if err := catalog.NoteRestore(ctx, db, tables); err != nil {
			return err
		}
	}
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
	j.tables = tables
	return nil
}

// awaitRestore fails while rows may have yet to come back, since a replay would miss them.
func (j *journal) awaitRestore(ctx context.Context, db backstop.DB) (catalog.JournalTables, error) {
	tables, err := catalog.InspectJournal(ctx, db)
	if err != nil {
		return tables, err
	}
	if tables.Triggers == 0 || tables.OID != j.tables.OID && tables.Triggers < j.tables.Triggers {
		return tables, errRestoring
	}
	loaded, err := catalog.IsLoaded(ctx, db)
	if err == nil && !loaded {
		err = errRestoring
	}
	return tables, err
}
