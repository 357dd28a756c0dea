package catalog

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/lockstep-cache/lockstep/backstop"
	"github.com/lockstep-cache/lockstep/fanout"
)

// A pipeline is a transaction that saves round trips. A statement whose result nobody
// reads is queued, and is sent with the next one whose result is read, or with the commit.
// If a queued statement fails, so does everything after it, with that statement's error.
type pipeline struct {
	conn *pgxpool.Conn // nil once the transaction has ended
	// patience is how long Postgres has to answer BEGIN.
	patience time.Duration
	begun    bool
	queued   []statement
	failure  error // of a queued statement
}

type statement struct {
	sql  string
	args []any
	// unmet is the error for a condition that lockstep_iam.require finds false.
	unmet error
}

func (s statement) explain(err error) error {
	const unmetCondition = "LS010"
	if s.unmet != nil && hasState(err, unmetCondition) {
		return s.unmet
	}
	return err
}

// queue runs a statement whose result is not needed. In a pipeline it returns at once.
func (q Queries) queue(ctx context.Context, sql string, args ...any) error {
	return q.enqueue(ctx, statement{sql: sql, args: args})
}

// require is queue for a condition, without which the transaction fails with unmet.
func (q Queries) require(ctx context.Context, unmet error, condition string, args ...any) error {
	return q.enqueue(ctx, statement{`SELECT lockstep_iam.require(` + condition + `)`, args, unmet})
}

// queueChange is queue for a write that must touch a row.
func (q Queries) queueChange(ctx context.Context, untouched error, sql string, args ...any) error {
	return q.enqueue(ctx, statement{`WITH touched AS (` + sql + ` RETURNING 1) SELECT lockstep_iam.require(count(*) > 0) FROM touched`, args, untouched})
}

func (q Queries) enqueue(ctx context.Context, s statement) error {
	if p, ok := q.db.(*pipeline); ok {
		p.queued = append(p.queued, s)
		return p.failure
	}
	_, err := q.db.Exec(ctx, s.sql, s.args...)
	return s.explain(err)
}

// Trace is backstop.Trace without a round trip.
func (q Queries) Trace(ctx context.Context) error { return backstop.Trace(ctx, queuing{q.Tx(), q}) }

type queuing struct {
	pgx.Tx
	q Queries
}

func (t queuing) Exec(ctx context.Context, sql string, args ...any) (pgconn.CommandTag, error) {
	return pgconn.CommandTag{}, t.q.queue(ctx, sql, args...)
}

// send sends the queue and then last, and reads the results of the queue. Unless it
// fails, the caller reads the results of last and calls done.
func (p *pipeline) send(ctx context.Context, last ...statement) (_ pgx.BatchResults, done func() error, _ error) {
	if err := p.usable(); err != nil {
		return nil, nil, err
	}
	var batch pgx.Batch
	queued := p.queued
	for _, s := range slices.Concat(queued, last) {
		batch.Queue(s.sql, s.args...)
	}
	ctx, cancel := context.WithCancelCause(ctx)
	answered := func() bool { return true }
	if !p.begun { // The statements that go with BEGIN may wait for locks, and have no such limit.
		answered = time.AfterFunc(p.patience, func() { cancel(errNoAnswer) }).Stop
	}
	p.queued, p.begun = nil, true
	results := p.conn.SendBatch(ctx, &batch)
	done = func() error {
		defer cancel(nil)
		return results.Close()
	}
	for _, s := range queued {
		_, err := results.Exec()
		if answered(); err == nil {
			continue
		}
		if p.failure = s.explain(err); errors.Is(context.Cause(ctx), errNoAnswer) {
			p.failure = errNoAnswer
		}
		_ = done() // It repeats the error.
		return nil, nil, p.failure
	}
	return results, done, nil
}

var errNoAnswer = fmt.Errorf("begin transaction: %w", context.DeadlineExceeded)

func (p *pipeline) usable() error {
	if p.conn == nil {
		return pgx.ErrTxClosed
	}
	return p.failure
}

func (p *pipeline) flush(ctx context.Context) error {
	if len(p.queued) == 0 {
		return p.usable()
	}
	_, done, err := p.send(ctx)
	if err != nil {
		return err
	}
	return done()
}

// firstError returns the error that the transaction would have met first, had nothing been queued.
func (p *pipeline) firstError(ctx context.Context, err error) error {
	if p.failure == nil && p.conn.Conn().PgConn().TxStatus() != 'E' && !p.conn.Conn().IsClosed() &&
		slices.ContainsFunc(p.queued, func(s statement) bool { return s.unmet != nil }) {
		_ = p.flush(ctx) // It sets failure.
	}
	return cmp.Or(p.failure, err)
}

func (p *pipeline) Exec(ctx context.Context, sql string, args ...any) (pgconn.CommandTag, error) {
	results, done, err := p.send(ctx, statement{sql: sql, args: args})
	if err != nil {
		return pgconn.CommandTag{}, err
	}
	tag, err := results.Exec()
	return tag, cmp.Or(err, done())
}

func (p *pipeline) Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error) {
	results, done, err := p.send(ctx, statement{sql: sql, args: args})
	if err != nil {
		return failedRows{err: err}, err
	}
	rows, err := results.Query()
	if err != nil {
		_ = done() // It repeats the error.
		return failedRows{err: err}, err
	}
	return &lastRows{Rows: rows, done: done}, nil
}

func (p *pipeline) QueryRow(ctx context.Context, sql string, args ...any) pgx.Row {
	results, done, err := p.send(ctx, statement{sql: sql, args: args})
	if err != nil {
		return failedRows{err: err}
	}
	return lastRow{results.QueryRow(), done}
}

// lastRows and lastRow end their round trip once they have been read.
type lastRows struct {
	pgx.Rows
	done func() error
	err  error
}

func (r *lastRows) Next() bool {
	more := r.Rows.Next()
	if !more {
		r.Close()
	}
	return more
}

func (r *lastRows) Close() {
	if r.Rows.Close(); r.done != nil {
		r.err, r.done = r.done(), nil
	}
}

func (r *lastRows) Err() error { return cmp.Or(r.Rows.Err(), r.err) }

type lastRow struct {
	row  pgx.Row
	done func() error
}

func (r lastRow) Scan(dest ...any) error { return cmp.Or(r.row.Scan(dest...), r.done()) }

// Commit's error wraps fanout.ErrCommitUnknown if the transaction may have committed.
func (p *pipeline) Commit(ctx context.Context) error {
	if err := cmp.Or(p.usable(), ctx.Err()); err != nil {
		return err
	}
	tag, err := p.Exec(ctx, "COMMIT")
	// Postgres refuses with an ERROR, and the session goes on. It may end the session after committing.
	switch {
	case err != nil && p.conn.Conn().IsClosed():
		return fmt.Errorf("%w: %w", fanout.ErrCommitUnknown, err)
	case err == nil && tag.String() == "ROLLBACK":
		return pgx.ErrTxCommitRollback
	}
	return err
}

// Rollback gives the connection back, and must also follow Commit.
func (p *pipeline) Rollback(ctx context.Context) (err error) {
	if p.conn == nil {
		return pgx.ErrTxClosed
	}
	if p.conn.Conn().PgConn().TxStatus() != 'I' {
		_, err = p.conn.Exec(ctx, "ROLLBACK")
	}
	p.conn.Release()
	p.conn = nil
	return err
}

// The rest of pgx.Tx is for the stores that have their own SQL.

func (p *pipeline) Conn() *pgx.Conn { return p.conn.Conn() }

// LargeObjects cannot be used: pgx makes them only for its own transactions.
func (p *pipeline) LargeObjects() pgx.LargeObjects { return pgx.LargeObjects{} }

func (p *pipeline) Prepare(ctx context.Context, name, sql string) (*pgconn.StatementDescription, error) {
	return p.Conn().Prepare(ctx, name, sql)
}

func (p *pipeline) CopyFrom(ctx context.Context, table pgx.Identifier, columns []string, rows pgx.CopyFromSource) (int64, error) {
	if err := p.flush(ctx); err != nil {
		return 0, err
	}
	return p.conn.CopyFrom(ctx, table, columns, rows)
}

func (p *pipeline) SendBatch(ctx context.Context, batch *pgx.Batch) pgx.BatchResults {
	_ = p.flush(ctx) // After a failure, the transaction refuses the batch too.
	return p.conn.SendBatch(ctx, batch)
}

func (p *pipeline) Begin(context.Context) (pgx.Tx, error) {
	p.queued = append(p.queued, statement{sql: "SAVEPOINT nested"})
	return &savepoint{pipeline: p}, p.usable()
}

// A savepoint is a transaction inside a pipeline. The innermost has the name.
type savepoint struct {
	*pipeline
	ended bool
}

func (s *savepoint) Commit(ctx context.Context) error { return s.end(ctx, "RELEASE nested") }

func (s *savepoint) Rollback(ctx context.Context) error {
	return s.end(ctx, "ROLLBACK TO nested", "RELEASE nested")
}

func (s *savepoint) end(ctx context.Context, statements ...string) error {
	if s.ended {
		return pgx.ErrTxClosed
	}
	s.ended = true
	for _, sql := range statements {
		if _, err := s.Exec(ctx, sql); err != nil {
			return err
		}
	}
	return nil
}
