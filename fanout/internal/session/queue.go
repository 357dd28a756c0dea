package session

import (
	"context"

	"github.com/jackc/pgx/v5"
)

// maxPrepared bounds the statements that a connection keeps, since the text of some follows the catalog.
const maxPrepared = 64

type statement struct {
	sql  string
	args []any
	read func(pgx.Rows) error // nil if the rows do not matter
}

func (s statement) finish(rows pgx.Rows) error {
	defer rows.Close()
	if s.read != nil {
		if err := s.read(rows); err != nil {
			return err
		}
	}
	rows.Close()
	return rows.Err()
}

// Queue has a statement go out ahead of the next one, in the same round trip but in a
// transaction of its own. An error of its own or of read becomes that of the next statement,
// which may have run all the same. read may be nil. It is called before the commit is known,
// and must not use the connection.
//
// Behind a pooler each statement has its own round trip.
func (c *Conn) Queue(read func(pgx.Rows) error, sql string, args ...any) {
	c.queued = append(c.queued, statement{sql, args, read})
}

// Queued reports whether a statement has yet to go out.
func (c *Conn) Queued() bool { return len(c.queued) > 0 }

// Flush sends the statements that are queued.
func (c *Conn) Flush(ctx context.Context) error {
	if !c.Queued() {
		return nil
	}
	last := c.queued[len(c.queued)-1]
	c.queued = c.queued[:len(c.queued)-1]
	rows, _ := c.Query(ctx, last.sql, last.args...) // The rows have the error.
	return last.finish(rows)
}

// send sends the queue and then a statement, and returns the rows of that.
func (c *Conn) send(ctx context.Context, sql string, args []any) (pgx.Rows, error) {
	queued := c.queued
	c.queued = nil
	if err := c.prepare(ctx, append(queued, statement{sql: sql})); err != nil {
		return nil, err
	}
	var batch pgx.Batch
	for _, s := range queued {
		batch.Queue(`BEGIN`)
		batch.Queue(s.sql, s.args...)
		batch.Queue(`COMMIT`)
	}
	batch.Queue(sql, args...)
	results := c.Raw.SendBatch(ctx, &batch)
	for _, s := range queued {
		_, _ = results.Exec() // results keeps its errors, and hands them to the next rows.
		rows, _ := results.Query()
		if err := s.finish(rows); err != nil {
			return Finally(nil, err, results.Close)
		}
		_, _ = results.Exec()
	}
	rows, err := results.Query()
	return Finally(rows, err, results.Close)
}

func (c *Conn) prepare(ctx context.Context, statements []statement) error {
	if len(c.prepared) > maxPrepared {
		clear(c.prepared)
		if err := c.Raw.DeallocateAll(ctx); err != nil {
			return err
		}
	}
	for _, s := range statements {
		if _, err := c.Raw.Prepare(ctx, s.sql, s.sql); err != nil { // which sends nothing the second time
			return err
		}
		c.prepared[s.sql] = true
	}
	return nil
}
