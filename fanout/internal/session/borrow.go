package session

import (
	"cmp"
	"context"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"
)

// Settings is a statement that sets up one transaction.
type Settings string

const (
	// TextFormats are those that pgx can read. Names resolve as they do for the user.
	TextFormats Settings = `SELECT pg_catalog.set_config('DateStyle', 'ISO', true), pg_catalog.set_config('IntervalStyle', 'postgres', true),
		pg_catalog.set_config('bytea_output', 'hex', true), pg_catalog.set_config('extra_float_digits', '1', true)`

	// NodeSettings are for the node's own statements, as on a [Conn].
	NodeSettings = TextFormats + `, pg_catalog.set_config('jit', 'off', true), pg_catalog.set_config('search_path', 'pg_catalog, pg_temp', true),
		pg_catalog.set_config('lock_timeout', '750ms', true), pg_catalog.set_config('statement_timeout', '30s', true),
		pg_catalog.set_config('client_min_messages', 'warning', true), pg_catalog.set_config('standard_conforming_strings', 'on', true)`
)

// Borrowed runs statements on a session that is not the node's to change, or to
// prepare statements in. Each is read committed, under settings of its own, and
// goes out together with its commit, so that a paused replica holds no lock.
type Borrowed struct {
	Conn *pgx.Conn
	// Guard, if set, is a statement that runs first in the same transaction, and may fail it.
	Guard string

	settings Settings
}

// Borrow lends use one of the pool's connections.
func Borrow(ctx context.Context, pool *pgxpool.Pool, settings Settings, use func(Borrowed) error) error {
	return pool.AcquireFunc(ctx, func(c *pgxpool.Conn) error { return use(Borrowed{Conn: c.Conn(), settings: settings}) })
}

// Query takes one round trip.
func (b Borrowed) Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error) {
	var q pgx.ExtendedQueryBuilder
	if err := q.Build(b.Conn.TypeMap(), nil, args); err != nil {
		return Failed(err)
	}
	preamble := []string{`SET transaction_isolation = 'read committed'`, string(b.settings)}
	if b.Guard != "" {
		preamble = append(preamble, b.Guard)
	}
	var batch pgconn.Batch
	for _, statement := range preamble {
		batch.ExecParams(statement, nil, nil, nil, nil)
	}
	batch.ExecParams(sql, q.ParamValues, nil, q.ParamFormats, nil)
	results := b.Conn.PgConn().ExecBatch(ctx, &batch)
	for range preamble {
		if results.NextResult() {
			_, _ = results.ResultReader().Close() // results keeps the error
		}
	}
	if !results.NextResult() {
		return Failed(cmp.Or(results.Close(), pgx.ErrNoRows))
	}
	return Finally(pgx.RowsFromResultReader(b.Conn.TypeMap(), results.ResultReader()), nil, results.Close)
}

// QueryRow is Query for the first row.
func (b Borrowed) QueryRow(ctx context.Context, sql string, args ...any) pgx.Row {
	return FirstRow(b.Query(ctx, sql, args...))
}
