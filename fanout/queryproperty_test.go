package fanout_test

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/lockstep-cache/lockstep/fanout"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/program"
)

var (
	querySeeds = flag.Int("queries", 25, "how many random queries to try")
	onlyRule   = flag.Int("rule", 0, "the one rule of narrowing to test")
	leaveOut   = flag.Bool("flaws", false, "make each rule of narrowing wrong, and check that a cache then goes stale")
)

type pair struct {
	Number int
	Text   string
}

var pairs = []pair{{0, "x"}, {1, "x"}, {1, "X"}, {2, "y"}}

const staleQuery = "the cache is not the query"

func newQuerySite(t *testing.T) *site {
	s := newSite(t)
	s.change(`CREATE EXTENSION citext; CREATE DOMAIN small AS int;
		CREATE COLLATION loose (provider = icu, locale = 'und-u-ks-level1', deterministic = false)`)
	return s
}

// run gives the query's rows for a key, or reports false if Postgres refuses it.
func (s *site) run(sql string, key pair) ([]string, bool) {
	rows, _ := s.pool.Query(s.Context(), sql, pgx.QueryExecModeDescribeExec, key.Number, key.Text)
	texts, err := pgx.CollectRows(rows, pgx.RowTo[string])
	return slices.Sorted(slices.Values(texts)), err == nil
}

// follow compares a cache of a query with the database after each write. It returns how many reads were hits.
func (s *site) follow(what, sql string, writes []string) uint64 {
	s.Helper()
	c, err := fanout.CacheQuery(s.Context(), s.node, fanout.Query[pair, string]{SQL: sql, Scan: pgx.RowTo[string], Settings: lasting})
	if err != nil {
		s.Fatalf("%s: %s: %v", what, sql, err)
	}
	defer c.Close()
	for i, write := range append([]string{"SELECT"}, writes...) {
		s.attempt(s.pool, write, "")
		must.OK(s, s.node.Confirm(s.Context()))
		for _, key := range pairs {
			want, ok := s.run(sql, key)
			got, err := c.Get(s.Context(), key)
			if ok != (err == nil) || ok && !slices.Equal(slices.Sorted(slices.Values(got)), want) {
				s.Fatalf("%s: %s.\n%s\ndepends on %s.\nAfter %q it has %q and the error %v for %v, and the database %q",
					what, staleQuery, sql, c.DependsOn(), writes[:i], got, err, key, want)
			}
		}
	}
	return c.Stats().Hits
}

func TestCacheIsTheQueryAfterEveryConfirmation(t *testing.T) {
	program.Long(t)
	s := newQuerySite(t)
	var ran, hits uint64
	for seed := range uint64(*querySeeds) {
		g := &generator{Rand: rand.New(rand.NewPCG(seed, 0))}
		s.change(g.schema())
		sql := g.query()
		if _, ok := s.run(sql, pairs[0]); !ok { // as when collations clash
			continue
		}
		writes := make([]string, 16)
		for i := range writes {
			writes[i] = g.write()
		}
		ran++
		hits += s.follow(fmt.Sprint("seed ", seed), sql, writes)
	}
	t.Logf("%d queries, and %d hits in %d reads", ran, hits, ran*17*uint64(len(pairs)))
	if ran < uint64(*querySeeds)/2 || hits < ran*17 {
		t.Error("too few queries ran, or too few reads were hits, to show anything")
	}
}

// Each rule has a query and a write that need it, and the change to the source that makes it wrong.
// The tables start with a(1, 1, x), b(1, 1, x) and b(2, 2, X), whose s is a citext, and c(1, 1, X), whose s ignores case.
var narrowingRules = []struct{ name, sql, write, file, right, wrong string }{
	{"OR narrows nothing", `SELECT s FROM a WHERE k = $1 OR n = $1`, `INSERT INTO a VALUES (7, 1, 'new')`,
		"narrow.go", `text() != "and"`, `text() == "not"`},
	{"a left join keeps its left side", `SELECT a.s FROM a LEFT JOIN b ON a.k = $1`, `INSERT INTO a VALUES (7, 7, 'new')`,
		"narrow.go", `rangesBelow(tree.get("rarg"))`, `rangesBelow(tree)`},
	{"a right join keeps its right side", `SELECT a.s FROM b RIGHT JOIN a ON a.k = $1`, `INSERT INTO a VALUES (7, 7, 'new')`,
		"narrow.go", `rangesBelow(tree.get("larg"))`, `rangesBelow(tree)`},
	{"a full join keeps both", `SELECT ROW(a.s)::text FROM a FULL JOIN b ON a.n = b.n AND a.k = $1`, `INSERT INTO a VALUES (7, 7, 'new')`,
		"narrow.go", `kind == innerJoin:`, `kind == innerJoin || kind == 2:`},
	{"no filter passes a LIMIT", `SELECT s FROM (SELECT * FROM a ORDER BY k LIMIT 1) first WHERE k = $1`, `INSERT INTO a VALUES (-7, 7, 'new')`,
		"narrow.go", `toFilter && !s.passesRows()`, `false`},
	{"no filter passes a window", `SELECT n::text FROM (SELECT k, count(*) OVER () AS n FROM a) counted WHERE k = $1`, `INSERT INTO a VALUES (7, 7, 'new')`,
		"walk.go", ` && !s.query.flag("hasWindowFuncs")`, ``},
	{"a union has the values of both arms", `SELECT c.n::text FROM (SELECT k FROM a WHERE n = $1 UNION SELECT k FROM b) u JOIN c USING (k)`, `INSERT INTO c VALUES (2, 7)`,
		"narrow.go", `s.query.get("setOperations") != nil || `, ``},
	{"no filter reaches out of a subquery", `SELECT a.s FROM a LEFT JOIN LATERAL (SELECT a.k) l ON l.k = $1`, `INSERT INTO a VALUES (7, 7, 'new')`,
		"narrow.go", ` || toFilter && v.int("varlevelsup") != 0`, ``},
	{"only an equality narrows", `SELECT s FROM a WHERE k >= $1`, `INSERT INTO a VALUES (7, 7, 'new')`,
		"narrow.go", `if hashable {`, `if true {`},
	{"a column must hash as it is compared", `SELECT n::text FROM b WHERE s::text = $2`, `UPDATE b SET n = 7 WHERE k = 2`,
		"catalog.go", `oid = 'varchar'::regtype`, `oid = 'varchar'::regtype OR typname = 'citext'`},
	{"and by the same collation", `SELECT a.n::text FROM a, c WHERE c.k = $1 AND a.s = c.s`, `UPDATE a SET n = 7`,
		"catalog.go", `(attcollation = $5 OR`, `(true OR attcollation = $5 OR`},
	{"a key takes its column's collation", `SELECT n::text FROM c WHERE s = $2`, `UPDATE c SET n = 7`,
		"reach.go", `value+e.collate`, `value`},
	{"ALL is not ANY", `SELECT s FROM a WHERE k = ALL (SELECT n FROM b WHERE k = $1)`, `INSERT INTO a VALUES (7, 7, 'new')`,
		"narrow.go", `== anySublink:`, `> existsSublink:`},
	{"nor is it of an array", `SELECT s FROM a WHERE k = ALL (array_remove(ARRAY[$1::int], 1))`, `INSERT INTO a VALUES (7, 7, 'new')`,
		"narrow.go", ` && condition.flag("useOr")`, ``},
	{"a column that only orders is read", `SELECT s FROM (SELECT s::text FROM b ORDER BY n LIMIT 1) first`, `UPDATE b SET n = -n`,
		"walk.go", `!s.passesRows() || target.int("ressortgroupref") != 0`, `false`},
	{"too many rows make the next use whole", `SELECT b.s::text FROM many JOIN b ON b.k = many.n WHERE many.k = $1`, `INSERT INTO b VALUES (1600, 7, 'new')`,
		"../source/query.go", `overflowed[source] || tooMany[source]`, `false`},
	{"and so do too many keys", `SELECT s FROM a WHERE k = ANY (up_to($1 + 50000))`, `INSERT INTO a VALUES (49999, 7, 'new')`,
		"../source/query.go", `len(keys[i]) > analysis.MaxReach || `, `len(keys[i]) > 2*analysis.MaxReach || `},
}

func TestRulesOfNarrowing(t *testing.T) {
	s := newQuerySite(t)
	s.change(`CREATE FUNCTION up_to(int) RETURNS int[] IMMUTABLE RETURN ARRAY(SELECT generate_series(1, $1))`)
	for i, rule := range narrowingRules {
		if *onlyRule != 0 && *onlyRule != i+1 {
			continue
		}
		s.change(`DROP TABLE IF EXISTS a, b, c, many; DELETE FROM lockstep.watched;
			CREATE TABLE a (k int, n int, s text); CREATE TABLE b (k int, n int, s citext); CREATE TABLE c (k int, n int, s text COLLATE loose);
			INSERT INTO a VALUES (1, 1, 'x'); INSERT INTO b VALUES (1, 1, 'x'), (2, 2, 'X'); INSERT INTO c VALUES (1, 1, 'X');
			CREATE TABLE many AS SELECT 1 AS k, greatest(n, 1200) AS n FROM generate_series(1001, 1600) n`)
		s.follow(fmt.Sprint("rule ", i+1), `WITH given AS (SELECT $1::int, $2::text) `+rule.sql, []string{rule.write})
	}
}

func TestEachRuleOfNarrowingIsNeeded(t *testing.T) {
	for i, rule := range narrowingRules {
		t.Run(rule.name, func(t *testing.T) {
			overlay := program.Overlay(t, "internal/analysis/"+rule.file, rule.right, rule.wrong)
			if !*leaveOut {
				t.Skip("the rule is there to be made wrong; make model does that")
			}
			output, _ := exec.Command("go", "test", "-count=1", "-vet=off", "-overlay", overlay, "-run", "^TestRulesOfNarrowing$", fmt.Sprint("-rule=", i+1)).CombinedOutput()
			if !strings.Contains(string(output), fmt.Sprintf("rule %d: %s", i+1, staleQuery)) {
				t.Errorf("with the rule wrong, the test says:\n%s", output)
			}
		})
	}
}
