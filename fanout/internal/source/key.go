package source

import (
	"context"
	"errors"
	"fmt"
	"reflect"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/lockstep-cache/lockstep/fanout/internal/session"
)

const maxKeyColumns = 32

var errUnsendable = errors.New("the key does not fit")

// A keyCodec turns the values of K into those of a table's key columns or a query's parameters, and back.
type keyCodec[K comparable] struct {
	columns []keyColumn
}

type keyColumn struct {
	label    string // such as column "id"
	isParam  bool
	oid      uint32 // of the type, below any domain
	typeName string
	category string // as in pg_type
}

const baseTypeSQL = `
	WITH RECURSIVE base(oid) AS (SELECT $1::oid UNION ALL SELECT typbasetype FROM base JOIN pg_type USING (oid) WHERE typtype = 'd')
	SELECT oid, format_type(oid, NULL), typcategory::text FROM base JOIN pg_type USING (oid) WHERE typtype <> 'd'`

func (k *keyCodec[K]) add(ctx context.Context, db session.Borrowed, c keyColumn, itsType uint32) error {
	err := db.QueryRow(ctx, baseTypeSQL, itsType).Scan(&c.oid, &c.typeName, &c.category)
	k.columns = append(k.columns, c)
	return err
}

// check refuses a K whose values would not stand for the same row at all times.
func (k *keyCodec[K]) check(types *pgtype.Map) error {
	if t := reflect.TypeFor[K](); len(k.columns) != 1 && (t.Kind() != reflect.Struct || t.NumField() != len(k.columns)) {
		return fmt.Errorf("a key of %d values needs a struct of as many fields, not %v", len(k.columns), t)
	}
	for i, field := range k.fields(new(K)) {
		c, kind, why := k.columns[i], field.Kind(), ""
		switch {
		case !field.CanSet():
			why = "the field is not exported"
		case kind == reflect.Pointer, kind == reflect.Interface, kind == reflect.Chan:
			why = "== does not compare it by its value"
		case kind == reflect.Float32, kind == reflect.Float64:
			why = "it is inexact; use a string"
		case c.category == "A" && !c.isParam, c.category == "C", c.category == "R":
			why = "arrays, rows and ranges cannot be keys"
		case c.category == "D" && kind == reflect.String:
			why = `text such as "today" or "01/02/03" has no fixed meaning; use time.Time`
		default:
			if _, err := c.text(types, field); err != nil {
				why = "pgx cannot send the one as the other"
			}
		}
		if why != "" {
			return fmt.Errorf("%v cannot be the key for %s, of type %s: %s", field.Type(), c.label, c.typeName, why)
		}
	}
	return nil
}

// fields returns the part of key for each column. A struct is one value if its
// fields are hidden or several, as those of time.Time and pgtype.UUID are.
func (k *keyCodec[K]) fields(key *K) []reflect.Value {
	v := reflect.ValueOf(key).Elem()
	if v.Kind() != reflect.Struct || len(k.columns) == 1 && (v.NumField() != 1 || !v.Field(0).CanSet()) {
		return []reflect.Value{v}
	}
	fields := make([]reflect.Value, v.NumField())
	for i := range fields {
		fields[i] = v.Field(i)
	}
	return fields
}

// raw reports whether a field holds the bytes of a bytea, not their spelling.
func (c keyColumn) raw(field reflect.Value) bool {
	return c.oid == pgtype.ByteaOID &&
		(field.Kind() == reflect.String || field.Kind() == reflect.Array && field.Type().Elem() == reflect.TypeFor[byte]())
}

// text returns nil for NULL, which no row has as its key.
func (c keyColumn) text(types *pgtype.Map, field reflect.Value) (*string, error) {
	value := field.Interface()
	switch {
	case c.raw(field) && field.Kind() == reflect.String:
		value = []byte(field.String())
	case c.raw(field):
		value = field.Bytes()
	case field.Kind() == reflect.String && field.NumMethod() == 0:
		value = field.String()
	}
	text, err := types.Encode(c.oid, pgtype.TextFormatCode, value, []byte{})
	switch {
	case err != nil: // It would quote the key.
		return nil, fmt.Errorf("%w %s, of type %s", errUnsendable, c.label, c.typeName)
	case text == nil:
		return nil, nil
	}
	return new(string(text)), nil
}

func (k *keyCodec[K]) texts(types *pgtype.Map, key K) (texts []*string, err error) {
	texts = make([]*string, len(k.columns))
	for i, field := range k.fields(&key) {
		if texts[i], err = k.columns[i].text(types, field); err != nil {
			return nil, err
		}
	}
	return texts, nil
}

// arrays returns a statement's arguments: for each column, the values of all the keys.
func (k *keyCodec[K]) arrays(types *pgtype.Map, keys []K) ([]any, error) {
	columns := make([][]*string, len(k.columns))
	for _, key := range keys {
		texts, err := k.texts(types, key)
		if err != nil {
			return nil, err
		}
		for i, text := range texts {
			columns[i] = append(columns[i], text)
		}
	}
	args := make([]any, len(columns))
	for i, column := range columns {
		array, err := types.Encode(pgtype.TextArrayOID, pgtype.TextFormatCode, append([]*string{}, column...), nil)
		if err != nil {
			return nil, err
		}
		args[i] = string(array)
	}
	return args, nil
}

func (k *keyCodec[K]) scan(row pgx.CollectableRow) (key K, err error) {
	fields := k.fields(&key)
	dest, raw := make([]any, len(fields)), make([][]byte, len(fields))
	for i, field := range fields {
		if dest[i] = field.Addr().Interface(); k.columns[i].raw(field) {
			dest[i] = &raw[i]
		}
	}
	if err := row.Scan(dest...); err != nil {
		return key, fmt.Errorf("read a key: %w", err)
	}
	for i, field := range fields {
		switch {
		case raw[i] == nil:
		case field.Kind() == reflect.String:
			field.SetString(string(raw[i]))
		case copy(field.Bytes(), raw[i]) != len(raw[i]) || field.Len() != len(raw[i]):
			return key, fmt.Errorf("read a key: %s has %d bytes, and %v holds %d", k.columns[i].label, len(raw[i]), field.Type(), field.Len())
		}
	}
	return key, nil
}
