package fanout

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/lockstep-cache/lockstep/cache"
	"github.com/lockstep-cache/lockstep/fanout/internal/session"
	"github.com/lockstep-cache/lockstep/fanout/internal/source"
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
	// Columns are those that Scan gets, and the only ones whose change drops an entry.
	// Nil means all of them.
	Columns []string
	// Scan makes a value of a row, and of nothing else: pgx.RowTo[V] and
	// pgx.RowToStructByName[V] do.
	Scan pgx.RowToFunc[V]

	// Preload holds every row in memory before anyone asks, and until it changes, unless
	// a TTL is set. A new row waits for its first read, or for about a minute. Unless the
	// domain's memory is limited, Preload raises the default of MaxEntries to a million.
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
// The first call for a table, a key and some columns needs the table's owner, and waits for
// open writes to the table, without holding up others. Later ones need neither.
func CacheTable[K comparable, V any](ctx context.Context, n *Node, t Table[K, V]) (*cache.Cache[K, V], error) {
	c, err := cacheTable(ctx, n, t)
	if err != nil {
		return nil, fmt.Errorf("fanout: cache table %s: %w", t.Name, err)
	}
	return c, nil
}

func cacheTable[K comparable, V any](ctx context.Context, n *Node, t Table[K, V]) (*cache.Cache[K, V], error) {
	if t.Scan == nil {
		return nil, errors.New("Table.Scan is required; pgx.RowTo and pgx.RowToStructByName fit")
	}
	scanner := source.NewScanner(t.Scan)
	t.Key, t.Columns = slices.Clone(t.Key), slices.Clone(t.Columns)
	p := &planner[*source.Table[K, V]]{node: n, open: func(ctx context.Context, db session.Borrowed) (*source.Table[K, V], *source.Dependencies, error) {
		table, err := source.OpenTable[K](ctx, db, t.Name, t.Key, t.Columns, scanner)
		if err != nil {
			return nil, nil, err
		}
		return table, &table.Dependencies, nil
	}}
	first, err := p.declare(ctx)
	if err != nil {
		return nil, err
	}
	t.Name = first.source.Name // From now on the search path plays no part.
	p.name = t.Name + "(" + strings.Join(t.Key, ",") + ")"

	cfg := cache.Config[K, V]{Settings: t.Settings, Size: t.Size, LoadMany: func(ctx context.Context, keys []K, b *cache.Batch[K, V]) error {
		return p.load(ctx, func(table *source.Table[K, V], db session.Borrowed) error { return table.Load(ctx, db, keys, b) })
	}}
	if t.Preload {
		cfg.Preload = &cache.Preload[K]{UntilInvalidated: true, List: func(ctx context.Context, after *K, limit int) (keys []K, err error) {
			err = p.load(ctx, func(table *source.Table[K, V], db session.Borrowed) (err error) {
				keys, err = table.List(ctx, db, after, limit)
				return err
			})
			return keys, err
		}}
		if n.domain.Usage().MaxBytes == 0 {
			cfg.MaxEntries = cmp.Or(cfg.MaxEntries, 1_000_000)
		}
	}
	return newCache(p, cfg)
}
