package migrations

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"
)

// ownSettings put a transaction out of reach of what a role or a URL has set.
// Only Postgres 17 and later have a transaction_timeout.
const ownSettings = `
	SET LOCAL statement_timeout = 0; SET LOCAL lock_timeout = 0; SET LOCAL idle_in_transaction_session_timeout = '1min';
	SET LOCAL search_path = pg_catalog, pg_temp; SET LOCAL IntervalStyle = postgres; SET LOCAL DateStyle = ISO;
	SET LOCAL standard_conforming_strings = on; SET LOCAL array_nulls = on; SET LOCAL transform_null_equals = off;
	SELECT set_config('transaction_timeout', '0', true) WHERE current_setting('transaction_timeout', true) IS NOT NULL;`

const beginReading = `BEGIN ISOLATION LEVEL READ COMMITTED READ ONLY;` + ownSettings

// A migration may lock the roster, which every heartbeat writes. So its wait for a
// table is shorter than a heartbeat's, and the silence after which Postgres takes
// its client for dead is shorter than the default lease. The keepalives are for a
// client that vanishes in the middle of a message, which does not count as idle.
// Function bodies go unchecked so that they may call functions of a later file.
const beginMigration = `
	BEGIN ISOLATION LEVEL READ COMMITTED;` + ownSettings + `
	SET LOCAL application_name = 'lockstep-migration'; SET LOCAL check_function_bodies = off;
	SET LOCAL idle_in_transaction_session_timeout = '3s';
	SET LOCAL tcp_keepalives_idle = 5; SET LOCAL tcp_keepalives_interval = 1; SET LOCAL tcp_user_timeout = '10s'`

// Migrations take turns under a lock of the transaction, since a transaction-mode
// pooler would hand a session's lock to another client. Waiting for that lock holds
// up nobody, and ends only so that it can be reported. The key spells "lockstep".
const takeTurn = `
	SET LOCAL lock_timeout = '1s'; SELECT pg_advisory_xact_lock(x'6c6f636b73746570'::bigint);
	SET LOCAL lock_timeout = '300ms'`

// olderReplica is the SQLSTATE by which a step refuses with [ErrOlderReplica].
const olderReplica = "LS001"

// connect connects as the pool would, but without named prepared statements, which
// a transaction-mode pooler may not carry.
func connect(ctx context.Context, pool *pgxpool.Pool) (*pgx.Conn, error) {
	cfg := pool.Config()
	cfg.ConnConfig.DefaultQueryExecMode = pgx.QueryExecModeExec
	if cfg.BeforeConnect != nil {
		if err := cfg.BeforeConnect(ctx, cfg.ConnConfig); err != nil {
			return nil, err
		}
	}
	conn, err := pgx.ConnectConfig(ctx, cfg.ConnConfig)
	if err == nil && cfg.AfterConnect != nil {
		if err = cfg.AfterConnect(ctx, conn); err != nil {
			disconnect(conn)
		}
	}
	return conn, err
}

func disconnect(conn *pgx.Conn) {
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	_ = conn.Close(ctx) // the socket is closed whatever the error
}

// inspect returns a plan for each schema that is not up to date.
func inspect(ctx context.Context, conn *pgx.Conn, schemas []schema) (plans []*plan, err error) {
	err = pgx.BeginTxFunc(ctx, conn, pgx.TxOptions{BeginQuery: beginReading}, func(tx pgx.Tx) error {
		plans, err = planAll(ctx, tx, schemas)
		return err
	})
	return plans, err
}

func planAll(ctx context.Context, tx pgx.Tx, schemas []schema) (plans []*plan, err error) {
	for _, s := range schemas {
		p, err := s.plan(ctx, tx)
		if err != nil {
			return nil, err
		}
		if p != nil {
			plans = append(plans, p)
		}
	}
	return plans, nil
}

func migrate(ctx context.Context, pool *pgxpool.Pool, consents []Consent, schemas ...schema) error {
	conn, err := connect(ctx, pool)
	if err != nil {
		return err
	}
	plans, err := inspect(ctx, conn, schemas)
	disconnect(conn)
	if err != nil || len(plans) == 0 {
		return err
	}
	waits := watchWaits(ctx, pool)
	defer waits.stop()
	err = waits.persist(ctx, func() error { return attempt(ctx, pool, waits, consents, schemas) })
	if pgErr, ok := errors.AsType[*pgconn.PgError](err); ok && pgErr.Code == olderReplica {
		return fmt.Errorf("%w: %s", ErrOlderReplica, pgErr.Message)
	}
	return err
}

// attempt has a connection of its own, since Postgres may have ended the last one.
func attempt(ctx context.Context, pool *pgxpool.Pool, w *waits, consents []Consent, schemas []schema) error {
	conn, err := connect(ctx, pool)
	if err != nil {
		return err
	}
	defer disconnect(conn)
	defer w.backend.Store(0)
	return pgx.BeginTxFunc(ctx, conn, pgx.TxOptions{BeginQuery: beginMigration}, func(tx pgx.Tx) error {
		var backend int64
		if err := tx.QueryRow(ctx, `SELECT pg_backend_pid()`).Scan(&backend); err != nil {
			return err
		}
		w.backend.Store(backend)
		if _, err := tx.Exec(ctx, takeTurn); err != nil {
			return err
		}
		for _, consent := range consents {
			if _, err := tx.Exec(ctx, `SELECT set_config($1, 'on', true)`, "lockstep."+string(consent)); err != nil {
				return err
			}
		}
		plans, err := planAll(ctx, tx, schemas) // Another process may have had its turn meanwhile.
		for i := 0; err == nil && i < len(plans); i++ {
			err = plans[i].apply(ctx, tx)
		}
		return err
	})
}
