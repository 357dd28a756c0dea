package fanout

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"time"
	"unsafe"

	"github.com/jackc/pgx/v5"

	"github.com/lockstep-cache/lockstep/cache"
	"github.com/lockstep-cache/lockstep/fanout/internal/session"
	"github.com/lockstep-cache/lockstep/fanout/internal/source"
)

// A Query describes a cache of a query's results, by its parameters, for [CacheQuery]
// and [CacheQueryRow].
//
// K is the value of the query's one parameter, a struct whose fields are all exported and
// are those of its parameters, in order, or struct{} for none. Each is a string, an integer,
// a bool or another comparable value that pgx can send as that parameter's type.
type Query[K comparable, V any] struct {
	// Name tells the cache from others in errors, logs and metrics. Empty means a hash of SQL.
	Name string
	// SQL is one SELECT of at most 64 KiB, with parameters from $1 up to $32.
	SQL string
	// Scan makes a value of a row, and of nothing else: pgx.RowTo[V] and
	// pgx.RowToStructByName[V] do.
	Scan pgx.RowToFunc[V]
	// ExpiresAt, if set, returns the time from which a row counts as absent, or the zero time
	// for never. It stands in for a condition such as expires_at > now(), which SQL may not have.
	// It filters the rows that SQL returns, and so comes after any LIMIT or aggregate.
	ExpiresAt func(V) time.Time

	// Settings are as in [cache.Config], and so is Size, for each row.
	cache.Settings
	Size func(key K, value V) int
}

// CacheQuery works out which rows and columns a query depends on, watches their tables and
// returns a cache of the query's rows, which closes with the node. ctx covers only that.
// [cache.Cache.DependsOn] says what was found.
//
// A result must depend on nothing but the parameters and ordinary tables, so a query that
// uses the time, a setting, a volatile function or the like is refused here. After DDL on a
// table, a view or a function that it uses, the query is analysed again.
//
// A key that its parameter's type cannot hold is [cache.ErrNotFound]. An empty result is kept
// for the negative TTL. The watches need the tables' owner once, as those of [CacheTable] do.
func CacheQuery[K comparable, V any](ctx context.Context, n *Node, q Query[K, V]) (*cache.Cache[K, []V], error) {
	var size func(K, []V) int
	if q.Size != nil {
		size = func(key K, rows []V) (bytes int) {
			for _, row := range rows {
				bytes += int(unsafe.Sizeof(row)) + q.Size(key, row)
			}
			return bytes
		}
	}
	return cacheQuery(ctx, n, q, size, func(rows []V, err error) ([]V, error) { return rows, err })
}

// CacheQueryRow is [CacheQuery] for a query that has at most one row for each key. No row is
// [cache.ErrNotFound], and several are an error.
func CacheQueryRow[K comparable, V any](ctx context.Context, n *Node, q Query[K, V]) (*cache.Cache[K, V], error) {
	return cacheQuery(ctx, n, q, q.Size, source.Row[V])
}

// cacheQuery makes a cache whose values, of the type R, are made from a query's rows.
func cacheQuery[K comparable, V, R any](
	ctx context.Context, n *Node, q Query[K, V], size func(K, R) int, result func([]V, error) (R, error),
) (c *cache.Cache[K, R], err error) {
	name := cmp.Or(q.Name, fmt.Sprintf("query-%.4x", sha256.Sum256([]byte(q.SQL))))
	defer func() {
		if err != nil {
			err = fmt.Errorf("fanout: cache %s: %w", name, err)
		}
	}()
	if q.Scan == nil {
		return nil, errors.New("Query.Scan is required; pgx.RowTo and pgx.RowToStructByName fit")
	}
	var searchPath string // Later analyses may get a session in which the program has set another.
	if err := n.QueryRow(ctx, `SELECT pg_catalog.current_setting('search_path')`).Scan(&searchPath); err != nil {
		return nil, err
	}
	scanner := source.NewScanner(q.Scan)
	p := &planner[*source.Query[K, V]]{node: n, name: name, open: func(ctx context.Context, db session.Borrowed) (*source.Query[K, V], *source.Dependencies, error) {
		query, err := source.OpenQuery[K](ctx, db, q.SQL, searchPath, scanner)
		if err != nil {
			return nil, nil, err
		}
		return query, &query.Dependencies, nil
	}}
	if _, err := p.declare(ctx); err != nil {
		return nil, err
	}
	return newCache(p, cache.Config[K, R]{Settings: q.Settings, Size: size, Load: func(ctx context.Context, key K, e *cache.Entry) (R, error) {
		var rows []V
		err := p.load(ctx, func(query *source.Query[K, V], db session.Borrowed) (err error) {
			rows, err = query.Load(ctx, db, key, q.ExpiresAt, e)
			return err
		})
		if len(rows) == 0 {
			e.Empty()
		}
		return result(rows, err)
	}})
}
