package fanout

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/lockstep-cache/lockstep/cache"
	"github.com/lockstep-cache/lockstep/fanout/internal/session"
	"github.com/lockstep-cache/lockstep/fanout/internal/table"
	"github.com/lockstep-cache/lockstep/internal/base/wait"
)

// A Table describes a cache of one table's rows, by key, for [CacheTable].
//
// K is the value of the key's one column, or a struct whose fields are all exported
// and are those of its columns, in order. Each is a string, an integer, a bool or
// another comparable value that pgx can send as that column's type.
type Table[K comparable, V any] struct {
	// Name is the table as SQL would spell it: prices, or shop."Prices".
	Name string
	// Key has the exact names of the columns that identify a row. A key that has
	// several rows is an error when it is read.
	Key []string
	// Columns are those that Scan gets. Nil means all of them.
	Columns []string
	// Scan makes a value of a row, and of nothing else: pgx.RowTo[V] and
	// pgx.RowToStructByName[V] do.
	Scan pgx.RowToFunc[V]

	// Preload holds every row in memory before anyone asks. A new row waits for
	// its first read or the next renewal. Unless the domain's memory is limited,
	// it raises the default of MaxEntries to a million.
	Preload bool
	// Settings and Size are as in [cache.Config].
	cache.Settings
	Size func(key K, value V) int
}

// CacheTable watches a table and returns a cache of its rows, which closes with the
// node. ctx covers only that. Misses are loaded in batches, from the node's pool,
// and see nothing of their callers' contexts.
//
// Postgres compares the keys and works out their tags, so the cache is right under
// every spelling that finds a row, such as a uuid in capitals, and for rows that do
// not exist yet. A key that its column's type cannot hold is [cache.ErrNotFound]. A type
// for which that cannot be done is refused here, and so is a table under row security.
//
// The first call for a table and a key needs the table's owner, and waits for open
// writes to the table, without holding up others. Later ones need neither.
func CacheTable[K comparable, V any](ctx context.Context, n *Node, t Table[K, V]) (*cache.Cache[K, V], error) {
	c, err := cacheTable(ctx, n, t)
	if err != nil {
		return nil, fmt.Errorf("fanout: cache table %s: %w", t.Name, explain(err))
	}
	return c, nil
}

func cacheTable[K comparable, V any](ctx context.Context, n *Node, t Table[K, V]) (*cache.Cache[K, V], error) {
	if t.Scan == nil {
		return nil, errors.New("Table.Scan is required; pgx.RowTo and pgx.RowToStructByName fit")
	}
	var source *table.Source[K, V]
	err := session.Borrow(ctx, n.pool, session.TextFormats, func(db session.Borrowed) (err error) {
		source, err = table.Open[K](ctx, db, t.Name, t.Key, t.Columns, t.Scan)
		return err
	})
	if err == nil {
		err = n.watch(ctx, source.Watch)
	}
	if err != nil {
		return nil, err
	}

	cfg := cache.Config[K, V]{
		Name: source.Table() + "(" + strings.Join(t.Key, ",") + ")", Domain: n.domain, Settings: t.Settings,
		Size: t.Size, Logger: n.cfg.Logger, MeterProvider: n.cfg.MeterProvider,
		LoadMany: func(ctx context.Context, keys []K, b *cache.Batch[K, V]) error {
			return n.borrow(ctx, func(db session.Borrowed) error { return source.Load(ctx, db, keys, b) })
		},
	}
	if t.Preload {
		cfg.Preload = &cache.Preload[K]{List: func(ctx context.Context, after *K, limit int) (keys []K, err error) {
			err = n.borrow(ctx, func(db session.Borrowed) (err error) {
				keys, err = source.List(ctx, db, after, limit)
				return err
			})
			return keys, err
		}}
		if n.domain.Usage().MaxBytes == 0 {
			cfg.MaxEntries = cmp.Or(cfg.MaxEntries, 1_000_000)
		}
	}
	c, err := cache.New(cfg)
	if err != nil {
		return nil, err
	}
	if !n.adopt(c.Close) {
		c.Close()
		return nil, errClosed
	}
	return c, nil
}

// giveWay ends a wait for a table's lock, since every writer would queue behind that wait.
const giveWay = session.TextFormats + `, pg_catalog.set_config('lock_timeout', '100ms', true)`

// watch runs a call of lockstep.watch until it has got its locks.
func (n *Node) watch(ctx context.Context, call func(context.Context, session.Borrowed) error) error {
	const lockTimeout, deadlock = "55P03", "40P01"
	for retry := (wait.Backoff{Min: 200 * time.Millisecond, Max: 2 * time.Second}); ; {
		err := session.Borrow(ctx, n.pool, giveWay, func(db session.Borrowed) error { return call(ctx, db) })
		switch {
		case err == nil:
			return n.CatchUp(ctx) // A new watch flushes its tags, which must not cost the first loads.
		case !session.HasState(err, lockTimeout, deadlock):
			return err
		case !wait.For(ctx, retry.Next()):
			return fmt.Errorf("waiting for open transactions that have written to the table: %w", context.Cause(ctx))
		}
	}
}
