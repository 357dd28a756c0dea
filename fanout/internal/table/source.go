// Package table reads the rows of one table by key, for its cache, and says under which
// tags the table's watch logs them.
package table

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/lockstep-cache/lockstep/cache"
	"github.com/lockstep-cache/lockstep/fanout/internal/session"
)

// A Source reads a table. It is safe for concurrent use.
type Source[K comparable, V any] struct {
	key  *keyCodec[K]
	scan pgx.RowToFunc[V]

	prefix, template                     string // of its tags
	loadSQL, parseSQL, firstSQL, nextSQL string
}

// Open looks a table up, and refuses a declaration under which loads would fail or be unsafe.
func Open[K comparable, V any](
	ctx context.Context, db session.Borrowed, name string, key, columns []string, scan pgx.RowToFunc[V],
) (_ *Source[K, V], err error) {
	s := &Source[K, V]{scan: scan}
	if s.key, err = describeKey[K](ctx, db, name, key); err != nil {
		return nil, err
	}
	s.prefix = strings.NewReplacer("{", "(", "}", ")").Replace(s.key.table) + ":"
	s.template = s.prefix + "{hash{" + strings.Join(key, "}{") + "}}"
	s.writeSQL(columns)
	return s, s.try(ctx, db)
}

// Table is the qualified and quoted name.
func (s *Source[K, V]) Table() string { return s.key.table }

// Watch makes sure that writes to the table log this source's tags. Under a name of its
// own, the watch disturbs no other, and is missed when another table takes this one's place.
func (s *Source[K, V]) Watch(ctx context.Context, db session.Borrowed) error {
	name := fmt.Sprintf("key_%.8x", sha256.Sum256([]byte(s.template)))
	return db.QueryRow(ctx, `SELECT lockstep.watch_as($1, $2::regclass, $3)`, name, s.key.table, s.template).Scan(nil)
}

// ownColumns is how many columns of loadSQL come before those for Scan.
const ownColumns = 4

func (s *Source[K, V]) writeSQL(columns []string) {
	table := s.key.table
	var arrays, given, stored, listed, after, selected []string
	for i, c := range s.key.columns {
		// The keys take the type and collation that the column has at the time, so they
		// hash as the trigger's values do even after ALTER TABLE. The inner coalesce
		// takes a domain off that type, since a stored row need not meet its checks.
		ofColumn := fmt.Sprintf("coalesce((NULL::%s).%s, NULL)", table, c.quoted)
		arrays = append(arrays, fmt.Sprintf("coalesce($%d, ARRAY[%s])", i+1, ofColumn))
		given, stored = append(given, fmt.Sprintf("k%d", i)), append(stored, "t."+c.quoted)
		listed, after = append(listed, "t."+c.quoted+c.listAs), append(after, fmt.Sprintf("coalesce($%d, %s)", i+2, ofColumn))
	}
	for _, name := range columns {
		selected = append(selected, "t."+pgx.Identifier{name}.Sanitize())
	}
	if columns == nil {
		selected = []string{"t.*"}
	}
	list := func(items []string) string { return strings.Join(items, ", ") }

	// Without any policy, row security hides every row from every session alike.
	quoted := "E'" + strings.NewReplacer(`\`, `\\`, `'`, `''`).Replace(table) + "'::pg_catalog.regclass"
	filtered := fmt.Sprintf(`(SELECT pg_catalog.row_security_active(%[1]s) AND EXISTS (SELECT FROM pg_catalog.pg_policy WHERE polrelid = %[1]s))`, quoted)
	s.loadSQL = fmt.Sprintf(`
		SELECT k.n - 1, pg_catalog.hash_record_extended(ROW(k.%[1]s), 0), %[7]s IS NOT NULL, %[8]s, %[2]s
		FROM unnest(%[3]s) WITH ORDINALITY k(%[4]s, n) LEFT JOIN %[5]s t ON (%[6]s) = (k.%[1]s)`,
		strings.Join(given, ", k."), list(selected), list(arrays), list(given), table, list(stored), stored[0], filtered)
	s.parseSQL = `SELECT WHERE ROW(` + list(arrays) + `) IS NULL`
	page := func(condition string) string {
		return fmt.Sprintf(`SELECT %s FROM %s t WHERE (%s) IS NOT NULL %s GROUP BY %[3]s ORDER BY %[3]s LIMIT $1`,
			list(listed), table, list(stored), condition)
	}
	s.firstSQL, s.nextSQL = page(""), page("AND ("+list(stored)+") > ("+list(after)+")")
}

// try brings out now what would fail every load: a key that cannot be hashed or
// compared, or a missing column or right. It reads no row, since one bad row must
// not keep a program from starting.
func (s *Source[K, V]) try(ctx context.Context, db session.Borrowed) error {
	for _, c := range s.key.columns {
		// Postgres looks for the function before it looks at the values.
		err := db.QueryRow(ctx, fmt.Sprintf(`SELECT pg_catalog.hash_array_extended(ARRAY[(NULL::%s).%s], 0)`, s.key.table, c.quoted)).Scan(nil)
		if err != nil {
			return fmt.Errorf("column %s, of type %s, cannot be a key: %w", c.quoted, c.typeName, err)
		}
	}
	if _, err := s.List(ctx, db, nil, 0); err != nil {
		return err
	}
	return s.Load(ctx, db, nil, nil)
}

var errSeveralRows = errors.New("the key has several rows")

// Load puts the outcome of every key in b. A key that its column's type cannot hold is
// not found, and fails no other key.
func (s *Source[K, V]) Load(ctx context.Context, db session.Borrowed, keys []K, b *cache.Batch[K, V]) error {
	arrays, err := s.key.arrays(db.Conn.TypeMap(), keys)
	if err == nil {
		err = s.read(ctx, db, keys, arrays, b)
	}
	switch {
	case len(keys) == 0 || !errors.Is(err, errUnsendable) && !isDataException(err):
		return err
	case len(keys) > 1:
		if err := s.Load(ctx, db, keys[:len(keys)/2], b); err != nil {
			return err
		}
		return s.Load(ctx, db, keys[len(keys)/2:], b)
	case errors.Is(err, errUnsendable) || isDataException(db.QueryRow(ctx, s.parseSQL, arrays...).Scan()):
		// The key alone is at fault. Only DDL could give it a row, and that flushes the class.
		b.Fail(keys[0], fmt.Errorf("%w: %w", cache.ErrNotFound, err), s.prefix)
	default: // Its row is, as with text that the client's encoding lacks.
		b.Fail(keys[0], err)
	}
	return nil
}

func isDataException(err error) bool {
	pgErr, ok := errors.AsType[*pgconn.PgError](err)
	return ok && strings.HasPrefix(pgErr.Code, "22")
}

func (s *Source[K, V]) read(ctx context.Context, db session.Borrowed, keys []K, arrays []any, b *cache.Batch[K, V]) error {
	rows, err := db.Query(ctx, s.loadSQL, arrays...)
	if err != nil {
		return err
	}
	defer rows.Close()
	seen := make([]bool, len(keys))
	for rows.Next() {
		var (
			i               int
			hash            string
			found, filtered bool
			value           V
		)
		err := pgx.ScanRow(db.Conn.TypeMap(), rows.FieldDescriptions()[:ownColumns], rows.RawValues()[:ownColumns], &i, &hash, &found, &filtered)
		switch {
		case err != nil:
			return err
		case filtered:
			return errRowSecurity
		case seen[i]:
			err = errSeveralRows
		case found:
			value, err = s.scan(userColumns{rows, db.Conn.TypeMap()})
		default:
			err = cache.ErrNotFound
		}
		seen[i] = true
		if err == nil {
			b.Put(keys[i], value, s.prefix+hash)
		} else {
			b.Fail(keys[i], err, s.prefix+hash)
		}
	}
	return rows.Err()
}

// List returns up to limit keys that follow after, which is nil at first.
func (s *Source[K, V]) List(ctx context.Context, db session.Borrowed, after *K, limit int) ([]K, error) {
	sql, args := s.firstSQL, []any{limit}
	if after != nil {
		texts, err := s.key.texts(db.Conn.TypeMap(), *after)
		if err != nil {
			return nil, err
		}
		sql = s.nextSQL
		for _, text := range texts {
			args = append(args, text)
		}
	}
	rows, _ := db.Query(ctx, sql, args...) // CollectRows reports the error.
	return pgx.CollectRows(rows, s.key.scan)
}

// userColumns is a row of loadSQL as Table.Scan sees it. A failure to scan one row
// leaves the others to be read.
type userColumns struct {
	pgx.Rows
	types *pgtype.Map
}

func (r userColumns) FieldDescriptions() []pgconn.FieldDescription {
	return r.Rows.FieldDescriptions()[ownColumns:]
}

func (r userColumns) RawValues() [][]byte { return r.Rows.RawValues()[ownColumns:] }

func (r userColumns) Values() ([]any, error) {
	values, err := r.Rows.Values()
	if err != nil {
		return nil, err
	}
	return values[ownColumns:], nil
}

func (r userColumns) Scan(dest ...any) error {
	if len(dest) == 1 {
		if scanner, ok := dest[0].(pgx.RowScanner); ok {
			return scanner.ScanRow(r)
		}
	}
	return pgx.ScanRow(r.types, r.FieldDescriptions(), r.RawValues(), dest...)
}
