package source

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/lockstep-cache/lockstep/cache"
	"github.com/lockstep-cache/lockstep/fanout/internal/analysis"
	"github.com/lockstep-cache/lockstep/fanout/internal/session"
)

// A Query reads the rows of a query for one key at a time. It is safe for concurrent use.
type Query[K comparable, V any] struct {
	Dependencies
	analysed   *analysis.Result
	searchPath string // for the bodies of users' functions
	key        keyCodec[K]
	scanner    *Scanner[V]

	// These go by the index of a use. A use that is not narrowed has only the second.
	narrow, whole []*watch
}

// OpenQuery analyses a query, and refuses one under which loads would fail or be unsafe.
func OpenQuery[K comparable, V any](ctx context.Context, db session.Borrowed, sql, searchPath string, scanner *Scanner[V]) (*Query[K, V], error) {
	analysed, err := analysis.Analyse(ctx, db.Conn, sql, searchPath)
	if err != nil {
		return nil, err
	}
	q := &Query[K, V]{analysed: analysed, searchPath: searchPath, scanner: scanner}
	for i, oid := range analysed.Params {
		if err := q.key.add(ctx, db, keyColumn{label: fmt.Sprint("$", i+1), isParam: true}, oid); err != nil {
			return nil, err
		}
	}
	if err := q.key.check(db.Conn.TypeMap()); err != nil {
		return nil, err
	}
	scanner.declare(analysed.Columns)

	q.named, q.schemas, q.definitions = analysed.Relations, analysed.Schemas, analysed.Definitions
	q.narrow, q.whole = make([]*watch, len(analysed.Uses)), make([]*watch, len(analysed.Uses))
	for i, u := range analysed.Uses {
		if u.Keys != nil {
			q.narrow[i] = q.need(watch{table: u.Table, name: u.Name, keys: u.Keys, reads: u.Reads})
		}
		if u.Keys == nil || u.Unbounded {
			q.whole[i] = q.need(watch{table: u.Table, name: u.Name, reads: u.Reads, spare: u.Keys != nil})
		}
	}
	// This brings out a missing right, and reads no row.
	return q, q.try(ctx, db, analysed.SQL+" LIMIT 0", make([]any, len(analysed.Params)))
}

func (q *Query[K, V]) try(ctx context.Context, db session.Borrowed, sql string, args []any) error {
	batch := db.Batch(q.searchPath)
	batch.Queue(sql, args...)
	return db.Conn.SendBatch(ctx, batch).Close()
}

// Load returns a key's rows and describes their entry. expiresAt may be nil. A key that
// its parameters' types cannot hold is not found.
//
// The tags are read first, in the same round trip. A write in between either touches a row
// that has one of those tags, so that the entry is not kept, or changes neither result.
func (q *Query[K, V]) Load(ctx context.Context, db session.Borrowed, key K, expiresAt func(V) time.Time, e *cache.Entry) ([]V, error) {
	e.Tag(q.Classes...)
	texts, err := q.key.texts(db.Conn.TypeMap(), key)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", cache.ErrNotFound, err)
	}
	args := make([]any, len(texts))
	for i, text := range texts {
		if text != nil {
			args[i] = *text
		}
	}

	var values []V
	batch := db.Batch(q.searchPath)
	if q.analysed.Reach != "" {
		batch.Queue(q.analysed.Reach, args...).Query(func(rows pgx.Rows) error { return q.tag(rows, e) })
	} else {
		e.Tag(q.wholeTags(nil)...)
	}
	batch.Queue(q.analysed.SQL, args...).Query(func(rows pgx.Rows) error {
		var sum uint64 // Rows are compared as a multiset, since their order may change with no write.
		for now := time.Now(); rows.Next(); {
			value, err := q.scanner.value(rows, db.Conn.TypeMap(), 0)
			if err != nil {
				return err
			}
			digest, _ := q.scanner.digest(rows.RawValues())
			if sum += digest; expiresAt != nil {
				until := expiresAt(value)
				if !until.IsZero() && !now.Before(until) {
					continue
				}
				cache.ValidUntil(ctx, until)
			}
			values = append(values, value)
		}
		e.Digest(sum)
		return nil
	})
	err = db.Conn.SendBatch(ctx, batch).Close()
	if isBadValue(err) && isBadValue(q.try(ctx, db, q.analysed.Parse, args)) {
		return nil, fmt.Errorf("%w: %w", cache.ErrNotFound, err)
	}
	return slices.Clip(values), session.ExplainRowSecurity(err)
}

func isBadValue(err error) bool {
	const failsDomainCheck = "23514"
	return isDataException(err) || session.HasState(err, failsDomainCheck)
}

// Row is Load for a query that has at most one row.
func Row[V any](values []V, err error) (value V, _ error) {
	switch {
	case err != nil || len(values) == 0:
		return value, cmp.Or(err, cache.ErrNotFound)
	case len(values) > 1:
		return value, errSeveralRows
	}
	return values[0], nil
}

// tag gives an entry the tags of the rows that its key reaches.
func (q *Query[K, V]) tag(rows pgx.Rows, e *cache.Entry) error {
	var (
		uses    = q.analysed.Uses
		keys    = make([][]string, len(uses))
		tooMany = make([]bool, len(uses)) // rows, to give the keys of other uses
		i       int
		hash    pgtype.Int8
	)
	_, err := pgx.ForEachRow(rows, []any{&i, &hash}, func() error {
		if hash.Valid {
			keys[i] = append(keys[i], q.narrow[i].prefix+strconv.FormatInt(hash.Int64, 10))
		} else {
			tooMany[i] = true
		}
		return nil
	})
	overflowed := make([]bool, len(uses))
	for i, u := range uses {
		overflowed[i] = len(keys[i]) > analysis.MaxReach || slices.ContainsFunc(u.Sources, func(source int) bool { return overflowed[source] || tooMany[source] })
		if !overflowed[i] {
			e.Tag(keys[i]...)
		}
	}
	e.Tag(q.wholeTags(overflowed)...)
	return err
}

// wholeTags are those of the uses that are not narrowed, or have reached too many rows.
func (q *Query[K, V]) wholeTags(overflowed []bool) (tags []string) {
	for i, w := range q.whole {
		if q.narrow[i] == nil || overflowed[i] {
			tags = append(tags, w.prefix)
		}
	}
	return tags
}
