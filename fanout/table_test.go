package fanout_test

import (
	"crypto/rand"
	"database/sql"
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/lockstep-cache/lockstep/cache"
	"github.com/lockstep-cache/lockstep/fanout"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
	"github.com/lockstep-cache/lockstep/migrations"
)

// A site is a database and a node on it.
type site struct {
	*testing.T
	url  string
	pool *pgxpool.Pool
	node *fanout.Node
	// replicating, where a test sets it, writes under session_replication_role = replica.
	replicating *pgxpool.Pool
}

func newSite(t *testing.T) *site {
	t.Parallel()
	return siteAt(t, pgtest.Database(t))
}

func siteAt(t *testing.T, url string) *site {
	s := &site{T: t, url: url}
	s.pool = pgtest.Pool(t, s.url)
	must.OK(t, migrations.Coherence(t.Context(), s.pool))
	s.node = s.start()
	return s
}

// start returns a node whose heartbeats are too rare to be what a test sees.
func (s *site) start() *fanout.Node {
	node, err := fanout.Start(s.Context(), s.pool, fanout.Config{Lease: 10 * time.Minute})
	must.OK(s, err)
	s.Cleanup(func() { _ = node.Close() })
	return node
}

func (s *site) change(sql string) {
	s.Helper()
	must.OK(s, s.node.Transact(s.Context(), func(tx pgx.Tx) error {
		_, err := tx.Exec(s.Context(), sql)
		return err
	}))
}

// lasting keeps even "not found" until an invalidation drops it.
var lasting = cache.Settings{TTL: time.Hour, NegativeTTL: time.Hour, LoadTimeout: time.Minute}

// values describes a cache of the column value.
func values[K comparable](table string, key ...string) fanout.Table[K, string] {
	return fanout.Table[K, string]{Name: table, Key: key, Columns: []string{"value"}, Scan: pgx.RowTo[string], Settings: lasting}
}

func declare[K comparable, V any](s *site, t fanout.Table[K, V]) *cache.Cache[K, V] {
	s.Helper()
	c, err := fanout.CacheTable(s.Context(), s.node, t)
	must.OK(s, err)
	return c
}

const absent = "absent"

func want[K comparable](s *site, c *cache.Cache[K, string], key K, want string) {
	s.Helper()
	got, err := c.Get(s.Context(), key)
	if errors.Is(err, cache.ErrNotFound) {
		got, err = absent, nil
	}
	if err != nil || got != want {
		s.Fatalf("%s has %q for %v, and the error %v; want %q", c.Name(), got, key, err, want)
	}
}

// lives follows a row from before its insertion to after its deletion, by a key
// that is spelt otherwise than the stored one.
func lives[K comparable](s *site, columns, stored string, key K, names ...string) {
	s.Helper()
	table := fmt.Sprint("t", pgtest.Value[int](s, s.pool, `SELECT count(*) FROM pg_class`))
	s.change(`CREATE TABLE ` + table + ` (` + columns + `, value text)`)
	if names == nil {
		names = []string{"k"}
	}
	described := values[K](table, names...)
	c := declare(s, described)
	want(s, c, key, absent)
	// The writer's settings change how values print.
	s.change(`SET LOCAL TimeZone = 'Asia/Kolkata'; SET LOCAL DateStyle = German; SET LOCAL bytea_output = escape;
		INSERT INTO ` + table + ` VALUES (` + stored + `, 'first')`)
	want(s, c, key, "first")
	if _, _, held := c.Peek(s.Context(), key); !held {
		s.Fatalf("%v is not kept", key)
	}
	s.change(`UPDATE ` + table + ` SET value = 'second'`)
	want(s, c, key, "second")

	described.Preload = true
	preloaded := declare(s, described)
	must.Eventually(s, columns+" is preloaded", func() bool { return preloaded.Stats().EntryCount == 1 })
	s.change(`DELETE FROM ` + table)
	want(s, c, key, absent)
	must.Equal(s, "flushes", s.node.Status().Flushes, fanout.Flushes{})
}

func TestEverySpellingOfAKeyIsInvalidated(t *testing.T) {
	s := newSite(t)
	s.change(`CREATE EXTENSION citext; CREATE TYPE colour AS ENUM ('red'); CREATE DOMAIN code AS varchar(5) NOT NULL;
		CREATE COLLATION loose (provider = icu, locale = 'und-u-ks-level1', deterministic = false)`)
	const uuid = `'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11'`
	uuidBytes := [16]byte{0xa0, 0xee, 0xbc, 0x99, 0x9c, 0x0b, 0x4e, 0xf8, 0xbb, 0x6d, 0x6b, 0xb9, 0xbd, 0x38, 0x0a, 0x11}
	type sku string
	type pair struct {
		Tenant int64
		Email  string
	}
	noon := time.Date(2030, 1, 2, 12, 0, 0, 0, time.UTC)

	lives(s, `k uuid`, uuid, "A0EEBC99-9C0B-4EF8-BB6D-6BB9BD380A11")
	lives(s, `k uuid`, uuid, uuidBytes)
	lives(s, `k uuid`, uuid, pgtype.UUID{Bytes: uuidBytes, Valid: true})
	lives(s, `k int`, `7`, "007")
	lives(s, `k smallint`, `-7`, -7)
	lives(s, `k bigint`, `1e15`, uint64(1e15))
	lives(s, `k citext`, `'Ann@x.org'`, "ann@X.org")
	lives(s, `k text COLLATE loose`, `'Café'`, "cafe")
	lives(s, `k char(5)`, `'tea'`, "tea")
	lives(s, `k numeric(6,2)`, `1.50`, "1.5")
	lives(s, `k text`, `'a "b", {c}\ NULL'`, sku(`a "b", {c}\ NULL`))
	lives(s, `k text`, `'NULL'`, "NULL")
	lives(s, `k text`, `''`, "")
	lives(s, `k code`, `'tea'`, "tea")
	lives(s, `k colour`, `'red'`, "red")
	lives(s, `k boolean`, `true`, true)
	lives(s, `k bytea`, `'\x5c00ff'`, "\\\x00\xff")
	lives(s, `k bytea`, `'\x0102'`, [2]byte{1, 2})
	lives(s, `k inet`, `'::0001'`, netip.MustParseAddr("::1"))
	lives(s, `k date`, `'2030-01-02'`, noon)
	lives(s, `k timestamptz`, `'2030-01-02 17:30'`, noon)
	lives(s, `"Tenant Id" int, n citext`, `7, 'Ann'`, pair{7, "ANN"}, "Tenant Id", "n")
}

func TestKeysFollowAColumnThatChangesItsType(t *testing.T) {
	s := newSite(t)
	s.change(`CREATE EXTENSION citext; CREATE TABLE t (k text, value text); INSERT INTO t VALUES ('Ann', 'first')`)
	c := declare(s, values[string]("t", "k"))
	want(s, c, "ANN", absent)
	s.change(`ALTER TABLE t ALTER k TYPE citext`)
	want(s, c, "ANN", "first")
	s.change(`UPDATE t SET value = 'second'`)
	want(s, c, "ANN", "second")
}

func TestBadKeysSpoilNoOthers(t *testing.T) {
	s := newSite(t)
	s.change(`CREATE TABLE t (k smallint, name varchar(3), value text);
		INSERT INTO t VALUES (1, 'tea', 'one'), (2, 'two', 'two'), (2, 'too', 'again'), (3, 'nil', NULL)`)
	byText, byInt, byName := declare(s, values[string]("t", "k")), declare(s, values[int]("t", "k")), declare(s, values[string]("t", "name"))
	got, err := byText.GetMany(t.Context(), []string{"x", "1", "99999", "\x00", "\xff", "01", "'; --"})
	must.OK(t, err)
	must.Equal(t, "found", fmt.Sprint(got), "map[01:one 1:one]")
	want(s, byInt, 1<<20, absent)
	want(s, byName, "teapot", absent)
	_, err = byText.Get(t.Context(), "x")
	must.Contain(t, fmt.Sprint(err), "not found", "invalid input syntax for type smallint")
	_, err = byInt.Get(t.Context(), 2)
	must.Contain(t, fmt.Sprint(err), "the key has several rows")
	_, err = byInt.Get(t.Context(), 3)
	must.Contain(t, fmt.Sprint(err), "cannot scan NULL")
}

func TestTypesThatChange(t *testing.T) {
	s := newSite(t)
	s.change(`CREATE TYPE e AS ENUM ('a'); CREATE DOMAIN d AS text CONSTRAINT short CHECK (length(VALUE) < 2); CREATE DOMAIN loose AS text;
		CREATE TABLE t (e e, d d, loose loose, value text); INSERT INTO t (loose, value) VALUES ('there', 'first');
		ALTER DOMAIN loose ADD CHECK (length(VALUE) < 2) NOT VALID`)
	byEnum, byDomain := declare(s, values[string]("t", "e")), declare(s, values[string]("t", "d"))
	want(s, declare(s, values[string]("t", "loose")), "there", "first")
	want(s, byEnum, "b", absent)
	want(s, byDomain, "bb", absent)
	s.change(`ALTER TYPE e ADD VALUE 'b'; ALTER DOMAIN d DROP CONSTRAINT short`)
	s.change(`INSERT INTO t (e, d, value) VALUES ('b', 'bb', 'new')`)
	want(s, byEnum, "b", "new")
	want(s, byDomain, "bb", "new")
}

func TestRowThatCannotBeSentIsAnError(t *testing.T) {
	s := newSite(t)
	// Such a database stores any bytes, and checks them only on the way out.
	pgtest.Exec(t, pgtest.Pool(t, pgtest.Superuser(t, s.url)), `UPDATE pg_database SET encoding = pg_char_to_encoding('SQL_ASCII') WHERE datname = current_database()`)
	s.pool = pgtest.Pool(t, s.url+"&client_encoding=UTF8")
	s.node = s.start()
	s.change(`CREATE TABLE t (k int, value text); INSERT INTO t VALUES (1, E'\xff'), (2, 'plain')`)
	c := declare(s, values[int]("t", "k"))
	if _, err := c.GetMany(t.Context(), []int{1, 2}); err == nil || errors.Is(err, cache.ErrNotFound) {
		t.Errorf("got %v, want the error of the encoding", err)
	}
	want(s, c, 2, "plain")
}

func TestRowSecurity(t *testing.T) {
	s := newSite(t)
	s.change(`CREATE TABLE t (k int, value text); INSERT INTO t VALUES (1, 'first'); ALTER TABLE t ENABLE ROW LEVEL SECURITY`)
	c := declare(s, values[int]("t", "k")) // The owner is exempt.
	want(s, c, 1, "first")
	s.change(`ALTER TABLE t FORCE ROW LEVEL SECURITY`)
	_, err := c.Get(t.Context(), 1)
	must.Contain(t, fmt.Sprint(err), "row-level security applies")
	refused(s, values[int]("t", "k"), "Make the tenant's column part of Table.Key")
}

// The role stops bypassing row security, which is no change to the table.
func TestRowSecurityThatBeginsToApply(t *testing.T) {
	s := newSite(t)
	admin, role := pgtest.Pool(t, pgtest.Superuser(t, s.url)), "reader_"+strings.ToLower(rand.Text())
	pgtest.Exec(t, admin, `CREATE ROLE `+role+` LOGIN BYPASSRLS PASSWORD 'reader'`)
	s.change(`CREATE TABLE t (k int, value text, secret text); INSERT INTO t VALUES (1, 'first'); ALTER TABLE t ENABLE ROW LEVEL SECURITY;
		GRANT USAGE ON SCHEMA lockstep TO ` + role + `; GRANT SELECT (k, value) ON t TO ` + role + `;
		GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA lockstep TO ` + role)
	owners := s.pool
	s.pool = pgtest.Pool(t, s.url+"&user="+role+"&password=reader")
	s.node = s.start()
	_, err := fanout.CacheTable(t.Context(), s.node, values[int]("t", "k"))
	_, advice, _ := strings.Cut(fmt.Sprint(err), "As that role, run: ")
	pgtest.Exec(t, owners, advice)

	c := declare(s, values[int]("t", "k"))
	for range 4 { // until it no longer searches the catalog each time
		want(s, c, 1, "first")
		s.change(`SELECT`)
	}
	pgtest.Exec(t, admin, `ALTER ROLE `+role+` NOBYPASSRLS`)
	s.change(`SELECT`)
	_, err = c.Get(t.Context(), 1)
	must.Contain(t, fmt.Sprint(err), "row-level security applies")
}

func TestFirstDeclarationHoldsUpNoWriter(t *testing.T) {
	s := newSite(t)
	s.change(`CREATE TABLE t (k int, value text)`)
	open := pgtest.Begin(t, s.pool, `INSERT INTO t VALUES (1, 'open')`)
	declared := make(chan error, 1)
	go func() {
		_, err := fanout.CacheTable(t.Context(), s.node, values[int]("t", "k"))
		declared <- err
	}()
	pgtest.Until(t, s.pool, `EXISTS (SELECT FROM pg_locks WHERE relation = 't'::regclass AND NOT granted)`)
	pgtest.Exec(t, s.pool, `SET LOCAL lock_timeout = '20s'; INSERT INTO t VALUES (2, 'other')`)
	must.OK(t, open.Commit(t.Context()))
	must.OK(t, <-declared)
}

func TestVirtualColumnIsRefused(t *testing.T) {
	s := newSite(t)
	s.change(`CREATE TABLE t (n int, k int GENERATED ALWAYS AS (n + 1) STORED, value text)`)
	// Before Postgres 18 only the catalog can say so.
	pgtest.Exec(t, pgtest.Pool(t, pgtest.Superuser(t, s.url)), `UPDATE pg_attribute SET attgenerated = 'v' WHERE attrelid = 't'::regclass AND attname = 'k'`)
	refused(s, values[int]("t", "k"), "is a virtual generated column")
}

func refused[K comparable](s *site, t fanout.Table[K, string], why string) {
	s.Helper()
	_, err := fanout.CacheTable(s.Context(), s.node, t)
	must.Contain(s, fmt.Sprint(err), why)
}

func TestUnsafeDeclarationsAreRefused(t *testing.T) {
	s := newSite(t)
	s.change(`CREATE TABLE t (k int, at date, doc json, list int[], value text); CREATE VIEW v AS TABLE t`)
	refused(s, values[*int]("t", "k"), "== does not compare it by its value")
	refused(s, values[any]("t", "k"), "== does not compare it by its value")
	refused(s, values[float64]("t", "k"), "it is inexact")
	refused(s, values[bool]("t", "k"), `bool cannot be the key for column "k", of type integer`)
	refused(s, values[string]("t", "at"), "use time.Time")
	refused(s, values[string]("t", "doc"), `column "doc", of type json, cannot be a key`)
	refused(s, values[string]("t", "list"), "arrays, rows and ranges cannot be keys")
	refused(s, values[int]("t", "k", "value"), "needs a struct of as many fields")
	refused(s, values[struct{ K, v int }]("t", "k", "k"), "the field is not exported")
	refused(s, values[int]("t"), "Table.Key must name")
	refused(s, values[int]("t", "K"), `it has no column "K"`)
	refused(s, values[int]("missing", "k"), `"missing" does not exist`)
	refused(s, fanout.Table[int, string]{Name: "t", Key: []string{"k"}}, "Table.Scan is required")
	refused(s, fanout.Table[int, string]{Name: "t", Key: []string{"k"}, Columns: []string{"(SELECT 1)"}, Scan: pgx.RowTo[string]}, "does not exist")
	refused(s, values[int]("v", "k"), "public.v is not a table")
	must.Equal(t, "watches", pgtest.Value[int](t, s.pool, `SELECT count(*) FROM lockstep.triggers()`), 0)
}

func TestTableOfStructsIsPreloadedAndClosesWithItsNode(t *testing.T) {
	s := newSite(t)
	type key struct {
		Shop int
		SKU  string
	}
	type price struct {
		Shop  int
		SKU   string
		Cents int
	}
	s.change(`CREATE SCHEMA "My Shop"; CREATE TABLE "My Shop".prices (cents int, shop int, sku char(8), PRIMARY KEY (shop, sku));
		INSERT INTO "My Shop".prices SELECT n, n % 3, n FROM generate_series(1, 10500) n`)
	prices := declare(s, fanout.Table[key, price]{Name: `"My Shop".prices`, Key: []string{"shop", "sku"}, Scan: pgx.RowToStructByName[price], Preload: true})
	must.Eventually(t, "every row is preloaded", func() bool { return s.node.Status().Caches.Preloaded == 10_500 })
	got, _, _ := prices.Peek(t.Context(), key{1, "4"})
	must.Equal(t, "the price", got, price{1, "4       ", 4})

	must.OK(t, s.node.Close())
	if _, err := prices.Get(t.Context(), key{1, "4"}); !errors.Is(err, cache.ErrClosed) {
		t.Errorf("after Close, Get returns %v", err)
	}
	refused(s, fanout.Table[int, string]{Name: `"My Shop".prices`, Key: []string{"cents"}, Columns: []string{"sku"}, Scan: pgx.RowTo[string]}, "the node is closed")
}

func TestTransactRollsBackOnAnError(t *testing.T) {
	s := newSite(t)
	s.change(`CREATE TABLE t (k int, value text)`)
	c, errChanged := declare(s, values[int]("t", "k")), errors.New("changed my mind")
	err := s.node.Transact(t.Context(), func(tx pgx.Tx) error {
		pgtest.Exec(t, tx, `INSERT INTO t VALUES (1, 'uncommitted')`)
		want(s, c, 1, absent)
		return errChanged
	})
	must.Equal(t, "the error", err, errChanged)
	s.change(`SELECT`)
	want(s, c, 1, absent)
}

func TestWritesThroughDatabaseSQL(t *testing.T) {
	s := newSite(t)
	s.change(`CREATE TABLE t (k int, value text)`)
	c := declare(s, values[int]("t", "k"))
	separate, err := sql.Open("pgx", s.url)
	must.OK(t, err)
	for i, db := range []*sql.DB{stdlib.OpenDBFromPool(s.pool), separate} {
		want(s, c, i, absent)
		_, err := db.ExecContext(t.Context(), `INSERT INTO t VALUES ($1, 'new')`, i)
		must.OK(t, err)
		_, err = db.ExecContext(t.Context(), `CALL lockstep.confirm()`)
		must.OK(t, err)
		want(s, c, i, "new")
		must.OK(t, db.Close())
	}
}
