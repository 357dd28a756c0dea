package fanout_test

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"
	"pgregory.net/rapid"

	"github.com/lockstep-cache/lockstep/cache"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
	"github.com/lockstep-cache/lockstep/internal/testkit/program"
)

// The tables of a layout are a, b, c and d, of which some stand below others.
var layouts = map[string]string{
	"apart": `CREATE TABLE a (LIKE model); CREATE TABLE b (LIKE model); CREATE TABLE c (LIKE model); CREATE TABLE d (LIKE model)`,
	"inheritance": `CREATE TABLE a (LIKE model); CREATE TABLE b () INHERITS (a); CREATE TABLE c () INHERITS (b);
		CREATE TABLE d (LIKE model)`,
	"partitions": `CREATE TABLE a (LIKE model) PARTITION BY LIST (state); CREATE TABLE d PARTITION OF a FOR VALUES IN (1);
		CREATE TABLE b PARTITION OF a FOR VALUES IN (0) PARTITION BY RANGE (k); CREATE TABLE c PARTITION OF b DEFAULT`,
}

// In a statement, ONE and OTHER are tables, KEY and NEXT keys, and STATE is 0 or 1.
// Those that Postgres refuses in the layout of the moment change nothing.
var statements = []string{
	`INSERT INTO ONE (k, state, value) VALUES (KEY, STATE, VALUE)`,
	`INSERT INTO ONE (k, state, value) SELECT k, STATE, VALUE FROM generate_series(0, KEY) k`,
	`COPY ONE (k, state, value) FROM STDIN`,
	`UPDATE ONE SET value = VALUE WHERE k = KEY`,
	`UPDATE ONE SET k = NEXT, value = VALUE WHERE k = KEY`,
	`UPDATE ONE SET state = 1 - state, value = VALUE`,
	`DELETE FROM ONE WHERE k <= KEY`,
	`WITH moved AS (DELETE FROM ONE WHERE k = KEY RETURNING state) INSERT INTO OTHER (k, state, value) SELECT NEXT, state, VALUE FROM moved`,
	`MERGE INTO ONE t USING (VALUES (KEY)) s(k) ON t.k = s.k WHEN MATCHED THEN UPDATE SET state = 1 - state, value = VALUE
		WHEN NOT MATCHED THEN INSERT (k, state, value) VALUES (KEY, STATE, VALUE)`,
	`TRUNCATE ONE`,
	`ALTER TABLE ONE ALTER value TYPE text USING VALUE`,
	`ALTER TABLE ONE DROP value, ADD value text DEFAULT VALUE`,
	`ALTER TABLE ONE INHERIT OTHER`,
	`ALTER TABLE ONE NO INHERIT OTHER`,
	`ALTER TABLE ONE DETACH PARTITION OTHER`,
	`ALTER TABLE ONE ATTACH PARTITION OTHER DEFAULT`,
	`DROP TABLE ONE; CREATE TABLE ONE PARTITION OF OTHER DEFAULT`,
	`DROP TABLE ONE; CREATE TABLE ONE () INHERITS (OTHER)`,
	`DROP TABLE ONE; CREATE TABLE ONE (LIKE model)`,
	`ALTER TABLE ONE RENAME TO spare; ALTER TABLE OTHER RENAME TO ONE; ALTER TABLE spare RENAME TO OTHER`,
	`ALTER TABLE ONE ALTER value TYPE word USING 'first'`,
	`ALTER TYPE word RENAME VALUE 'first' TO 'spare'; ALTER TYPE word RENAME VALUE 'second' TO 'first'; ALTER TYPE word RENAME VALUE 'spare' TO 'second'`,
	`ALTER TABLE ONE ALTER k TYPE small`,
	`ALTER TABLE ONE ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY`,
	`ALTER TABLE ONE NO FORCE ROW LEVEL SECURITY`,
	`CREATE POLICY p ON ONE USING (k = KEY)`,
	`ALTER TABLE ONE DISABLE TRIGGER USER`,
	`ALTER TABLE ONE ENABLE TRIGGER USER`,
}

// writes is how many of the statements, from the first, a subscription would pass on.
const writes = 10

// A way runs a statement, and reports whether Postgres took it.
type way func(s *site, sql, input string, between func()) bool

var ways = map[string]way{
	"plainly": func(s *site, sql, input string, _ func()) bool { return s.attempt(s.pool, sql, input) },
	"as a replica": func(s *site, sql, input string, _ func()) bool {
		return s.attempt(s.replicating, sql, input)
	},
	"in two phases": func(s *site, sql, input string, _ func()) bool {
		if !s.attempt(s.pool, `BEGIN; `+sql+`; PREPARE TRANSACTION 'p'`, input) {
			return false
		}
		pgtest.Exec(s, s.pool, `COMMIT PREPARED 'p'`)
		return true
	},
	// A swap undoes itself. The cache may be read in between.
	"twice": func(s *site, sql, input string, between func()) bool {
		ran := s.attempt(s.pool, sql, input)
		between()
		return s.attempt(s.pool, sql, input) || ran
	},
}

// drawStatement returns one of the first n statements, that statement filled in, and input for it.
func drawStatement(t *rapid.T, n int, tables *rapid.Generator[string], watched string, step int) (statement, sql, input string) {
	statement = statements[rapid.Uint().Draw(t, "statement")*2654435761%uint(n)] // Rapid favours the first few.
	key, state := fmt.Sprint(rapid.SampledFrom(keys).Draw(t, "key")), fmt.Sprint(rapid.IntRange(0, 1).Draw(t, "state"))
	return statement, strings.NewReplacer(
		"ONE", rapid.OneOf(rapid.Just(watched), tables).Draw(t, "one"), "OTHER", tables.Draw(t, "other"), "KEY", key, "STATE", state,
		"NEXT", fmt.Sprint(rapid.SampledFrom(keys).Draw(t, "next")), "VALUES", "VALUES", "VALUE '", "VALUE '", "VALUE", fmt.Sprintf("'v%d'", step),
	).Replace(statement), key + "\t" + state + "\tcopied\n"
}

var keys = []int{0, 1, 2, 3}

func (s *site) wantTable(t *rapid.T, c *cache.Cache[int, string], table string) {
	for _, key := range keys {
		if got, want := read(s, c, key), s.stored(table, key); got != want {
			t.Fatalf("the cache of %s has %q for %d, and the table %q", table, got, key, want)
		}
	}
}

// Whatever is done to whichever table, after a confirmation the cache is the table.
func TestCacheIsTheTableAfterEveryConfirmation(t *testing.T) {
	program.Long(t)
	t.Parallel()
	s := siteAt(t, pgtest.Start(t, pgtest.Setting("max_prepared_transactions", "1")).Database(t))
	writer, owner := s.start(), s.pool.Config().ConnConfig.User
	s.replicating = pgtest.Pool(t, pgtest.Superuser(t, s.url)+"&session_replication_role=replica&role="+owner)
	s.change(`CREATE TABLE model (k int, state int, value text); CREATE TYPE word AS ENUM ('first', 'second');
		CREATE DOMAIN small AS int; ALTER DOMAIN small ADD CHECK (VALUE < 4)`)
	tables := rapid.SampledFrom([]string{"a", "b", "c", "d"})
	ran := map[string]int{}

	rapid.Check(t, func(t *rapid.T) {
		pgtest.Exec(s, s.pool, `DROP TABLE IF EXISTS a, b, c, d CASCADE; DELETE FROM lockstep.watched;`+
			layouts[rapid.SampledFrom(slices.Sorted(maps.Keys(layouts))).Draw(t, "layout")])
		watched := tables.Draw(t, "watched")
		c := declare(s, values[int](watched, "k"))
		defer c.Close()

		for step := range 8 {
			statement, sql, input := drawStatement(t, len(statements), tables, watched, step)
			how := rapid.SampledFrom(slices.Sorted(maps.Keys(ways))).Draw(t, "way")
			for range rapid.SampledFrom([]int{4, 0}).Draw(t, "confirmations") { // after which a node no longer searches the catalog
				must.OK(s, writer.Confirm(s.Context()))
			}
			if ways[how](s, sql, input, func() { c.InvalidateAll(); read(s, c, 0) }) {
				t.Log(how, sql)
				ran[statement]++
			}
			must.OK(s, writer.Confirm(s.Context()))
			s.wantTable(t, c, watched)
		}
	})
	if len(ran) < len(statements)*2/3 && !t.Failed() {
		t.Errorf("only %d of %d statements ever ran", len(ran), len(statements))
	}
}

// The same for writes that arrive by a subscription.
func TestCacheIsTheSubscribedTableAfterEveryConfirmation(t *testing.T) {
	program.Long(t)
	t.Parallel()
	server := pgtest.Start(t, pgtest.Setting("wal_level", "logical"))
	s, publisher := siteAt(t, server.Database(t)), server.Database(t)
	source := pgtest.Pool(t, publisher)
	const schema = `CREATE TABLE model (k int, state int, value text); CREATE TABLE progress (step int);
		CREATE TABLE a (LIKE model) PARTITION BY LIST (state); CREATE TABLE b PARTITION OF a FOR VALUES IN (0);
		CREATE TABLE c PARTITION OF a FOR VALUES IN (1); CREATE TABLE d (LIKE model);
		ALTER TABLE b REPLICA IDENTITY FULL; ALTER TABLE c REPLICA IDENTITY FULL; ALTER TABLE d REPLICA IDENTITY FULL`
	s.change(schema)
	pgtest.Exec(t, source, schema)
	server.Subscribe(t, s.url, publisher)
	caches := map[string]*cache.Cache[int, string]{}
	for _, table := range []string{"a", "b", "d"} {
		caches[table] = declare(s, values[int](table, "k"))
	}

	step, tables := 0, rapid.SampledFrom([]string{"a", "b", "c", "d"})
	rapid.Check(t, func(t *rapid.T) {
		step++
		_, sql, input := drawStatement(t, writes, tables, "d", step)
		s.attempt(source, sql, input)
		pgtest.Exec(s, source, `INSERT INTO progress VALUES ($1)`, step)
		pgtest.Until(s, s.pool, `max(step) = $1 FROM progress`, step)
		must.OK(s, s.node.Confirm(s.Context()))
		for table, c := range caches {
			s.wantTable(t, c, table)
		}
	})
}

// attempt reports whether Postgres ran a statement. A COPY gets input.
func (s *site) attempt(pool *pgxpool.Pool, sql, input string) bool {
	conn, err := pool.Acquire(s.Context())
	must.OK(s, err)
	defer conn.Release()
	if strings.Contains(sql, "COPY") {
		_, err = conn.Conn().PgConn().CopyFrom(s.Context(), strings.NewReader(input), sql)
	} else {
		_, err = conn.Exec(s.Context(), sql)
	}
	if pgErr, ok := errors.AsType[*pgconn.PgError](err); err != nil && (!ok || strings.Contains(pgErr.Where+pgErr.Message, "lockstep") || strings.Contains(pgErr.Message, "NOTIFY")) {
		s.Fatalf("%s: %v", sql, err)
	}
	return err == nil
}

const unreadable = "an error"

func read(s *site, c *cache.Cache[int, string], key int) string {
	value, err := c.Get(s.Context(), key)
	switch {
	case errors.Is(err, cache.ErrNotFound):
		return absent
	case err != nil:
		return unreadable
	}
	return value
}

// stored is what the cache must say. It refuses to answer under row security.
func (s *site) stored(table string, key int) string {
	if pgtest.Value[bool](s, s.pool, `SELECT row_security_active(to_regclass($1)) IS TRUE`, table) {
		return unreadable
	}
	rows, _ := s.pool.Query(s.Context(), `SELECT value FROM `+table+` WHERE k = $1`, pgx.QueryExecModeExec, key)
	value, err := pgx.CollectExactlyOneRow(rows, pgx.RowTo[string])
	switch {
	case errors.Is(err, pgx.ErrNoRows):
		return absent
	case err != nil:
		return unreadable
	}
	return value
}
