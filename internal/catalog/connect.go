package catalog

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgconn/ctxwatch"
	"github.com/jackc/pgx/v5/pgxpool"
)

// Connect opens a pool on the primary that url leads to, and checks that it
// answers. Settings in the URL win over the defaults chosen here.
func Connect(ctx context.Context, url string) (*pgxpool.Pool, error) {
	return ConnectWith(ctx, url, nil)
}

// ConnectWith is Connect for a pool whose connections each pass through a hook first.
func ConnectWith(ctx context.Context, url string, before func(context.Context, *pgx.ConnConfig) error) (*pgxpool.Pool, error) {
	cfg, err := ParseURL(url)
	if err != nil {
		return nil, fmt.Errorf("database_url %w", err)
	}
	cfg.BeforeConnect = before
	if !strings.Contains(url, "pool_max_conns") {
		cfg.MaxConns = 10
	}
	if !strings.Contains(url, "pool_max_conn_idle_time") {
		cfg.MaxConnIdleTime = 2 * time.Minute
	}
	if !strings.Contains(url, "default_query_exec_mode") {
		// Named prepared statements do not survive transaction-mode PgBouncer.
		cfg.ConnConfig.DefaultQueryExecMode = pgx.QueryExecModeCacheDescribe
	}
	if cfg.ConnConfig.ConnectTimeout == 0 {
		cfg.ConnConfig.ConnectTimeout = 3 * time.Second
	}
	if cfg.PingTimeout == 0 {
		cfg.PingTimeout = time.Second
	}
	cfg.ConnConfig.BuildContextWatcherHandler = func(conn *pgconn.PgConn) ctxwatch.Handler {
		return &watcher{pgconn.DeadlineContextWatcherHandler{Conn: conn.Conn()}}
	}
	// A standby may lag behind a confirmed change, and so may a former primary that was made read-only.
	cfg.ConnConfig.ValidateConnect = pgconn.ValidateConnectTargetSessionAttrsReadWrite

	pool, err := pgxpool.NewWithConfig(context.WithoutCancel(ctx), cfg)
	if err != nil {
		return nil, err
	}
	if err := pool.Ping(ctx); err != nil {
		pool.Close()
		return nil, explainConnect(err)
	}
	return pool, nil
}

// unawaitedTimeout is how long a query that nobody waits for may outlive its context.
const unawaitedTimeout = 3 * time.Second

type unawaitedKey struct{}

// Unawaited marks a context whose end is reported to the caller by other means,
// as a cache does for its loader. A query under it gets some time to finish. pgx
// can only stop one by dropping its connection, and a slow Postgres that is also
// asked for a new connection at every timeout may never catch up.
func Unawaited(ctx context.Context) context.Context {
	return context.WithValue(ctx, unawaitedKey{}, true)
}

type watcher struct {
	pgconn.DeadlineContextWatcherHandler
}

func (w *watcher) HandleCancel(ctx context.Context) {
	if w.DeadlineDelay = 0; ctx.Value(unawaitedKey{}) != nil {
		w.DeadlineDelay = unawaitedTimeout
	}
	w.DeadlineContextWatcherHandler.HandleCancel(ctx)
}
