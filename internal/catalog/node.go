package catalog

import (
	"cmp"
	"context"
	"net/http"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/lockstep-cache/lockstep/fanout"
	"github.com/lockstep-cache/lockstep/internal/base/apierr"
)

// ErrCutOff is the error of a statement that was not tried.
var ErrCutOff = apierr.New(http.StatusServiceUnavailable, apierr.CodeUnavailable,
	"this replica has lost its database and is serving from memory on its witnesses' vouches; changes, and whatever is not in memory, must wait until the database is back")

var errOtherHistory = apierr.New(http.StatusServiceUnavailable, apierr.CodeUnavailable,
	"the database has just restarted, failed over or been restored, and this replica has yet to follow it; nothing was changed, so try again")

// Through returns the catalog of a member of the fleet. Its queries and transactions
// run only on the primary, in the history that node has joined. While node serves on
// vouches they fail at once, and do not wait for a database that may be a black hole.
func (c *Catalog) Through(node *fanout.Node) *Catalog {
	return &Catalog{Queries: Queries{db: joined{c.pool, node}, keys: c.keys}, Patience: c.Patience, pool: c.pool, node: node}
}

// Commit is Write for a change that is to be confirmed. It needs a catalog from Through.
func (c *Catalog) Commit(ctx context.Context, fn func(context.Context, Queries) error) (write fanout.Write, err error) {
	err = c.write(ctx, fn, func(ctx context.Context, tx *pipeline) (err error) {
		write, err = c.node.Commit(ctx, tx)
		return cmp.Or(tx.failure, err)
	})
	return write, err
}

func (c *Catalog) beginRead(ctx context.Context) (pgx.Tx, error) {
	switch {
	case c.node == nil:
		return c.pool.BeginTx(ctx, pgx.TxOptions{BeginQuery: `BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY;
			SET LOCAL idle_in_transaction_session_timeout = '5s'`})
	case c.node.CutOff():
		return nil, ErrCutOff
	}
	return c.node.BeginSnapshot(ctx)
}

// beginWrite does not follow the database into a new history, since the change was
// authorized in the old one. Postgres has until ctx's deadline to answer.
func (c *Catalog) beginWrite(ctx context.Context) (*pipeline, error) {
	var epoch string
	if c.node != nil {
		if c.node.CutOff() {
			return nil, ErrCutOff
		}
		epoch = c.node.Status().Epoch
	}
	conn, err := c.pool.Acquire(ctx)
	if err != nil {
		return nil, err
	}
	deadline, _ := ctx.Deadline()
	return &pipeline{conn: conn, patience: time.Until(deadline), queued: []statement{
		{sql: `BEGIN ISOLATION LEVEL READ COMMITTED`},
		{sql: `SELECT lockstep_iam.begin_write(nullif($1, '')::uuid)`, args: []any{epoch}},
	}}, nil
}

// joined runs a member's statements outside a transaction.
type joined struct {
	pool *pgxpool.Pool
	node *fanout.Node
}

func (j joined) Exec(ctx context.Context, sql string, args ...any) (pgconn.CommandTag, error) {
	if j.node.CutOff() {
		return pgconn.CommandTag{}, ErrCutOff
	}
	return j.pool.Exec(ctx, sql, args...)
}

func (j joined) Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error) {
	if j.node.CutOff() {
		return failedRows{err: ErrCutOff}, ErrCutOff
	}
	rows, err := j.node.Query(ctx, sql, args...)
	if reserve, ok := ctx.Value(meterKey{}).(func(int) error); ok && err == nil {
		rows = &meteredRows{Rows: rows, reserve: reserve}
	}
	return rows, err
}

func (j joined) QueryRow(ctx context.Context, sql string, args ...any) pgx.Row {
	if j.node.CutOff() {
		return failedRows{err: ErrCutOff}
	}
	return j.node.QueryRow(ctx, sql, args...)
}

type meterKey struct{}

// Metered returns a context under which a member's queries pass the size of each row to
// reserve, and fail with its error. That bounds what a loader collects.
func Metered(ctx context.Context, reserve func(bytes int) error) context.Context {
	return context.WithValue(ctx, meterKey{}, reserve)
}

type meteredRows struct {
	pgx.Rows
	reserve func(bytes int) error
	err     error
}

func (r *meteredRows) Next() bool {
	if r.err != nil || !r.Rows.Next() {
		return false
	}
	bytes := 0
	for _, value := range r.RawValues() {
		bytes += len(value)
	}
	r.err = r.reserve(bytes)
	return r.err == nil
}

func (r *meteredRows) Err() error { return cmp.Or(r.err, r.Rows.Err()) }

// failedRows only report an error, as pgx's own do after one.
type failedRows struct {
	pgx.Rows
	err error
}

func (failedRows) Close()              {}
func (failedRows) Next() bool          { return false }
func (r failedRows) Err() error        { return r.err }
func (r failedRows) Scan(...any) error { return r.err }
