package source

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/lockstep-cache/lockstep/cache"
	"github.com/lockstep-cache/lockstep/fanout/internal/session"
)

// A Table reads the rows of one table by key. It is safe for concurrent use.
type Table[K comparable, V any] struct {
	Dependencies
	// Name is qualified and quoted.
	Name string

	key     keyCodec[K]
	scanner *Scanner[V]
	watch   *watch

	loadSQL, parseSQL, firstSQL, nextSQL string
}

const tableSQL = `
	SELECT c.oid, format('%s.%I', relnamespace::regnamespace, relname), relkind IN ('r', 'p'),
	       array_agg(attname::text ORDER BY attnum), array_agg(atttypid ORDER BY attnum)
	FROM pg_class c JOIN pg_attribute ON attrelid = c.oid AND attnum > 0 AND NOT attisdropped WHERE c.oid = $1::regclass GROUP BY c.oid`

// OpenTable looks a table up, and refuses a declaration under which loads would fail or be unsafe.
func OpenTable[K comparable, V any](ctx context.Context, db session.Borrowed, name string, key, columns []string, scanner *Scanner[V]) (*Table[K, V], error) {
	if len(key) == 0 || len(key) > maxKeyColumns {
		return nil, fmt.Errorf("Table.Key must name between 1 and %d columns", maxKeyColumns)
	}
	var (
		t       = &Table[K, V]{scanner: scanner}
		oid     uint32
		isTable bool
		all     []string
		types   []uint32
	)
	if err := db.QueryRow(ctx, tableSQL, name).Scan(&oid, &t.Name, &isTable, &all, &types); err != nil {
		return nil, err
	} else if !isTable {
		return nil, fmt.Errorf("%s is not a table; use CacheQueryRow for a view", t.Name)
	}
	for _, column := range key {
		i, quoted := slices.Index(all, column), pgx.Identifier{column}.Sanitize()
		switch {
		case i < 0:
			return nil, fmt.Errorf("it has no column %s", quoted)
		case hasBrace(column):
			return nil, fmt.Errorf("column %s cannot be a key: its name has a brace", quoted)
		}
		if err := t.key.add(ctx, db, keyColumn{label: "column " + quoted}, types[i]); err != nil {
			return nil, err
		}
	}
	if err := t.key.check(db.Conn.TypeMap()); err != nil {
		return nil, err
	}
	if columns == nil {
		columns = all
	}
	scanner.declare(columns)
	t.watch = t.need(watch{table: oid, name: t.Name, keys: key, reads: columns})
	if slices.ContainsFunc(columns, hasBrace) { // A template cannot name such a column.
		t.watch.reads = nil
	}
	t.writeSQL(key, columns)
	return t, session.ExplainRowSecurity(t.try(ctx, db, key))
}

func hasBrace(column string) bool { return strings.ContainsAny(column, "{}") }

// ownColumns is how many columns of loadSQL come before those for Scan.
const ownColumns = 3

func (t *Table[K, V]) writeSQL(key, columns []string) {
	var arrays, given, stored, listed, after []string
	for i, column := range key {
		// The keys take the type and collation that the column has at the time, so they
		// hash as the trigger's values do even after ALTER TABLE. The inner coalesce
		// takes a domain off that type, since a stored row need not meet its checks.
		quoted := pgx.Identifier{column}.Sanitize()
		ofColumn := fmt.Sprintf("coalesce((NULL::%s).%s, NULL)", t.Name, quoted)
		arrays = append(arrays, fmt.Sprintf("coalesce($%d, ARRAY[%s])", i+1, ofColumn))
		given, stored = append(given, fmt.Sprintf("k%d", i)), append(stored, "t."+quoted)
		listed, after = append(listed, "t."+quoted), append(after, fmt.Sprintf("coalesce($%d, %s)", i+2, ofColumn))
		if t.key.columns[i].oid == pgtype.BPCharOID {
			listed[i] += "::text" // without the padding, as callers spell it
		}
	}
	selected := []string{stored[0] + " IS NOT NULL"}
	for _, name := range columns {
		selected = append(selected, "t."+pgx.Identifier{name}.Sanitize())
	}
	list := func(items []string) string { return strings.Join(items, ", ") }

	t.loadSQL = fmt.Sprintf(`
		SELECT k.n - 1, pg_catalog.hash_record_extended(ROW(k.%[1]s), 0), %[2]s
		FROM unnest(%[3]s) WITH ORDINALITY k(%[4]s, n) LEFT JOIN %[5]s t ON (%[6]s) = (k.%[1]s)`,
		strings.Join(given, ", k."), list(selected), list(arrays), list(given), t.Name, list(stored))
	t.parseSQL = `SELECT WHERE ROW(` + list(arrays) + `) IS NULL`
	page := func(condition string) string {
		return fmt.Sprintf(`SELECT %s FROM %s t WHERE (%s) IS NOT NULL %s GROUP BY %[3]s ORDER BY %[3]s LIMIT $1`,
			list(listed), t.Name, list(stored), condition)
	}
	t.firstSQL, t.nextSQL = page(""), page("AND ("+list(stored)+") > ("+list(after)+")")
}

// try brings out now what would fail every load: a key that cannot be hashed or
// compared, or a missing column or right. It reads no row, since one bad row must
// not keep a program from starting.
func (t *Table[K, V]) try(ctx context.Context, db session.Borrowed, key []string) error {
	for i, c := range t.key.columns {
		// Postgres looks for the function before it looks at the values.
		err := db.QueryRow(ctx, fmt.Sprintf(`SELECT pg_catalog.hash_array_extended(ARRAY[(NULL::%s).%s], 0)`, t.Name, pgx.Identifier{key[i]}.Sanitize())).Scan(nil)
		if err != nil {
			return fmt.Errorf("%s, of type %s, cannot be a key: %w", c.label, c.typeName, err)
		}
	}
	if _, err := t.List(ctx, db, nil, 0); err != nil {
		return err
	}
	return t.Load(ctx, db, nil, nil)
}

// Load puts the outcome of every key in b. A key that its column's type cannot hold is
// not found, and fails no other key.
func (t *Table[K, V]) Load(ctx context.Context, db session.Borrowed, keys []K, b *cache.Batch[K, V]) error {
	arrays, err := t.key.arrays(db.Conn.TypeMap(), keys)
	if err == nil {
		err = t.read(ctx, db, keys, arrays, b)
	}
	switch {
	case len(keys) == 0 || !errors.Is(err, errUnsendable) && !isDataException(err):
		return err
	case len(keys) > 1:
		if err := t.Load(ctx, db, keys[:len(keys)/2], b); err != nil {
			return err
		}
		return t.Load(ctx, db, keys[len(keys)/2:], b)
	case errors.Is(err, errUnsendable) || isDataException(db.QueryRow(ctx, t.parseSQL, arrays...).Scan()):
		// The key alone is at fault. Only DDL could give it a row, and that flushes the class.
		b.Fail(keys[0], fmt.Errorf("%w: %w", cache.ErrNotFound, err), t.watch.prefix)
	default: // Its row is, as with text that the client's encoding lacks.
		b.Fail(keys[0], err)
	}
	return nil
}

func (t *Table[K, V]) read(ctx context.Context, db session.Borrowed, keys []K, arrays []any, b *cache.Batch[K, V]) error {
	rows, err := db.Query(ctx, t.loadSQL, arrays...)
	if err != nil {
		return err
	}
	defer rows.Close()
	seen := make([]bool, len(keys))
	for rows.Next() {
		var (
			i     int
			hash  string
			found bool
			value V
		)
		err := pgx.ScanRow(db.Conn.TypeMap(), rows.FieldDescriptions()[:ownColumns], rows.RawValues()[:ownColumns], &i, &hash, &found)
		digest, size := t.scanner.digest(rows.RawValues()[ownColumns:])
		switch err = cmp.Or(err, b.Reserve(size)); {
		case err != nil:
			return err
		case seen[i]:
			err = errSeveralRows
		case found:
			value, err = t.scanner.value(rows, db.Conn.TypeMap(), ownColumns)
		default:
			err = cache.ErrNotFound
		}
		seen[i] = true
		if err == nil {
			b.Put(keys[i], value, t.watch.prefix+hash)
			b.Digest(keys[i], digest)
		} else {
			b.Fail(keys[i], err, t.watch.prefix+hash)
		}
	}
	return rows.Err()
}

// List returns up to limit keys that follow after, which is nil at first.
func (t *Table[K, V]) List(ctx context.Context, db session.Borrowed, after *K, limit int) ([]K, error) {
	sql, args := t.firstSQL, []any{limit}
	if after != nil {
		texts, err := t.key.texts(db.Conn.TypeMap(), *after)
		if err != nil {
			return nil, err
		}
		sql = t.nextSQL
		for _, text := range texts {
			args = append(args, text)
		}
	}
	rows, _ := db.Query(ctx, sql, args...) // CollectRows reports the error.
	return pgx.CollectRows(rows, t.key.scan)
}
