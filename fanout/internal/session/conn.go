// Package session runs a node's statements on Postgres, on connections of its own or
// borrowed from the pool. No setting of the role, the database or a pooler's session
// changes what such a statement does.
package session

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
)

// ownSettings has each statement planned once, and on the index however small the
// log is at the time. The lock timeout is below Postgres's deadlock timeout, so that
// a replica gives way to a restore. The node keeps its own deadlines.
const ownSettings = `
	SET plan_cache_mode = force_generic_plan; SET enable_seqscan = off; SET enable_bitmapscan = off; SET jit = off;
	SET max_parallel_workers_per_gather = 0; SET lock_timeout = '750ms'; SET statement_timeout = '30s';
	SET default_transaction_isolation = 'read committed'; SET search_path = pg_catalog, pg_temp;
	SET client_min_messages = warning; SET standard_conforming_strings = on`

// ErrStandby is the error for a server that takes no writes.
var ErrStandby = errors.New("the server is a read-only standby or does not take writes; Lockstep needs the primary")

var errNotReplicated = errors.New("the commit's wait for a synchronous standby was cancelled")

// RequirePrimary is a pgconn ValidateConnect function that passes over servers
// which do not take writes.
func RequirePrimary(ctx context.Context, conn *pgconn.PgConn) error {
	results, err := conn.Exec(ctx, `SHOW transaction_read_only`).ReadAll()
	if err != nil {
		return err
	}
	if len(results) != 1 || len(results[0].Rows) != 1 || string(results[0].Rows[0][0]) != "off" {
		return ErrStandby
	}
	return nil
}

// A Dialer opens connections to the primary that belong to no pool.
type Dialer struct {
	// Config has the settings and the hooks to connect with.
	Config *pgxpool.Config
	// Name is the application_name, unless the user has set one.
	Name string
	// Timeout limits connecting to each host, and each statement.
	Timeout time.Duration
	// Listens keeps the notifications that arrive. Otherwise they are dropped, since a
	// pooler can deliver them to any client, and pgx would hold them for ever.
	Listens bool
}

// A Conn is one of a node's own connections. It is not safe for concurrent use.
//
// Each statement has the dialer's timeout. It fails if its commit stopped waiting for
// a synchronous standby, which Postgres reports as a success with a warning.
type Conn struct {
	// Raw is the connection underneath.
	Raw *pgx.Conn
	// Pooled reports that it leads through a pooler, and so has no session of its own.
	Pooled bool

	timeout       time.Duration
	notReplicated error // of the statement under way
	queued        []statement
	prepared      map[string]bool
}

// Dial connects, and runs the hooks of the configuration.
func (d Dialer) Dial(ctx context.Context) (*Conn, error) {
	cfg := d.Config.ConnConfig.Copy()
	// Each host has its own timeout, so a host that hangs leaves time for the next.
	cfg.ConnectTimeout = min(cmp.Or(cfg.ConnectTimeout, d.Timeout), 2*d.Timeout)
	ctx, cancel := context.WithTimeout(ctx, cfg.ConnectTimeout*time.Duration(len(cfg.Fallbacks)+2))
	defer cancel()
	if d.Config.BeforeConnect != nil {
		if err := d.Config.BeforeConnect(ctx, cfg); err != nil {
			return nil, err
		}
	}
	c := &Conn{timeout: d.Timeout, prepared: map[string]bool{}}
	cfg.ValidateConnect = RequirePrimary
	cfg.Tracer, cfg.OnNotification, cfg.OnNotice = nil, nil, c.onNotice
	cfg.DefaultQueryExecMode = pgx.QueryExecModeExec
	cfg.RuntimeParams["application_name"] = cmp.Or(cfg.RuntimeParams["application_name"], d.Name)
	if !d.Listens {
		cfg.OnNotification = func(*pgconn.PgConn, *pgconn.Notification) {}
	}
	var err error
	if c.Raw, err = pgx.ConnectConfig(ctx, cfg); err != nil {
		return nil, err
	}
	if err := c.setUp(ctx, d.Config.AfterConnect); err != nil {
		c.Close()
		return nil, fmt.Errorf("set up the connection: %w", err)
	}
	return c, nil
}

func (c *Conn) setUp(ctx context.Context, afterConnect func(context.Context, *pgx.Conn) error) error {
	if afterConnect != nil {
		if err := afterConnect(ctx, c.Raw); err != nil {
			return err
		}
	}
	// A pooler makes up the process id that it gives its client.
	var pid int64
	if err := c.Raw.QueryRow(ctx, `SELECT pg_catalog.pg_backend_pid()`).Scan(&pid); err != nil {
		return err
	}
	c.Pooled = pid != int64(c.Raw.PgConn().PID())
	if c.Pooled {
		return nil
	}
	_, err := c.Raw.Exec(ctx, ownSettings)
	return err
}

// onNotice goes by the routine, since the message is translated.
func (c *Conn) onNotice(_ *pgconn.PgConn, notice *pgconn.Notice) {
	if notice.Routine == "SyncRepWaitForLSN" {
		c.notReplicated = errNotReplicated
	}
}

// Query runs one statement in a transaction of its own.
func (c *Conn) Query(ctx context.Context, sql string, args ...any) (rows pgx.Rows, err error) {
	if c.Pooled {
		if err := c.Flush(ctx); err != nil {
			return Failed(err)
		}
	}
	ctx, cancel := context.WithTimeout(ctx, c.timeout)
	c.notReplicated = nil
	if c.Pooled {
		rows, err = Borrowed{Conn: c.Raw, settings: NodeSettings}.Query(ctx, sql, args...)
	} else {
		rows, err = c.send(ctx, sql, args)
	}
	return Finally(rows, err, func() error {
		cancel()
		return c.notReplicated
	})
}

// QueryRow is Query for the first row.
func (c *Conn) QueryRow(ctx context.Context, sql string, args ...any) pgx.Row {
	return FirstRow(c.Query(ctx, sql, args...))
}

// Exec is Query for a statement whose rows do not matter.
func (c *Conn) Exec(ctx context.Context, sql string, args ...any) error {
	rows, _ := c.Query(ctx, sql, args...) // The rows have the error.
	rows.Close()
	return rows.Err()
}

// Close closes the socket, and hardly waits for the server.
func (c *Conn) Close() {
	ctx, cancel := context.WithTimeout(context.Background(), 100*time.Millisecond)
	defer cancel()
	_ = c.Raw.Close(ctx) // the socket is closed whatever the error
}

// HasState reports whether err is Postgres's, with one of the SQLSTATEs.
func HasState(err error, states ...string) bool {
	pgErr, ok := errors.AsType[*pgconn.PgError](err)
	return ok && slices.Contains(states, pgErr.Code)
}
