package backstop

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"
	"go.opentelemetry.io/otel/trace"

	"github.com/lockstep-cache/lockstep/internal/base/tags"
)

// A Cause says why a reader must drop everything instead of replaying tags.
type Cause string

// The causes of a flush.
const (
	CauseEpoch     Cause = "epoch"     // the cursor is zero or from another history
	CauseRetention Cause = "retention" // rows that the cursor has not seen may have been pruned
	CauseBacklog   Cause = "backlog"   // there are more rows than the reader will replay
	CauseRequested Cause = "requested" // a writer logged [Everything]

	// CauseClass says that some of the tags are classes, each of which stands for all tags
	// that begin with it. A reader that knows classes need drop only what the tags name.
	CauseClass Cause = "class"
)

// A Batch is all that committed between two cursors.
type Batch struct {
	// Cursor is where to read from next, once the batch has been applied.
	Cursor Cursor
	// Flush, unless empty, says that everything must be dropped. Tags is then nil,
	// except for [CauseClass].
	Flush Cause
	// Tags are in no order and may repeat.
	Tags []string
	// Transactions are those that logged the rows that were read, also in a flush.
	Transactions []Transaction
	// ReadThrough are the classes of the watches that are lost, as of Cursor. Writes that
	// should log tags of those classes may not. [Everything] stands for every class.
	ReadThrough []string
	// Age is how long ago the oldest row was written, by the database's clock.
	Age time.Duration
	// Spans are those of up to 128 writers that called [Trace].
	Spans []trace.SpanContext
}

// A Transaction is one writer's rows in a batch.
type Transaction struct {
	XID uint64
	// LoggedAt is the time of one of its rows. Unlike XID, no other history repeats it.
	LoggedAt time.Time
	Tags     []string
}

// Read returns what has committed since the cursor, or a flush if that is more
// than limit rows or cannot be known. It waits for no writer. db must lead to the
// primary and must not be inside a transaction. If the database is in a history
// that has no epoch yet, Read begins one.
func Read(ctx context.Context, db DB, since Cursor, limit int) (Batch, error) {
	return readInEpoch(ctx, db, readSQL, since, limit)
}

// Summarize is [Read] for a reader that is too far behind to replay every row. A class
// with more than 10,000 rows is returned in place of them, so that one table's burst
// flushes only that table's tags. Transactions leaves those rows out.
func Summarize(ctx context.Context, db DB, since Cursor, limit int) (Batch, error) {
	return readInEpoch(ctx, db, summarySQL, since, limit)
}

func readInEpoch(ctx context.Context, db DB, sql string, since Cursor, limit int) (Batch, error) {
	if limit < 0 {
		return Batch{}, fmt.Errorf("backstop: read: limit %d is negative", limit)
	}
	batch, err := read(ctx, db, sql, since, limit)
	if errors.Is(err, errNoEpoch) {
		if err = db.QueryRow(ctx, `SELECT lockstep.begin_epoch()`).Scan(nil); err == nil {
			batch, err = read(ctx, db, sql, since, limit)
		}
	}
	if err != nil {
		return Batch{}, fmt.Errorf("backstop: read: %w", err)
	}
	return batch, nil
}

var errNoEpoch = errors.New("the epoch has ended")

// A read is one statement, so that the epoch, the watermark and the log are of
// one snapshot. Its first row has the epoch, and each of the others a tag.
const epochSQL = `
	SELECT token::text, pg_current_snapshot()::text, watermark::text,
	       ARRAY(SELECT unnest(classes) FROM lockstep.watched WHERE problem IS NOT NULL), NULL, NULL, NULL, clock_timestamp()
	FROM lockstep.current_epoch`

const readSQL = epochSQL + `
	UNION ALL SELECT NULL, NULL, NULL, NULL, tag, trace, xid, logged_at FROM lockstep.log_since($1)
	LIMIT $2`

const summarySQL = `
	WITH burst AS (
		SELECT left(tag, strpos(tag, ':')) AS class, min(logged_at) AS began FROM lockstep.log_since($1)
		WHERE strpos(tag, ':') > 0 GROUP BY 1 HAVING count(*) > 10000)` + epochSQL + `
	UNION ALL SELECT NULL, NULL, NULL, NULL, class, NULL, NULL::xid8, began FROM burst
	UNION ALL SELECT NULL, NULL, NULL, NULL, tag, trace, xid, logged_at FROM lockstep.log_since($1)
		WHERE left(tag, strpos(tag, ':')) <> ALL (ARRAY(SELECT class FROM burst))
	LIMIT $2`

func read(ctx context.Context, db DB, sql string, since Cursor, limit int) (Batch, error) {
	var (
		b                                    Batch
		epoch, snapshot, pruned, tag, parent pgtype.Text
		xid                                  pgtype.Uint64
		at, now                              time.Time
		watermark                            string
		readThrough, parents                 []string
		starts                               []int // of each transaction in b.Tags
	)
	rows, err := db.Query(ctx, sql, pgtype.Text{String: since.Snapshot, Valid: since.Snapshot != ""}, min(int64(limit), 1<<62)+2)
	if err != nil {
		return b, err
	}
	_, err = pgx.ForEachRow(rows, []any{&epoch, &snapshot, &pruned, &readThrough, &tag, &parent, &xid, &at}, func() error {
		if epoch.Valid {
			b.Cursor, b.ReadThrough, watermark, now = Cursor{Epoch: epoch.String, Snapshot: snapshot.String}, readThrough, pruned.String, at
			return nil
		}
		if n := len(b.Transactions); xid.Valid && (n == 0 || b.Transactions[n-1].XID != xid.Uint64) { // The index keeps its rows together.
			b.Transactions, starts = append(b.Transactions, Transaction{XID: xid.Uint64, LoggedAt: at}), append(starts, len(b.Tags))
		}
		if len(b.Tags) == cap(b.Tags) {
			b.Tags = slices.Grow(b.Tags, len(b.Tags)) // append alone grows a long slice by only a quarter
		}
		b.Tags = append(b.Tags, tag.String)
		if parent.Valid {
			parents = append(parents, parent.String)
		}
		return nil
	})
	if err != nil {
		return b, err
	}
	starts = append(starts, len(b.Tags))
	for i := range b.Transactions {
		b.Transactions[i].Tags = b.Tags[starts[i]:starts[i+1]:starts[i+1]]
		b.Age = max(b.Age, now.Sub(b.Transactions[i].LoggedAt))
	}
	if b.Cursor.Epoch == "" {
		return b, errNoEpoch
	}
	b.Spans = spans(parents)
	switch {
	case !b.Cursor.Covers(since):
		b = Batch{Cursor: b.Cursor, Flush: CauseEpoch, ReadThrough: b.ReadThrough}
	case watermark != "" && !since.Covers(Cursor{Epoch: b.Cursor.Epoch, Snapshot: watermark}):
		b.Flush = CauseRetention
	case len(b.Tags) > limit:
		b.Flush = CauseBacklog
	case slices.Contains(b.Tags, Everything):
		b.Flush = CauseRequested
	case slices.ContainsFunc(b.Tags, tags.IsClass):
		b.Flush = CauseClass
	}
	if b.Flush != "" && b.Flush != CauseClass {
		b.Tags = nil
	}
	return b, nil
}
