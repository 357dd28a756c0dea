package session

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"
)

// Settings is a statement that sets up one transaction.
type Settings string

const (
	// textFormats are those that pgx can read.
	textFormats Settings = `SELECT pg_catalog.set_config('DateStyle', 'ISO', true), pg_catalog.set_config('IntervalStyle', 'postgres', true),
		pg_catalog.set_config('bytea_output', 'hex', true), pg_catalog.set_config('extra_float_digits', '1', true)`

	// Loads make a row read the same in every session, whatever the session has set since it
	// began, and fail where row security would hide some. Names resolve as they do for the user.
	Loads = textFormats + `, pg_catalog.set_config('row_security', 'off', true), pg_catalog.set_config('TimeZone', NULL, true),
		pg_catalog.set_config('lc_time', NULL, true), pg_catalog.set_config('lc_numeric', NULL, true), pg_catalog.set_config('lc_monetary', NULL, true)`

	// NodeSettings are for the node's own statements, as on a [Conn].
	NodeSettings = textFormats + `, pg_catalog.set_config('jit', 'off', true), pg_catalog.set_config('search_path', 'pg_catalog, pg_temp', true),
		pg_catalog.set_config('lock_timeout', '750ms', true), pg_catalog.set_config('statement_timeout', '30s', true),
		pg_catalog.set_config('client_min_messages', 'warning', true), pg_catalog.set_config('standard_conforming_strings', 'on', true)`
)

// Borrowed runs statements on a session that is not the node's to change, or to
// prepare statements in. Each is read committed, under settings of its own, and
// goes out together with its commit, so that a paused replica holds no lock.
type Borrowed struct {
	Conn *pgx.Conn
	// Epoch, if set, fails each statement that is not answered by the primary in that epoch.
	Epoch string

	settings Settings
}

// RequireEpoch takes a uuid that Postgres gave.
func RequireEpoch(epoch string) string { return `SELECT lockstep.require_epoch('` + epoch + `')` }

// A Lender is a *pgxpool.Pool or a [*Reserve].
type Lender interface {
	Acquire(context.Context) (*pgxpool.Conn, error)
}

// Borrow lends use one of the pool's connections.
func Borrow(ctx context.Context, pool Lender, settings Settings, use func(Borrowed) error) error {
	conn, err := pool.Acquire(ctx)
	if err != nil {
		return err
	}
	defer conn.Release()
	return use(Borrowed{Conn: conn.Conn(), settings: settings})
}

// InsufficientPrivilege is an SQLSTATE.
const InsufficientPrivilege = "42501"

// ExplainRowSecurity says what to do about the error that [Loads] make of row security.
func ExplainRowSecurity(err error) error {
	if pgErr, ok := errors.AsType[*pgconn.PgError](err); ok && pgErr.Routine == "check_enable_rls" {
		return fmt.Errorf("row-level security applies to this role, so what it reads may depend on its session, while a cache serves every "+
			"caller alike. Make the tenant's column part of Table.Key, or the tenant a parameter of the query, and give the node "+
			"a pool whose role bypasses row security: %w", err)
	}
	return err
}

// Query takes one round trip.
func (b Borrowed) Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error) {
	var q pgx.ExtendedQueryBuilder
	if err := q.Build(b.Conn.TypeMap(), nil, args); err != nil {
		return Failed(err)
	}
	preamble := []string{`SET transaction_isolation = 'read committed'`, string(b.settings)}
	if b.Epoch != "" {
		preamble = append(preamble, RequireEpoch(b.Epoch))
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

// Batch begins a batch with the settings, a search path and the check of the epoch. Unlike Query, it leaves it to the
// pool's configuration whether statements are prepared.
func (b Borrowed) Batch(searchPath string) *pgx.Batch {
	var batch pgx.Batch
	batch.Queue(string(b.settings)+`, lockstep.require_epoch($1::text::uuid), pg_catalog.set_config('search_path', $2, true)`, b.Epoch, searchPath)
	return &batch
}

// QueryRow is Query for the first row.
func (b Borrowed) QueryRow(ctx context.Context, sql string, args ...any) pgx.Row {
	return FirstRow(b.Query(ctx, sql, args...))
}
