package analysis

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"
)

// MaxReach bounds the keys of one use, and the rows that give keys to others. Beyond it,
// an entry depends on the whole table.
const MaxReach = 500

// report fills in the uses, and the statement that finds what the narrowed ones reach. That
// ignores every filter but the chosen equalities. Each of its rows has the index of a use, and:
//
//   - the hash of one of its keys, as the table's watch logs it, for up to MaxReach + 1 keys; or
//   - NULL, if it has more than MaxReach rows, so that the uses which follow it may lack keys.
func (a *analyser) report(r *Result) {
	uses := a.narrow()
	passed := map[*use]map[int]bool{} // the columns that give keys to other uses
	for _, u := range uses {
		for _, e := range u.narrowed {
			if from := e.operand.from; from.use != nil {
				if passed[from.use] == nil {
					passed[from.use] = map[int]bool{}
				}
				passed[from.use][from.number] = true
			}
		}
	}

	ctes, selects := []string{a.preamble}, []string(nil)
	for i, u := range uses {
		r.Uses = append(r.Uses, u.describe())
		if u.narrowed == nil {
			continue
		}
		keysSQL, names := u.keysSQL(r.Uses[i].Sources)
		ctes = append(ctes, fmt.Sprintf("keys%d(%s) AS (%s LIMIT %d)", i, names, keysSQL, MaxReach+1))
		selects = append(selects, fmt.Sprintf("SELECT %d, pg_catalog.hash_record_extended(ROW(%s), 0) FROM keys%[1]d", i, names))
		if passed[u] != nil {
			ctes = append(ctes, fmt.Sprintf("rows%d AS (%s LIMIT %d)", i, u.rowsSQL(slices.Sorted(maps.Keys(passed[u]))), MaxReach+1))
			selects = append(selects, fmt.Sprintf("SELECT %d, NULL FROM rows%[1]d HAVING pg_catalog.count(*) > %d", i, MaxReach))
		}
	}
	if selects != nil {
		r.Reach = strings.Join(ctes, ",\n") + "\n" + strings.Join(selects, "\nUNION ALL ")
	}
}

func (u *use) describe() Use {
	d := Use{Table: u.table.oid, Name: u.table.name, Reads: []string{}}
	for _, number := range slices.Sorted(maps.Keys(u.reads)) {
		name := u.table.columns[number].Name
		if number == 0 || strings.ContainsAny(name, "{}") { // A template cannot name such a column.
			d.Reads = nil
			break
		}
		d.Reads = append(d.Reads, name)
	}
	for _, e := range u.narrowed {
		d.Keys = append(d.Keys, e.column().Name)
		if source := e.operand.from.use; source != nil && !slices.Contains(d.Sources, source.index) {
			d.Sources = append(d.Sources, source.index)
		}
		d.Unbounded = d.Unbounded || e.operand.breadth() > 0
	}
	return d
}

// keysSQL selects the values that the use's key columns must have, and names them.
func (u *use) keysSQL(sources []int) (sql, names string) {
	var values, columns, from []string
	for _, source := range sources {
		from = append(from, fmt.Sprint("rows", source))
	}
	for i, e := range u.narrowed {
		value := e.operand.sql
		switch source := e.operand.from; {
		case source.use != nil:
			value = fmt.Sprintf("rows%d.c%d", source.use.index, source.number)
		case e.operand.isArray:
			from, value = append(from, fmt.Sprintf("pg_catalog.unnest(%s) e%d", value, i)), fmt.Sprint("e", i)
		}
		values, columns = append(values, value+e.collate), append(columns, fmt.Sprint("k", i))
	}
	if sql = strings.Join(values, ", "); from != nil {
		sql = "DISTINCT " + sql + " FROM " + strings.Join(from, ", ")
	}
	return "SELECT " + sql, strings.Join(columns, ", ")
}

// rowsSQL selects some columns of the rows that have those keys.
func (u *use) rowsSQL(numbers []int) string {
	name := func(number int) string { return "t." + pgx.Identifier{u.table.columns[number].Name}.Sanitize() }
	var columns, conditions []string
	for _, number := range numbers {
		columns = append(columns, fmt.Sprintf("%s AS c%d", name(number), number))
	}
	for i, e := range u.narrowed {
		left, right := name(e.number), fmt.Sprint("k.k", i)
		if !e.columnIsLeft {
			left, right = right, left
		}
		conditions = append(conditions, left+" "+e.operator+" "+right)
	}
	return fmt.Sprintf("SELECT %s FROM keys%d k JOIN %s t ON %s", strings.Join(columns, ", "), u.index, u.table.name, strings.Join(conditions, " AND "))
}
