package fanout_test

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"iter"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"golang.org/x/sync/errgroup"

	"github.com/lockstep-cache/lockstep/cache"
	"github.com/lockstep-cache/lockstep/fanout"
	"github.com/lockstep-cache/lockstep/fanout/fanouttest"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
)

const tenants = `
	CREATE TABLE plans (id int PRIMARY KEY, name text);
	CREATE TABLE tenants (id bigint PRIMARY KEY, plan int, name text);
	CREATE TABLE keys (id text PRIMARY KEY, tenant int, value text, deleted boolean DEFAULT false, expires_at timestamptz, last_used_at timestamptz);
	CREATE VIEW plan_of_key AS SELECT k.*, p.name AS plan FROM keys k JOIN tenants t ON t.id = k.tenant JOIN plans p ON p.id = t.plan;
	INSERT INTO plans VALUES (1, 'free'), (2, 'paid');
	INSERT INTO tenants VALUES (1, 1, 'one'), (2, 2, 'two');
	INSERT INTO keys (id, tenant, value) VALUES ('a', 1, 'first'), ('b', 2, 'second')`

func newTenantSite(t *testing.T) *site {
	s := newSite(t)
	s.change(tenants)
	return s
}

func textQuery[K comparable](sql string) fanout.Query[K, string] {
	return fanout.Query[K, string]{SQL: sql, Scan: pgx.RowTo[string], Settings: lasting}
}

func declareQuery[K comparable](s *site, sql string) *cache.Cache[K, string] {
	s.Helper()
	c, err := fanout.CacheQueryRow(s.Context(), s.node, textQuery[K](sql))
	must.OK(s, err)
	return c
}

func wantHeld[K comparable, V any](s *site, c *cache.Cache[K, V], key K, want bool) {
	s.Helper()
	_, _, held := c.Peek(s.Context(), key)
	must.Equal(s, fmt.Sprint(key, " is in memory"), held, want)
}

func (s *site) logged() int {
	return pgtest.Value[int](s, s.pool, `SELECT count(*) FROM lockstep.log WHERE tag <> ''`)
}

func TestDependenciesAreAsNarrowAsEqualitiesAllow(t *testing.T) {
	s := newTenantSite(t)
	for sql, want := range map[string]string{
		`SELECT plan FROM plan_of_key WHERE id = $1; -- the end`:                                                                         "keys by id (id, tenant); tenants by id (id, plan); plans by id (id, name)",
		`SELECT value FROM keys WHERE id = lower($1) AND NOT deleted AND tenant = 1`:                                                     "keys by id (id, tenant, value, deleted)",
		`SELECT value FROM keys WHERE value = $1 AND tenant = 1`:                                                                         "keys by tenant and value (tenant, value)",
		`SELECT count(k)::text FROM tenants t LEFT JOIN keys k ON tenant = t.id WHERE name = $1`:                                         "tenants by name (id, name); keys by tenant (every column)",
		`SELECT name FROM tenants t WHERE name = $1 AND NOT EXISTS (SELECT * FROM keys WHERE tenant = t.id)`:                             "tenants by name (id, name); keys by tenant (tenant)",
		`SELECT name FROM tenants WHERE id IN (SELECT tenant FROM keys WHERE id = $1)`:                                                   "keys by id (id, tenant); tenants by id (id, name)",
		`SELECT value FROM keys WHERE id = ANY ($1)`:                                                                                     "keys by id (id, value)",
		`WITH k AS (SELECT * FROM keys) SELECT jsonb_agg(value)::text FROM k WHERE id = $1`:                                              "keys by id (id, value)",
		`SELECT '$1 now' FROM keys WHERE id = $1 AND to_tsvector('english', value) @@ 'a' AND expires_at IS NULL -- isn't 'today'`:       "keys by id (id, value, expires_at)",
		`SELECT value FROM keys WHERE id = $1 OR value = $1`:                                                                             "all rows of keys (id, value)",
		`SELECT count(*)::text || $1 FROM keys`:                                                                                          "all rows of keys",
		`WITH RECURSIVE r AS (SELECT id FROM keys WHERE id = $1 UNION SELECT value FROM keys JOIN r USING (id)) TABLE r`:                 "all rows of keys (id); all rows of keys (id, value)",
		`SELECT CASE WHEN $1 = '' THEN greatest(coalesce($1, 'a'), 'b') END COLLATE "C" AS ":relid (" WHERE (1, 2) < (2, (ARRAY[3])[1])`: "no table",
	} {
		must.Equal(t, sql, strings.ReplaceAll(declareQuery[string](s, sql).DependsOn(), "public.", ""), want)
	}
}

func TestOnlyWhatAWriteReachesIsDropped(t *testing.T) {
	s := newTenantSite(t)
	c := declareQuery[string](s, `SELECT plan FROM plan_of_key WHERE id = $1 AND NOT deleted`)
	table := declare(s, values[string]("keys", "id"))
	warm := func(b string) {
		want(s, c, "a", "free")
		want(s, c, "b", b)
		want(s, table, "a", "first")
	}
	warm("paid")
	before := s.logged()
	s.change(`UPDATE keys SET last_used_at = now(), value = value; UPDATE tenants SET name = 'renamed'`)
	must.Equal(t, "rows logged", s.logged()-before, 0)
	wantHeld(s, table, "a", true)

	for _, change := range [][2]string{
		{`UPDATE plans SET name = 'gold' WHERE id = 2`, "gold"},
		{`UPDATE tenants SET plan = 1 WHERE id = 2`, "free"},
		{`UPDATE keys SET deleted = true WHERE id = 'b'`, absent},
	} {
		s.change(change[0])
		wantHeld(s, c, "a", true)
		warm(change[1])
	}
}

func TestKeysOfQueries(t *testing.T) {
	s := newTenantSite(t)
	type key struct {
		Tenant int
		ID     string
	}
	want(s, declareQuery[key](s, `SELECT value FROM keys WHERE id = $2 AND tenant = $1`), key{1, "a"}, "first")
	want(s, declareQuery[struct{}](s, `SELECT count(*)::text FROM keys`), struct{}{}, "2")
	want(s, declareQuery[[2]string](s, `SELECT max(value) FROM keys WHERE id = ANY ($1)`), [2]string{"a", "z"}, "first")
	byTenant := declareQuery[string](s, `SELECT (1 / (tenant - 2))::text FROM keys WHERE tenant = $1`)
	want(s, byTenant, "01", "-1")
	want(s, byTenant, "junk", absent)
	_, err := byTenant.Get(t.Context(), "2")
	must.Equal(t, "an error of the query is not found", errors.Is(err, cache.ErrNotFound), false)
	_, err = declareQuery[struct{}](s, `SELECT value FROM keys`).Get(t.Context(), struct{}{})
	must.Contain(t, fmt.Sprint(err), "several rows")
}

func TestUnsafeQueriesAreRefused(t *testing.T) {
	s := newTenantSite(t)
	s.change(`CREATE SEQUENCE ids; CREATE MATERIALIZED VIEW frozen AS TABLE keys; CREATE VIEW live AS SELECT * FROM keys WHERE expires_at > now();
		CREATE FUNCTION lookup(text) RETURNS text STABLE RETURN (SELECT value FROM keys WHERE id = $1);
		CREATE FUNCTION step(text, text) RETURNS text STABLE RETURN lookup($2); CREATE AGGREGATE fold(text) (sfunc = step, stype = text);
		CREATE TABLE guarded (id text); ALTER TABLE guarded ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY`)
	for sql, why := range map[string]string{
		`SELECT value FROM live`:                                                           "now(), so its result changes with the time. Select the time at which a row expires and give it in Query.ExpiresAt",
		`SELECT value FROM keys WHERE expires_at > CURRENT_DATE`:                           "ExpiresAt",
		`SELECT value FROM keys WHERE expires_at > 'Today'`:                                "'today'",
		`SELECT value FROM keys WHERE expires_at <@ '[now,)'::tstzrange AND value = 'now'`: "'now'",
		`SELECT value FROM keys WHERE expires_at > $$00:00 today$$ -- 'now'`:               "'today'",
		`SELECT value::tstzrange FROM keys`:                                                "a cast from text",
		`SELECT value::date FROM keys`:                                                     "a cast from text to a date",
		`SELECT current_setting('app.tenant')`:                                             "current_setting(), so its result depends on the session",
		`SELECT current_user`:                                                              "CURRENT_USER",
		`SELECT random()`:                                                                  "the volatile function random()",
		`SELECT nextval('ids')`:                                                            "a sequence",
		`SELECT last_value FROM ids`:                                                       "the sequence public.ids",
		`SELECT lookup('a')`:                                                               "lookup(), which is not IMMUTABLE",
		`SELECT fold(id) FROM keys`:                                                        "step(), which is not IMMUTABLE",
		`SELECT to_tsvector(value) FROM keys`:                                              "to_tsvector(), which depends on settings",
		`SELECT value FROM frozen`:                                                         "the materialized view public.frozen",
		`SELECT tablename FROM pg_tables`:                                                  "the catalog pg_catalog.pg_tables",
		`SELECT 1259::regclass`:                                                            "the type regclass",
		`SELECT xmin FROM keys`:                                                            "a system column",
		`SELECT id FROM guarded`:                                                           "row-level security applies",
		`SELECT value FROM keys FOR UPDATE`:                                                "FOR UPDATE",
		`SELECT value FROM keys TABLESAMPLE SYSTEM (50)`:                                   "TABLESAMPLE",
		`DELETE FROM keys RETURNING id`:                                                    "must only read",
		`WITH gone AS (DELETE FROM keys RETURNING id) TABLE gone`:                          "must only read",
		`SELECT 1; DROP TABLE keys`:                                                        "multiple commands",
		``:                                                                                 "must be one SELECT",
		`SELECT xmlelement(name a)`:                                                        "XMLEXPR, which Lockstep cannot analyse",
		`SELECT value FROM keys WHERE id = $1`:                                             `struct {} cannot be the key for $1`,
		`SELECT $1::int + $2`:                                                              "a key of 2 values needs a struct",
		`SELECT '` + strings.Repeat("x", 1<<16) + `'`:                                      "the most is 65536",
		`SELECT 1` + strings.Repeat(" + 1", 300):                                           "nodes deep",
		`SELECT 1 FROM keys` + strings.Repeat(" UNION SELECT 1 FROM keys", 64):             "more than 64 times",
	} {
		_, err := fanout.CacheQuery(t.Context(), s.node, textQuery[struct{}](sql))
		if !strings.Contains(fmt.Sprint(err), why) {
			t.Errorf("%.80s: got %v, want an error saying %q", sql, err, why)
		}
	}
	must.Equal(t, "watches", pgtest.Value[int](t, s.pool, `SELECT count(*) FROM lockstep.watched`), 0)
	must.Equal(t, "keys", pgtest.Value[int](t, s.pool, `SELECT count(*) FROM keys`), 2)
}

func TestRowsExpire(t *testing.T) {
	s := newTenantSite(t)
	s.change(`UPDATE keys SET expires_at = now() - interval '1 s' WHERE id = 'a'; INSERT INTO keys (id) VALUES ('c')`)
	type key struct {
		ID        string
		ExpiresAt *time.Time
	}
	c, err := fanout.CacheQuery(t.Context(), s.node, fanout.Query[struct{}, key]{
		SQL: `SELECT id, expires_at FROM keys ORDER BY id`, Scan: pgx.RowToStructByName[key], Settings: lasting,
		ExpiresAt: func(k key) time.Time { return *cmp.Or(k.ExpiresAt, &time.Time{}) },
	})
	must.OK(t, err)
	next, stop := iter.Pull2(c.Watch(t.Context(), struct{}{}))
	defer stop()
	ids := func() (ids string) {
		keys, err, _ := next()
		must.OK(t, err)
		for _, k := range keys {
			ids += k.ID
		}
		return ids
	}
	must.Equal(t, "live keys", ids(), "bc")
	ends := time.Now().Add(300 * time.Millisecond).Truncate(time.Microsecond)
	pgtest.Exec(t, s.pool, `UPDATE keys SET expires_at = $1 WHERE id = 'b'`, ends)
	for ids() != "c" {
	}
	must.Equal(t, "it went early", time.Now().Before(ends), false)
	wantHeld(s, c, struct{}{}, true)
}

func TestQueriesFollowDefinitions(t *testing.T) {
	s := newTenantSite(t)
	s.change(`CREATE VIEW v AS SELECT id, value FROM keys; CREATE TYPE mood AS ENUM ('calm');
		CREATE FUNCTION inner_suffix() RETURNS text IMMUTABLE LANGUAGE sql AS $$ SELECT '!' $$;
		CREATE FUNCTION suffix() RETURNS text IMMUTABLE LANGUAGE sql AS $$ SELECT inner_suffix() $$`)
	c := declareQuery[string](s, `SELECT value || suffix() || enum_first(NULL::mood) FROM v WHERE id = $1`)
	for _, step := range [][2]string{
		{`SELECT`, "first!calm"},
		{`CREATE OR REPLACE FUNCTION inner_suffix() RETURNS text IMMUTABLE LANGUAGE sql AS $$ SELECT '?' $$`, "first?calm"},
		{`ALTER TYPE mood RENAME VALUE 'calm' TO ''`, "first?"},
		{`CREATE OR REPLACE VIEW v AS SELECT 'a'::text AS id, name AS value FROM plans WHERE id = 1`, "free?"},
		{`UPDATE plans SET name = 'basic'`, "basic?"},
		{`DROP VIEW v; CREATE TABLE v AS SELECT 'a'::text AS id, 'stored'::text AS value`, "stored?"},
		{`UPDATE v SET value = 'changed'`, "changed?"},
	} {
		for range 4 { // until the node no longer searches the catalog each time
			s.change(`SELECT`)
		}
		s.change(step[0])
		want(s, c, "a", step[1])
		must.Eventually(t, "it is kept again", func() bool {
			_, receipt, _ := c.Read(t.Context(), "a")
			return receipt.Current()
		})
	}
	s.change(`ALTER FUNCTION suffix VOLATILE`)
	_, err := c.Get(t.Context(), "a")
	must.Contain(t, fmt.Sprint(err), "suffix(), which is not IMMUTABLE")
}

func TestQueriesFollowWhatTheirNamesMean(t *testing.T) {
	s := newSite(t)
	s.change(`CREATE SCHEMA early; CREATE SCHEMA other; CREATE SCHEMA api; CREATE SCHEMA api_next;
		CREATE TABLE t AS SELECT 'public' AS value; CREATE TABLE other.t AS SELECT 'other' AS value; CREATE TABLE shape (x int);
		CREATE FUNCTION helper() RETURNS int LANGUAGE sql AS 'SELECT 1';
		CREATE FUNCTION api.f() RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN helper(); END';
		CREATE FUNCTION api_next.f() RETURNS int IMMUTABLE RETURN 3`)
	s.pool = pgtest.Pool(t, s.url+"&pool_max_conns=1&search_path=Unmade,early,public")
	s.node = s.start()
	c := declareQuery[struct{}](s, `SELECT concat(value, api.f(), to_json(ROW(0)::shape)) FROM t`)
	for _, step := range [][2]string{
		{`SET search_path = other; ALTER TABLE public.t ADD extra int`, `public1{"x":0}`},
		{`RESET search_path; CREATE OR REPLACE FUNCTION public.helper() RETURNS int LANGUAGE sql AS 'SELECT 2'`, `public2{"x":0}`},
		{`ALTER SCHEMA api RENAME TO api_old; ALTER SCHEMA api_next RENAME TO api`, `public3{"x":0}`},
		{`ALTER TABLE shape RENAME x TO y`, `public3{"y":0}`},
		{`CREATE TABLE early.t AS SELECT 'early' AS value`, `early3{"y":0}`},
		{`ALTER TABLE t RENAME TO behind; CREATE VIEW t AS SELECT upper(value) AS value FROM behind`, `EARLY3{"y":0}`},
		{`CREATE SCHEMA unmade; CREATE TABLE unmade.t AS SELECT 'made' AS value`, `made3{"y":0}`},
	} {
		for range 4 { // until the node no longer searches the catalog each time
			s.change(`SELECT`)
		}
		s.change(step[0])
		want(s, c, struct{}{}, step[1])
		must.Eventually(t, "it is kept again", func() bool {
			_, receipt, _ := c.Read(t.Context(), struct{}{})
			return receipt.Current()
		})
	}
}

func TestParametersKeepTheirTypesInEveryMode(t *testing.T) {
	s := newTenantSite(t)
	s.change(`CREATE DOMAIN slug AS text CHECK (VALUE = lower(VALUE))`)
	for _, mode := range []string{"cache_statement", "exec", "simple_protocol"} {
		s.pool = pgtest.Pool(t, s.url+"&default_query_exec_mode="+mode)
		s.node = s.start()
		byNumber := declareQuery[int](s, `SELECT jsonb_build_array($1::bigint, '$1')::text FROM plans WHERE id = $1`)
		want(s, byNumber, 1, `[1, "$1"]`)
		want(s, byNumber, 1<<40, absent)
		want(s, declareQuery[string](s, `SELECT value FROM keys WHERE id = $1::slug`), "A", absent)
	}
}

func TestMigrationsUnderACache(t *testing.T) {
	s := newSite(t)
	s.change(`CREATE TABLE t (k int, value text); INSERT INTO t VALUES (1, 'first'), (2, 'second')`)
	type row struct {
		K     int
		Value string
	}
	table := declare(s, fanout.Table[int, row]{Name: "t", Key: []string{"k"}, Scan: pgx.RowToStructByName[row], Settings: lasting})
	query, err := fanout.CacheQueryRow(t.Context(), s.node, fanout.Query[int, row]{SQL: `SELECT * FROM t WHERE k = $1`, Scan: pgx.RowToStructByPos[row], Settings: lasting})
	must.OK(t, err)
	for i, migration := range []string{
		`ALTER TABLE t ADD extra int`,
		`ALTER TABLE t DROP extra`,
		`ALTER TABLE t ALTER k TYPE bigint`,
		`CREATE TABLE next AS TABLE t; ALTER TABLE t RENAME TO former; ALTER TABLE next RENAME TO t`, // The node mends the watch.
	} {
		s.change(migration + fmt.Sprintf(`; UPDATE t SET value = '%d' WHERE k = 1`, i))
		for _, c := range []*cache.Cache[int, row]{table, query} {
			must.Eventually(t, "it is kept again", func() bool {
				got, receipt, err := c.Read(t.Context(), 1)
				must.OK(t, err)
				must.Equal(t, "the row", got, row{1, fmt.Sprint(i)})
				return receipt.Current()
			})
		}
	}

	// The template of the old key would make every write flush the table.
	s.change(`ALTER TABLE t RENAME k TO id`)
	renamed := declare(s, values[int]("t", "id"))
	want(s, renamed, 2, "second")
	s.change(`UPDATE t SET value = 'last' WHERE id = 1`)
	wantHeld(s, renamed, 2, true)

	pgtest.Exec(t, s.pool, pgtest.Value[string](t, s.pool, `SELECT to_drop FROM lockstep.watches WHERE "table" = 'public.t' AND used_at IS NOT NULL`))
	s.change(`UPDATE t SET value = 'unwatched' WHERE id = 2`)
	want(s, renamed, 2, "unwatched")
}

func TestAProgramThatOwnsNothing(t *testing.T) {
	s := newTenantSite(t)
	role, owners := "reader_"+strings.ToLower(rand.Text()), s.pool
	pgtest.Exec(t, pgtest.Pool(t, pgtest.Superuser(t, s.url)), `CREATE ROLE `+role+` LOGIN PASSWORD 'reader'`)
	s.change(`GRANT USAGE ON SCHEMA lockstep TO ` + role + `; GRANT SELECT ON plan_of_key TO ` + role + `; GRANT SELECT (id, value) ON keys TO ` + role + `;
		GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA lockstep TO ` + role + `;
		SELECT lockstep.watch_as('key_0123456789abcdef', 'keys', 'public.keys:{hash{id}}')`)
	s.pool = pgtest.Pool(t, s.url+"&user="+role+"&password=reader")
	s.node = s.start()
	change := func(sql string) {
		pgtest.Exec(t, owners, sql)
		must.OK(t, s.node.Confirm(t.Context()))
	}

	table := declare(s, values[string]("keys", "id")) // on a watch of format 2
	want(s, table, "a", "first")
	change(`UPDATE keys SET value = 'changed'`)
	want(s, table, "a", "changed")

	const sql = `SELECT plan || value FROM plan_of_key WHERE id = $1`
	_, err := fanout.CacheQueryRow(t.Context(), s.node, textQuery[string](sql))
	_, advice, _ := strings.Cut(fmt.Sprint(err), "As that role, run: ")
	change(advice)
	c := declareQuery[string](s, sql)
	want(s, c, "a", "freechanged")
	change(`UPDATE plans SET name = 'basic'`)
	want(s, c, "a", "basicchanged")
	wantHeld(s, c, "a", true)

	change(`SELECT lockstep.unwatch('plans'), lockstep.unwatch_as('rows', 'plans')`)
	want(s, c, "a", "basicchanged")
	wantHeld(s, c, "a", false)
	must.Contain(t, c.DependsOn(), "lacks a watch", "SELECT lockstep.watch_rows('public.plans'")
	change(advice)
	want(s, c, "a", "basicchanged")
	wantHeld(s, c, "a", true)
}

// 1. A writer changes a column that nothing reads yet, and so logs nothing. 2. A cache of that column is declared.
func TestReadingAnotherColumnWaitsForOpenWriters(t *testing.T) {
	s := newTenantSite(t)
	declareQuery[string](s, `SELECT id FROM keys WHERE id = $1`)
	open := pgtest.Begin(t, s.pool, `UPDATE keys SET value = 'open'`)
	declared := make(chan *cache.Cache[string, string], 1)
	go func() {
		declared <- try(fanout.CacheQueryRow(t.Context(), s.node, textQuery[string](`SELECT value FROM keys WHERE id = $1`)))
	}()
	pgtest.Until(t, s.pool, `EXISTS (SELECT FROM pg_locks WHERE relation = 'keys'::regclass AND NOT granted)`)
	must.OK(t, open.Commit(t.Context()))
	want(s, <-declared, "a", "open")
}

func TestLoadsAreNotStarvedByTheirCallers(t *testing.T) {
	s := newTenantSite(t)
	s.pool = pgtest.Pool(t, s.url+"&pool_max_conns=2")
	s.node = s.start()
	query, table := declareQuery[string](s, `SELECT value FROM keys WHERE id = $1`), declare(s, values[string]("keys", "id"))
	pgtest.Begin(t, s.pool, `SELECT`)
	pgtest.Begin(t, s.pool, `SELECT`)
	var misses errgroup.Group
	for _, c := range []*cache.Cache[string, string]{query, table} {
		misses.Go(func() error { _, err := c.Get(t.Context(), "a"); return err })
	}
	misses.Go(func() error { return s.node.QueryRow(t.Context(), `SELECT`).Scan() })
	must.OK(t, misses.Wait())
}

func TestWritesThatNoTriggerSawAreFound(t *testing.T) {
	s := newTenantSite(t)
	s.node = try(fanout.Start(t.Context(), s.pool, fanout.Config{Lease: 3 * time.Second}))
	defer s.node.Close()
	table, query := values[string]("keys", "id"), textQuery[int](`SELECT name FROM plans WHERE id = $1`)
	table.Preload, table.Settings, query.SoftTTL = true, cache.Settings{}, time.Millisecond
	keys, plans := declare(s, table), try(fanout.CacheQueryRow(t.Context(), s.node, query))
	want(s, keys, "a", "first")
	want(s, plans, 1, "free")
	s.change(`UPDATE keys SET value = 'unseen' WHERE id = 'a'; UPDATE plans SET name = 'unseen'; UPDATE lockstep.log SET tag = '' WHERE xid = pg_current_xact_id()`)
	must.Eventually(t, "both are found", func() bool {
		_, _ = plans.Get(t.Context(), 1)
		return keys.Stats().MissedWrites == 1 && plans.Stats().MissedWrites == 1
	})
	want(s, keys, "a", "unseen")
}

func TestTheFixtureConfirmsAtOnceOnACopy(t *testing.T) {
	s := newSite(t)
	pgtest.Exec(t, s.pool, `TRUNCATE lockstep.roster`) // As in a copy, the epoch ends while a long lease is on record.
	must.OK(t, s.node.Close())
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	must.OK(t, fanouttest.Start(t, s.pool).Confirm(ctx))
}
