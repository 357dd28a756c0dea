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

// The server ends a transaction whose replica has gone silent. Its locks would
// otherwise block the other replicas until TCP gave up.
const abandonIdle = "; SET LOCAL idle_in_transaction_session_timeout = '5s'"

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
	return c.transact(ctx, c.beginRead, fn, pgx.Tx.Commit)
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

// Write runs fn in a transaction and commits if it returns nil.
func (c *Catalog) Write(ctx context.Context, fn func(context.Context, Queries) error) error {
	return c.transact(ctx, c.beginWrite, fn, pgx.Tx.Commit)
}

func (c *Catalog) transact(ctx context.Context, begin func(context.Context) (pgx.Tx, error),
	fn func(context.Context, Queries) error, commit func(pgx.Tx, context.Context) error,
) error {
	wait := c.Patience
	if _, own := ctx.Deadline(); own { // a job or start-up, or a request with its own limit
		wait = txTimeout
	}
	ctx, cancel := context.WithTimeout(ctx, txTimeout)
	defer cancel()
	beginCtx, cancelBegin := context.WithTimeout(ctx, wait)
	defer cancelBegin()
	tx, err := begin(beginCtx)
	if err != nil {
		return fmt.Errorf("begin transaction: %w", err)
	}
	defer tx.Rollback(ctx) //nolint:errcheck // After a commit it does nothing; after an error, that error matters more.
	if err := fn(ctx, Queries{db: tx, keys: c.keys}); err != nil {
		return explain(err)
	}
	return explain(commit(tx, ctx))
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
