// Package catalog is the frontend's SQL. It knows tables and nothing of
// callers, caches or protocols; triggers on its tables do the invalidating.
package catalog

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/lockstep-cache/lockstep/fanout"
	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/base/seal"
)

// txTimeout bounds a whole transaction.
const txTimeout = 30 * time.Second

// querier is what a pool and a transaction have in common.
type querier interface {
	Exec(ctx context.Context, sql string, args ...any) (pgconn.CommandTag, error)
	Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error)
	QueryRow(ctx context.Context, sql string, args ...any) pgx.Row
}

// Queries runs the catalog's statements on a pool or in a transaction.
type Queries struct {
	db   querier
	keys *seal.Keyring
}

// Tx returns the transaction underneath, for stores that have their own SQL and
// must commit with the catalog. It is nil outside Read and Write.
func (q Queries) Tx() pgx.Tx {
	tx, _ := q.db.(pgx.Tx)
	return tx
}

// Catalog runs single statements itself, and transactions through Read and Write.
type Catalog struct {
	Queries
	// Patience is how long a request waits for a lookup, or for a transaction to
	// begin, and so how soon a replica that is cut off answers 503.
	Patience time.Duration

	pool *pgxpool.Pool
	node *fanout.Node // nil unless it is from Through
}

// New returns a catalog on pool that seals secrets with keys.
func New(pool *pgxpool.Pool, keys *seal.Keyring, patience time.Duration) *Catalog {
	return &Catalog{Queries: Queries{db: pool, keys: keys}, Patience: patience, pool: pool}
}

// Read runs fn against one snapshot of the database.
func (c *Catalog) Read(ctx context.Context, fn func(context.Context, Queries) error) error {
	return transact(ctx, c.patience(ctx), c.beginRead, func(ctx context.Context, tx pgx.Tx) error {
		if err := fn(ctx, Queries{db: tx, keys: c.keys}); err != nil {
			return err
		}
		return tx.Commit(ctx)
	})
}

// Look is Read for a single statement, which needs no transaction to see one snapshot.
func (c *Catalog) Look(ctx context.Context, fn func(context.Context, Queries) error) error {
	ctx, cancel := context.WithTimeout(ctx, c.patience(ctx))
	defer cancel()
	return explain(fn(ctx, c.Queries))
}

// A Snapshot reads one state of the database, and holds a connection until it is closed.
type Snapshot struct{ Queries }

// Snapshot is Read for a caller that keeps its own deadlines.
func (c *Catalog) Snapshot(ctx context.Context) (Snapshot, error) {
	tx, err := c.beginRead(ctx)
	return Snapshot{Queries{db: tx, keys: c.keys}}, err
}

// Close may be called more than once.
func (s Snapshot) Close(ctx context.Context) {
	_ = s.Tx().Rollback(ctx) // Nothing was written, and the connection is given up either way.
}

// Write runs fn in a transaction and, if it returns nil, commits durably. What fn has queued
// goes out with the commit, so its locks are not held while anything crosses the network.
// The error wraps fanout.ErrCommitUnknown if the transaction may have committed.
func (c *Catalog) Write(ctx context.Context, fn func(context.Context, Queries) error) error {
	return c.write(ctx, fn, func(ctx context.Context, tx *pipeline) error {
		tx.queued = append(tx.queued, statement{sql: `SELECT lockstep.commit_durably()`})
		sent := tx.queued
		err := tx.Commit(ctx)
		if err == nil {
			ctx, cancel := context.WithTimeout(ctx, prepareTimeout)
			defer cancel()
			_ = prepareRepeated(ctx, tx.Conn(), sent) // The change stands, and the statement works unprepared.
		}
		return err
	})
}

func (c *Catalog) write(ctx context.Context, fn func(context.Context, Queries) error, commit func(context.Context, *pipeline) error) error {
	const wrongEpoch = "LS002"
	err := transact(ctx, c.patience(ctx), c.beginWrite, func(ctx context.Context, tx *pipeline) error {
		if err := fn(ctx, Queries{db: tx, keys: c.keys}); err != nil {
			return tx.firstError(ctx, err)
		}
		return commit(ctx, tx)
	})
	if hasState(err, wrongEpoch) {
		ctx, cancel := context.WithTimeout(ctx, c.Patience)
		defer cancel()
		_ = c.node.CatchUp(ctx) // If it can, the node follows before the caller tries again.
		return errOtherHistory
	}
	return err
}

// patience is how long a transaction may take to begin.
func (c *Catalog) patience(ctx context.Context) time.Duration {
	if _, own := ctx.Deadline(); own { // a job or start-up, or a request with its own limit
		return txTimeout
	}
	return c.Patience
}

// transact leaves the commit to run.
func transact[Tx pgx.Tx](ctx context.Context, patience time.Duration, begin func(context.Context) (Tx, error), run func(context.Context, Tx) error) error {
	ctx, cancel := context.WithTimeout(ctx, txTimeout)
	defer cancel()
	beginCtx, cancelBegin := context.WithTimeout(ctx, patience)
	defer cancelBegin()
	tx, err := begin(beginCtx)
	if err != nil {
		return fmt.Errorf("begin transaction: %w", err)
	}
	defer tx.Rollback(ctx) //nolint:errcheck // After a commit it undoes nothing; after an error, that error matters more.
	return explain(run(ctx, tx))
}

// explain turns Postgres's refusal of a caller's text into bad input.
func explain(err error) error {
	const badEncoding, untranslatable = "22021", "22P05"
	if hasState(err, badEncoding) || hasState(err, untranslatable) {
		return apierr.Invalid("text must be valid UTF-8 without NUL characters")
	}
	return err
}

func isUniqueViolation(err error) bool { return hasState(err, "23505") }

func hasState(err error, state string) bool {
	pgErr, ok := errors.AsType[*pgconn.PgError](err)
	return ok && pgErr.Code == state
}

// list scans each row into T's fields, in order.
func list[T any](ctx context.Context, q Queries, sql string, args ...any) ([]T, error) {
	rows, _ := q.db.Query(ctx, sql, args...) // CollectRows reports the error.
	return pgx.CollectRows(rows, pgx.RowToStructByPos[T])
}

// ids is list for one column of text.
func (q Queries) ids(ctx context.Context, sql string, args ...any) ([]string, error) {
	rows, _ := q.db.Query(ctx, sql, args...) // CollectRows reports the error.
	return pgx.CollectRows(rows, pgx.RowTo[string])
}

// one is list for a single row. It returns missing when there is none.
func one[T any](ctx context.Context, q Queries, missing error, sql string, args ...any) (T, error) {
	rows, _ := q.db.Query(ctx, sql, args...) // CollectOneRow reports the error.
	v, err := pgx.CollectOneRow(rows, pgx.RowToStructByPos[T])
	if errors.Is(err, pgx.ErrNoRows) {
		err = missing
	}
	return v, err
}

// change runs a statement that must touch a row, and returns untouched when it does not.
func (q Queries) change(ctx context.Context, untouched error, sql string, args ...any) error {
	tag, err := q.db.Exec(ctx, sql, args...)
	if err == nil && tag.RowsAffected() == 0 {
		return untouched
	}
	return err
}
