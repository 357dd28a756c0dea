package migrations

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/lockstep-cache/lockstep/internal/base/wait"
)

const (
	lookEvery   = 100 * time.Millisecond
	reportEvery = 10 * time.Second
)

// waits learns who is in a migration's way. Postgres tells that only while the
// wait lasts, so it looks from a second connection.
type waits struct {
	log      *slog.Logger
	backend  atomic.Int64           // the process id of the migration's session, or zero
	blockers atomic.Pointer[string] // as last seen
	stop     func()
}

func watchWaits(ctx context.Context, pool *pgxpool.Pool) *waits {
	log, _ := ctx.Value(loggerKey{}).(*slog.Logger)
	ctx, cancel := context.WithCancel(ctx)
	var watcher sync.WaitGroup
	w := &waits{log: cmp.Or(log, slog.Default()), stop: func() { cancel(); watcher.Wait() }}
	watcher.Go(func() {
		for wait.For(ctx, lookEvery) {
			if pid := w.backend.Load(); pid != 0 {
				var who *string
				// A look that fails leaves the report without a name, and no more.
				if pool.QueryRow(ctx, blockersOf, pgx.QueryExecModeExec, pid).Scan(&who) == nil && who != nil {
					w.blockers.Store(who)
				}
			}
		}
	})
	return w
}

// blockersOf leaves out the sessions' statements, which may hold secrets.
const blockersOf = `
	SELECT string_agg(CASE pid WHEN 0 THEN 'a prepared transaction' ELSE format('process %s (%s)', pid, concat_ws(', ',
		'role ' || to_json(usename), 'application ' || to_json(nullif(application_name, '')), 'from ' || host(client_addr), state,
		'for ' || round(date_part('epoch', clock_timestamp() - xact_start)) || ' s')) END, '; ' ORDER BY pid)
	FROM (SELECT DISTINCT unnest(pg_blocking_pids($1::int)) AS pid LIMIT 10) blockers
	LEFT JOIN pg_catalog.pg_stat_activity USING (pid)`

// persist runs attempt until it ends otherwise than by giving way, or ctx ends.
func (w *waits) persist(ctx context.Context, attempt func() error) error {
	var reported time.Time
	var named bool
	pause := wait.Backoff{Min: 200 * time.Millisecond, Max: 4 * time.Second}
	for {
		err := attempt()
		who := w.blockers.Load()
		if gaveWay(err) {
			if time.Since(reported) > reportEvery || who != nil && !named {
				w.log.Warn("a migration is waiting for a lock; if its holder is dead, pg_terminate_backend ends it",
					"held_by", *cmp.Or(who, new("unknown")))
				reported, named = time.Now(), who != nil
			}
			if wait.For(ctx, pause.Next()) {
				continue
			}
			err = ctx.Err()
		}
		if err != nil && ctx.Err() != nil && who != nil {
			return fmt.Errorf("waiting for a lock held by %s: %w", *who, err)
		}
		return err
	}
}

// gaveWay reports whether Postgres rolled a migration back for another's sake.
func gaveWay(err error) bool {
	const lockTimeout, deadlock, silentClient = "55P03", "40P01", "25P03"
	e, ok := errors.AsType[*pgconn.PgError](err)
	return ok && (e.Code == lockTimeout || e.Code == deadlock || e.Code == silentClient)
}
