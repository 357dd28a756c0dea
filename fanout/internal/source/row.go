package source

import (
	"errors"
	"hash/maphash"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgtype"
)

// A Scanner makes values of rows. One serves a cache for all its life.
type Scanner[V any] struct {
	scan     pgx.RowToFunc[V]
	seed     maphash.Seed
	declared []string // the columns at the declaration
}

// NewScanner wraps a user's function.
func NewScanner[V any](scan pgx.RowToFunc[V]) *Scanner[V] {
	return &Scanner[V]{scan: scan, seed: maphash.MakeSeed()}
}

func (s *Scanner[V]) declare(columns []string) {
	if s.declared == nil {
		s.declared = columns
	}
}

// value scans the columns of a row from one on. If that fails after a migration has added
// columns, which the user's struct would lack, it tries again without those.
func (s *Scanner[V]) value(rows pgx.Rows, types *pgtype.Map, first int) (V, error) {
	all := row{Rows: rows, types: types, fields: rows.FieldDescriptions()[first:], values: rows.RawValues()[first:]}
	value, err := s.scan(all)
	if err == nil || len(all.fields) <= len(s.declared) {
		return value, err
	}
	declared := row{Rows: rows, types: types}
	for i, field := range all.fields {
		if slices.Contains(s.declared, field.Name) {
			declared.fields, declared.values = append(declared.fields, field), append(declared.values, all.values[i])
		}
	}
	return s.scan(declared)
}

// digest stands for a row in a comparison with a later reading of it. Values will not
// do, since Scan may make anything of a row.
func (s *Scanner[V]) digest(columns [][]byte) (_ uint64, size int) {
	var h maphash.Hash
	h.SetSeed(s.seed)
	for _, column := range columns {
		maphash.WriteComparable(&h, column == nil)
		maphash.WriteComparable(&h, len(column))
		_, _ = h.Write(column) // It never fails.
		size += len(column)
	}
	return h.Sum64(), size
}

// A row is some columns of the present row, as the user's Scan sees them. A failure to
// scan one row leaves the others to be read.
type row struct {
	pgx.Rows
	types  *pgtype.Map
	fields []pgconn.FieldDescription
	values [][]byte
}

func (r row) FieldDescriptions() []pgconn.FieldDescription { return r.fields }
func (r row) RawValues() [][]byte                          { return r.values }

func (r row) Values() ([]any, error) {
	values, dest := make([]any, len(r.fields)), make([]any, len(r.fields))
	for i, field := range r.fields {
		if _, known := r.types.TypeForOID(field.DataTypeOID); known {
			dest[i] = &values[i]
		} else if r.values[i] != nil { // such as an enum, which comes as text
			values[i] = string(r.values[i])
		}
	}
	return values, pgx.ScanRow(r.types, r.fields, r.values, dest...)
}

func (r row) Scan(dest ...any) error {
	if len(dest) == 1 {
		if scanner, ok := dest[0].(pgx.RowScanner); ok {
			return scanner.ScanRow(r)
		}
	}
	return pgx.ScanRow(r.types, r.fields, r.values, dest...)
}

var errSeveralRows = errors.New("the key has several rows")

func isDataException(err error) bool {
	pgErr, ok := errors.AsType[*pgconn.PgError](err)
	return ok && strings.HasPrefix(pgErr.Code, "22")
}
