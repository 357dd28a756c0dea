package fanout_test

import (
	"fmt"
	"math/rand/v2"
	"strings"
)

// A generator makes schemas, queries and writes from a seed. Every table and subquery has
// the columns k and n, which are numbers, and s, which is text. No query reads the column unread.
type generator struct {
	*rand.Rand
	aliases int
}

func (g *generator) pick(choices ...string) string { return choices[g.IntN(len(choices))] }
func (g *generator) table() string                 { return g.pick("a", "b", "c") }
func (g *generator) number() string                { return g.pick("0", "1", "1", "2", "NULL") }
func (g *generator) text() string                  { return g.pick("'x'", "'X'", "'y'", "NULL") }

func (g *generator) row() string {
	return fmt.Sprintf("(%s, %s, %s)", g.number(), g.number(), g.text())
}

func (g *generator) schema() string {
	sql := `DROP TABLE IF EXISTS a, b, c CASCADE; DELETE FROM lockstep.watched;`
	for _, table := range []string{"a", "b", "c"} {
		number := func() string { return g.pick("int", "int", "smallint", "bigint", "numeric", "small") }
		sql += fmt.Sprintf("CREATE TABLE %s (k %s, n %s, s %s, unread int)", table, number(), number(),
			g.pick("text", "text", "varchar(3)", "citext", "text COLLATE loose", `text COLLATE "C"`, "char(2)"))
		if g.IntN(4) == 0 {
			sql += fmt.Sprintf(` PARTITION BY LIST (n); CREATE TABLE %[1]s1 PARTITION OF %[1]s FOR VALUES IN (1); CREATE TABLE %[1]s2 PARTITION OF %[1]s DEFAULT`, table)
		} else if g.IntN(4) == 0 {
			sql += "; CREATE UNIQUE INDEX ON " + table + g.pick(" (k)", " (k, s)")
		}
		sql += fmt.Sprintf("; INSERT INTO %s VALUES %s, %s, %s, %s ON CONFLICT DO NOTHING;", table, g.row(), g.row(), g.row(), g.row())
	}
	return sql + g.view()
}

func (g *generator) view() string {
	return `CREATE OR REPLACE VIEW v AS SELECT k::int, n::bigint, s::text COLLATE "default" FROM ` + g.table() + g.pick("", "", " WHERE n = 1", " ORDER BY 1, 2, s::text COLLATE \"C\" LIMIT 2")
}

func (g *generator) write() string {
	table, some := g.table(), g.pick("k = ", "n = ")+g.number()
	switch g.IntN(12) {
	case 0, 1, 2:
		return "INSERT INTO " + table + " VALUES " + g.row()
	case 3, 4:
		return "DELETE FROM " + table + " WHERE " + g.pick(some, "k IS NULL", "n IS NULL")
	case 5, 6, 7, 8:
		return fmt.Sprintf("UPDATE %s SET %s = %s WHERE %s", table, g.pick("k", "n"), g.number(), some)
	case 9, 10:
		return fmt.Sprintf("UPDATE %s SET s = %s, unread = %s WHERE %s", table, g.text(), g.number(), some)
	}
	return g.pick(g.view(), "UPDATE "+table+" SET k = n, n = k")
}

// query has the parameters $1, a number, and $2, a text. It returns one column of text.
func (g *generator) query() string {
	from, aliases := g.from(2, nil)
	var columns []string
	for _, alias := range aliases {
		columns = append(columns, alias+g.pick(".k", ".n", ".s"))
	}
	if g.IntN(4) == 0 {
		columns = append(columns, "(SELECT count(*) FROM "+g.subquery(1, aliases)+" counted)")
	}
	return fmt.Sprintf("WITH given AS (SELECT $1::int, $2::text), w AS %s SELECT %s FROM %s WHERE %s",
		g.subquery(0, nil), g.pick("ROW("+strings.Join(columns, ", ")+")::text", "ROW("+strings.Join(columns, ", ")+")::text", "count(*)::text"), from, g.conditions(1, aliases, aliases))
}

// from may refer to the aliases of enclosing queries, and returns its own.
func (g *generator) from(depth int, outer []string) (sql string, aliases []string) {
	for i := range 1 + g.IntN(depth+1) {
		g.aliases++
		alias, item, lateral := fmt.Sprint("t", g.aliases), g.table(), false
		switch choice := g.IntN(10); {
		case choice == 0:
			item = "v"
		case choice == 1 && depth == 2:
			item = "w"
		case choice == 2 && depth > 0:
			item, lateral = "LATERAL "+g.subquery(depth-1, append(outer, aliases...)), true
		case choice < 5 && depth > 0:
			item = g.subquery(depth-1, outer)
		}
		visible := append(append([]string{}, outer...), append(aliases, alias)...)
		switch join := g.pick("JOIN", "JOIN", "LEFT JOIN", "LEFT JOIN", "RIGHT JOIN", "FULL JOIN"); {
		case i == 0:
			sql = item + " " + alias
		case lateral && join != "JOIN":
			sql += fmt.Sprintf(" LEFT JOIN %s %s ON %s", item, alias, g.conditions(0, append(aliases, alias), visible))
		default: // A full join needs an equality.
			sql += fmt.Sprintf(" %s %s %s ON %[3]s.%s = %s", join, item, alias, g.pick("k", "n"), g.pick(aliases...)+g.pick(".k", ".n"))
			if g.IntN(2) == 0 {
				sql += " AND " + g.condition(0, append(aliases, alias), visible)
			}
		}
		aliases = append(aliases, alias)
	}
	return sql, aliases
}

func (g *generator) subquery(depth int, outer []string) string {
	from, aliases := g.from(min(depth, 1), outer)
	visible := append(append([]string{}, outer...), aliases...)
	k, n, s := g.pick(aliases...)+".k", g.pick(visible...)+".n", g.pick(aliases...)+".s"
	rest := " FROM " + from + g.pick("", " WHERE "+g.conditions(0, aliases, visible))
	plain, exact := fmt.Sprintf("%s, %s, %s", k, n, s), fmt.Sprintf(`%s, %s, %s::text COLLATE "C" AS s`, k, n, s)
	return "(SELECT " + g.pick(
		plain+rest, plain+rest, plain+rest,
		"DISTINCT "+exact+rest,
		exact+rest+" ORDER BY 2, 1, 3 LIMIT 2",
		exact+rest+" UNION ALL SELECT k, n, s::text FROM "+g.table(),
		fmt.Sprintf("%s, count(*) AS n, 'x'::text AS s%s GROUP BY 1", k, rest),
		fmt.Sprintf("%s, count(*) OVER () AS n, %s%s", k, s, rest),
		fmt.Sprintf("coalesce(%s, 1) AS k, %s, %s%s", k, n, s, rest),
	) + ")"
}

func (g *generator) conditions(depth int, own, visible []string) string {
	all := []string{g.condition(depth, own, visible)}
	for g.IntN(3) == 0 {
		all = append(all, g.condition(depth, own, visible))
	}
	return strings.Join(all, " AND ")
}

func (g *generator) condition(depth int, own, visible []string) string {
	number, other, text := g.pick(own...)+g.pick(".k", ".n"), g.pick(visible...)+g.pick(".k", ".n"), g.pick(own...)+".s"
	if depth > 0 && g.IntN(4) == 0 {
		inner := "(SELECT k FROM " + g.subquery(0, visible) + " inner_query)"
		return g.pick(number+" IN ", number+" IN ", number+" NOT IN ", number+" = ALL ", "EXISTS ", "NOT EXISTS ") + inner
	}
	return g.pick(
		number+" = $1", number+" = $1", "$1 = "+number, number+" = "+other, number+" = "+other, number+" = 1", number+" = abs($1 - 1)",
		text+" = $2", text+" = lower($2)", text+" = 'x'", text+" = $2::citext", text+" = $2 COLLATE loose", text+" = "+g.pick(visible...)+".s",
		number+" IN ($1, 2)", number+" = ALL (ARRAY[$1])", number+" <= $1", number+" IS NULL", number+" IS NOT DISTINCT FROM "+other,
		"("+number+" = $1 OR "+other+" = 2)", "NOT "+number+" = $1",
	)
}
