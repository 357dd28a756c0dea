package analysis

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5/pgtype"
)

// An operand is the other side of an equality: a column, or an expression of parameters and constants.
type operand struct {
	from place

	sql        string // empty for a column
	oid        uint32 // of the type of sql
	isArray    bool   // whose elements are the values
	isConstant bool
}

func (o operand) usable() bool { return o.sql != "" || o.from.use != nil && o.from.column().Readable }

// ready reports whether the values can be known before the query runs.
func (o operand) ready() bool {
	if o.sql != "" {
		return true
	}
	keys := o.from.use.narrowed
	return keys != nil && !slices.ContainsFunc(keys, func(e *equality) bool { return !e.column().Readable })
}

func (o operand) typeOID() uint32 {
	if o.sql == "" {
		return o.from.column().Type
	}
	return o.oid
}

// breadth ranks operands by how many values they are likely to have.
func (o operand) breadth() int {
	switch {
	case o.sql == "":
		return 2
	case o.isArray:
		return 1
	}
	return 0
}

func (s *scope) operand(expression *node) operand {
	if from := s.resolve(expression, false); from.use != nil {
		return operand{from: from}
	}
	return s.spell(expression)
}

func (s *scope) elements(array *node) operand {
	o := s.spell(array)
	o.isArray = true
	return o
}

const defaultCollation = 100

// spell writes an expression of parameters, constants and calls as SQL. For any other it returns the zero operand.
func (s *scope) spell(n *node) operand {
	o := operand{isConstant: true}
	parts := func(items ...*node) (list string, ok bool) {
		var texts []string
		for _, item := range items {
			part := s.spell(item)
			if part.sql == "" {
				return "", false
			}
			texts, o.isConstant = append(texts, part.sql), o.isConstant && part.isConstant
		}
		return strings.Join(texts, ", "), len(texts) > 0
	}
	var ok bool
	switch {
	case n.is("PARAM"):
		o.sql, o.oid, o.isConstant, ok = "$"+n.get("paramid").text(), n.oid("paramtype"), false, n.int("paramkind") == queryParam
	case n.is("CONST"):
		o.sql, ok = decodeConst(n)
		o.oid = n.oid("consttype")
	case n.is("RELABELTYPE"), n.is("ARRAYCOERCEEXPR") && n.get("elemexpr").is("RELABELTYPE"):
		o.sql, ok = parts(n.get("arg"))
		o.oid = n.oid("resulttype")
	case n.is("ARRAY"), n.is("ARRAYEXPR"):
		o.sql, ok = parts(n.get("elements").list()...)
		o.sql, o.oid = "ARRAY["+o.sql+"]", n.oid("array_typeid")
	case n.is("FUNCEXPR") && !n.flag("funcvariadic") && cmp.Or(n.int("inputcollid"), defaultCollation) == defaultCollation:
		if o.sql, ok = parts(n.get("args").list()...); ok {
			var name string
			s.scan(`SELECT format('%s.%I', pronamespace::regnamespace, proname) FROM pg_proc WHERE oid = $1`, []any{n.oid("funcid")}, &name)
			o.sql, o.oid = name+"("+o.sql+")", n.oid("funcresulttype")
		}
	}
	if !ok {
		return operand{}
	}
	o.sql = "(" + o.sql + ")::" + s.typeName(o.oid)
	return o
}

// decodeConst spells a constant of one of the usual types of keys. The tree has its bytes
// as they lie in the server's memory, as in "4 [ 1 0 0 0 0 0 0 0 ]".
func decodeConst(n *node) (sql string, ok bool) {
	var datum []byte
	if value := n.field("constvalue"); value != nil {
		for _, word := range value.rest {
			if b, err := strconv.Atoi(word); err == nil {
				datum = append(datum, byte(b))
			}
		}
	}
	if len(datum) < 4 {
		return "", false
	}
	word := binary.LittleEndian.Uint32(datum)
	switch n.oid("consttype") {
	case pgtype.BoolOID:
		return strconv.FormatBool(word != 0), true
	case pgtype.Int2OID, pgtype.Int4OID:
		return fmt.Sprint(int32(word)), true
	case pgtype.Int8OID:
		if len(datum) == 8 {
			return fmt.Sprint(int64(binary.LittleEndian.Uint64(datum))), true
		}
	case pgtype.UUIDOID:
		return fmt.Sprintf("'%x'", datum), len(datum) == 16
	case pgtype.TextOID, pgtype.VarcharOID:
		return fmt.Sprintf("pg_catalog.convert_from(pg_catalog.decode('%x', 'hex'), pg_catalog.getdatabaseencoding())", datum[4:]), word == uint32(len(datum))<<2
	}
	return "", false
}
