package fanout

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/lockstep-cache/lockstep/fanout/internal/session"
	"github.com/lockstep-cache/lockstep/internal/base/wait"
)

// RequirePrimary is a pgconn ValidateConnect function that passes over servers which do
// not take writes. Set it, or target_session_attrs=read-write, on a pool that names
// several hosts.
func RequirePrimary(ctx context.Context, conn *pgconn.PgConn) error {
	return session.RequirePrimary(ctx, conn)
}

// checkPool refuses a pool whose loads could be answered by a standby.
func checkPool(ctx context.Context, pool *pgxpool.Pool) error {
	cfg := pool.Config().ConnConfig
	for _, other := range cfg.Fallbacks {
		if cfg.ValidateConnect == nil && (other.Host != cfg.Host || other.Port != cfg.Port) {
			return errors.New("the pool names several hosts and could read from a standby; " +
				"add target_session_attrs=read-write to its URL")
		}
	}
	var standby bool
	if err := pool.QueryRow(ctx, `SELECT pg_catalog.pg_is_in_recovery()`, pgx.QueryExecModeExec).Scan(&standby); err != nil {
		return err
	}
	if standby {
		return session.ErrStandby
	}
	return nil
}

// Query is the pool's Query for a loader. In the same round trip it checks that the
// connection leads to the primary, in the history that the node has joined. So it is
// never answered by a standby, nor by a server that lacks a confirmed change. While the pool
// is full, it uses one more connection. As in a pgx.Batch, args cannot choose a query mode.
func (n *Node) Query(ctx context.Context, sql string, args ...any) (rows pgx.Rows, err error) {
	err = n.inEpoch(ctx, func(epoch string) error {
		var batch pgx.Batch
		batch.Queue(`SELECT lockstep.require_epoch($1::text::uuid)`, epoch)
		batch.Queue(sql, args...)
		conn, err := n.loads.Acquire(ctx)
		if err != nil {
			return err
		}
		results := conn.SendBatch(ctx, &batch)
		if _, err = results.Exec(); err == nil {
			rows, err = results.Query()
		}
		rows, err = session.Finally(rows, err, func() error {
			defer conn.Release()
			return results.Close()
		})
		return err
	})
	if err != nil {
		return session.Failed(err)
	}
	return rows, nil
}

// QueryRow is [Node.Query] for the first row.
func (n *Node) QueryRow(ctx context.Context, sql string, args ...any) pgx.Row {
	return session.FirstRow(n.Query(ctx, sql, args...))
}

// BeginSnapshot begins a read-only transaction on the pool that sees one state of the
// database, with the check of [Node.Query]. Use it when [cache.Domain.View] gives up.
// Postgres ends the transaction if it is idle for 5 s, or its locks could hold up DDL.
func (n *Node) BeginSnapshot(ctx context.Context) (tx pgx.Tx, err error) {
	err = n.inEpoch(ctx, func(epoch string) (err error) {
		tx, err = n.pool.BeginTx(ctx, pgx.TxOptions{BeginQuery: `BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY;
			SET LOCAL idle_in_transaction_session_timeout = '5s';` + session.RequireEpoch(epoch)})
		return err
	})
	return tx, err
}

// borrow lends read a connection whose statements each have the check of [Node.Query].
func (n *Node) borrow(ctx context.Context, read func(session.Borrowed) error) error {
	return n.inEpoch(ctx, func(epoch string) error {
		return session.Borrow(ctx, n.loads, session.Loads, func(db session.Borrowed) error {
			db.Epoch = epoch
			return read(db)
		})
	})
}

// inEpoch calls read with the node's epoch, once the node holds its lease. Vouches will not do,
// since the server may be a fenced primary. If Postgres is in another epoch, the node may
// just have yet to notice, so read gets one more try.
func (n *Node) inEpoch(ctx context.Context, read func(epoch string) error) error {
	const wrongEpoch = "LS002"
	if ends, _ := n.state.leases(); !n.domain.Leased() || wait.Left(time.Now(), ends) <= 0 {
		if err := n.feed.Renew(ctx); err != nil {
			return fmt.Errorf("the node holds no lease: %w", err)
		}
	}
	epoch := n.state.joined()
	err := read(epoch)
	if !session.HasState(err, wrongEpoch) {
		return err
	}
	if n.CatchUp(ctx) != nil {
		return err
	}
	if joined := n.state.joined(); joined != epoch {
		return read(joined)
	}
	n.loads.Reset() // Its connections lead elsewhere than the node's own, and new ones may not.
	return err
}

// CatchUp returns once this node has applied all that committed before the call. It waits
// for no other replica, so a writer can use it to read its own write from this node's caches.
func (n *Node) CatchUp(ctx context.Context) error {
	if err := n.feed.catchUps.ask(ctx); err != nil {
		return fmt.Errorf("fanout: catch up: %w", err)
	}
	return nil
}
