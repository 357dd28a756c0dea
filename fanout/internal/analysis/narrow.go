package analysis

import (
	"maps"
	"slices"
	"strings"
)

// An equality says that a row of a use matters only if one of its columns equals an operand.
//
// Once the operand is known, or belongs to a use that is narrowed already, the table can be
// replaced by the rows that it reaches, and the result stays the same in every database. A write
// that touches no such row, old or new, changes neither those rows nor which are reached.
type equality struct {
	place
	operand      operand
	columnIsLeft bool
	operator     string // as SQL spells it
	collate      string // the column's COLLATE clause, if its type has one
}

// A place is a column of a use.
type place struct {
	use    *use
	number int
}

func (p place) column() column { return p.use.table.columns[p.number] }

const (
	innerJoin, leftJoin, rightJoin = 0, 1, 3
	existsSublink, anySublink      = 0, 2
	queryParam, sublinkParam       = 0, 2
)

// findEqualities looks at the conditions of a join tree. WHERE and an inner join's ON narrow
// all beneath them. An outer join's ON narrows only a side whose rows it may drop.
func (s *scope) findEqualities(tree *node) {
	var narrowable []int
	switch kind := tree.int("jointype"); {
	case tree.is("RANGETBLREF"):
		return
	case kind == innerJoin: // and FROM, which has no kind
		narrowable = rangesBelow(tree)
	case kind == leftJoin:
		narrowable = rangesBelow(tree.get("rarg"))
	case kind == rightJoin:
		narrowable = rangesBelow(tree.get("larg"))
	}
	for _, condition := range conjuncts(tree.get("quals")) {
		s.compare(condition, narrowable)
	}
	for _, branch := range branches(tree) {
		s.findEqualities(branch)
	}
}

func conjuncts(condition *node) (all []*node) {
	if !condition.is("BOOLEXPR") || condition.get("boolop").text() != "and" {
		return []*node{condition}
	}
	for _, part := range condition.get("args").list() {
		all = append(all, conjuncts(part)...)
	}
	return all
}

func (s *scope) compare(condition *node, narrowable []int) {
	left, right := condition.get("args").item(0), condition.get("args").item(1)
	switch {
	case condition.is("OPEXPR"):
		s.note(condition, s.narrowed(left, narrowable), s.operand(right), true)
		s.note(condition, s.narrowed(right, narrowable), s.operand(left), false)
	case condition.is("SCALARARRAYOPEXPR") && condition.flag("useOr"):
		s.note(condition, s.narrowed(left, narrowable), s.elements(right), true)
	case condition.is("SUBLINK") && condition.int("subLinkType") == anySublink:
		// x IN (SELECT y …) is a join, and either side can narrow the other.
		inner := s.sublinks[condition]
		for _, test := range conjuncts(condition.get("testexpr")) {
			left, right := test.get("args").item(0), uncast(test.get("args").item(1))
			if test.is("OPEXPR") && right.is("PARAM") && right.int("paramkind") == sublinkParam {
				s.note(test, s.narrowed(left, narrowable), operand{from: inner.output(right.int("paramid"), false)}, true)
				s.note(test, inner.output(right.int("paramid"), true), s.operand(left), false)
			}
		}
	}
}

func (s *scope) note(comparison *node, column place, o operand, columnIsLeft bool) {
	if column.use == nil || !o.usable() || strings.ContainsAny(column.column().Name, "{}") {
		return
	}
	e := &equality{place: column, operand: o, columnIsLeft: columnIsLeft}
	left, right := column.column().Type, o.typeOID()
	if !columnIsLeft {
		left, right = right, left
	}
	var hashable bool
	s.scan(hashableSQL, []any{comparison.oid("opno"), left, right, o.isArray, comparison.oid("inputcollid"), column.use.table.oid, column.number},
		&e.operator, &e.collate, &hashable)
	if hashable {
		s.equalities = append(s.equalities, e)
	}
}

// uncast takes off the casts that change no byte. hashableSQL sees through them.
func uncast(expression *node) *node {
	for expression.is("RELABELTYPE") {
		expression = expression.get("arg")
	}
	return expression
}

// narrowed returns the column that an expression is, if it belongs to one of those ranges of this scope.
func (s *scope) narrowed(expression *node, ranges []int) place {
	if !slices.Contains(ranges, uncast(expression).int("varno")) {
		return place{}
	}
	return s.resolve(expression, true)
}

// resolve returns the column of a table that an expression is, or else the zero place. A filter
// on that column must not pass through a LIMIT or the like, nor reach out to an enclosing query.
// As a source of values, it may do both.
func (s *scope) resolve(expression *node, toFilter bool) place {
	v := uncast(expression)
	if !v.is("VAR") || v.int("varattno") < 1 || toFilter && v.int("varlevelsup") != 0 {
		return place{}
	}
	owner, index, number := s.above(v.int("varlevelsup")), v.int("varno"), v.int("varattno")
	if inner := owner.subqueries[index]; inner != nil {
		return inner.output(number, toFilter)
	}
	return place{owner.uses[index], number}
}

func (s *scope) output(number int, toFilter bool) place {
	if s.query.get("setOperations") != nil || toFilter && !s.passesRows() {
		return place{}
	}
	return s.resolve(s.target(number).get("expr"), toFilter)
}

// How well some equalities narrow a use.
const (
	byNothing = iota
	byConstants
	byValues
	byUniqueKey
)

// options returns the equalities by which a use can be narrowed now, one for each column.
// If those make a unique key, the others would add nothing.
func (a *analyser) options(u *use) (chosen []*equality, quality int) {
	byColumn := map[int]*equality{}
	for _, e := range a.equalities {
		if known := byColumn[e.number]; e.use == u && e.operand.ready() && (known == nil || e.operand.breadth() < known.operand.breadth()) {
			byColumn[e.number] = e
		}
	}
	columns := slices.Sorted(maps.Keys(byColumn))
	for _, key := range u.table.unique {
		if !slices.ContainsFunc(key, func(number int) bool { return byColumn[number] == nil }) {
			columns, quality = slices.Compact(slices.Sorted(slices.Values(key))), byUniqueKey
			break
		}
	}
	for _, number := range columns {
		chosen, quality = append(chosen, byColumn[number]), max(quality, byConstants)
		if !byColumn[number].operand.isConstant {
			quality = max(quality, byValues)
		}
	}
	return chosen, quality
}

// narrow returns the uses with the narrowed ones first, in an order in which each follows its sources.
func (a *analyser) narrow() (ordered []*use) {
	rest := slices.Clone(a.uses)
	for {
		var best []*equality
		bestQuality := byNothing
		for _, u := range rest {
			if chosen, quality := a.options(u); quality > bestQuality {
				best, bestQuality = chosen, quality
			}
		}
		if best == nil {
			return append(ordered, rest...)
		}
		next := best[0].use
		next.narrowed, next.index = best, len(ordered)
		ordered, rest = append(ordered, next), slices.DeleteFunc(rest, func(u *use) bool { return u == next })
	}
}
