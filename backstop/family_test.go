package backstop_test

import (
	"slices"
	"testing"

	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
)

const partitioned = `
	CREATE TABLE t (id int, state text) PARTITION BY LIST (state);
	CREATE TABLE active PARTITION OF t FOR VALUES IN ('active') PARTITION BY RANGE (id);
	CREATE TABLE low PARTITION OF active FOR VALUES FROM (0) TO (100);
	CREATE TABLE revoked (state text, gone int, id int); ALTER TABLE revoked DROP gone;
	ALTER TABLE t ATTACH PARTITION revoked FOR VALUES IN ('revoked');`

// logs runs a statement, and checks its distinct tags.
func (r *reader) logs(sql string, want ...string) {
	r.Helper()
	r.exec(sql)
	batch := r.read()
	if got := slices.Compact(slices.Sorted(slices.Values(batch.Tags))); batch.Flush != "" || !slices.Equal(got, want) {
		r.Fatalf("%s logged %q with flush %q, want %q", sql, got, batch.Flush, want)
	}
}

func TestWatchCoversPartitions(t *testing.T) {
	r := newReader(t)
	r.watch(partitioned + `SELECT lockstep.watch('t', 't:{id}')`)
	r.logs(`INSERT INTO t VALUES (1, 'active'), (2, 'active')`, "t:1", "t:2")
	r.logs(`UPDATE low SET id = 3 WHERE id = 2`, "t:2", "t:3")
	r.logs(`UPDATE active SET id = 3 WHERE id = 3`, "t:3")
	r.logs(`UPDATE t SET state = 'revoked' WHERE id = 3`, "t:3")
	if pgtest.Value[int](t, r.pool, `SELECT current_setting('server_version_num')::int`) >= 15_00_00 {
		r.logs(`MERGE INTO t USING (VALUES (1)) s(id) ON t.id = s.id WHEN MATCHED THEN UPDATE SET state = 'revoked'`, "t:1")
	}
	r.logs(`DELETE FROM revoked WHERE id = 3`, "t:3")
	r.logs(`CREATE TABLE high PARTITION OF active DEFAULT; INSERT INTO high VALUES (200, 'active')`, "t:200")
	r.logs(`ALTER TABLE t ADD note text; UPDATE revoked SET note = '' WHERE id = 3; UPDATE high SET note = ''`, "t:200")

	r.exec(`TRUNCATE low`)
	r.wantClasses("t:")
	r.exec(`INSERT INTO high SELECT generate_series(1000, 13000), 'active'`)
	must.Equal(t, "rows logged for a large write", pgtest.Value[int](t, r.pool, `SELECT count(*) FROM lockstep.log WHERE xid = (SELECT max(xid) FROM lockstep.log)`), 10_002)
	r.wantClasses("t:")
	// A writer cannot pass off that flush, or any other row, as its own.
	r.logs(`SELECT set_config(lockstep.compiled_name('{"t:{id}"}'), ARRAY[max(ctid)]::text, true) FROM lockstep.log WHERE tag = 't:'; DELETE FROM high WHERE id = 200`, "t:200")

	r.watch(`SELECT lockstep.unwatch('t')`)
	r.logs(`DELETE FROM t; TRUNCATE low`)
}

func TestWatchOnAPartitionSeesWritesThroughItsParent(t *testing.T) {
	r := newReader(t)
	r.watch(partitioned + `SELECT lockstep.watch('low', 'low:{id}')`)
	r.logs(`INSERT INTO t VALUES (1, 'active'), (2, 'revoked')`, "low:1")
	r.watch(`SELECT lockstep.watch('t', 't:{id}')`)
	r.logs(`UPDATE t SET state = 'revoked'`, "low:1", "t:1", "t:2")
	r.watch(`SELECT lockstep.unwatch('t')`)
	r.logs(`UPDATE t SET state = 'active' WHERE id = 2`, "low:2")
}

func TestWatchCoversInheritance(t *testing.T) {
	r := newReader(t)
	r.watch(`CREATE TABLE t (id int); CREATE TABLE child (more text) INHERITS (t); CREATE TABLE grandchild () INHERITS (child);
		SELECT lockstep.watch('t', 't:{id}')`)
	r.logs(`INSERT INTO grandchild VALUES (1); INSERT INTO t VALUES (2)`, "t:1", "t:2")
	r.logs(`UPDATE child SET id = 3`, "t:1", "t:3")
	r.logs(`DELETE FROM t`, "t:2", "t:3")
	// A kept plan would fail on the new type, or read the wrong column.
	r.logs(`INSERT INTO child VALUES (4); ALTER TABLE t ALTER id TYPE text USING id || '!'; DELETE FROM child`, "t:4", "t:4!")
}

func TestWatchRefusesAForeignPartition(t *testing.T) {
	r := newReader(t)
	pgtest.Exec(t, pgtest.Pool(t, pgtest.Superuser(t, r.url)),
		`CREATE FOREIGN DATA WRAPPER far; CREATE SERVER far FOREIGN DATA WRAPPER far; GRANT USAGE ON FOREIGN SERVER far TO PUBLIC`)
	r.exec(partitioned + `CREATE FOREIGN TABLE archive PARTITION OF t DEFAULT SERVER far`)
	r.wantError(`SELECT lockstep.watch('t', 't:{id}')`, "public.t includes the foreign table public.archive")
}

func TestNamedWatchesLeaveEachOtherAlone(t *testing.T) {
	r := newReader(t)
	r.watch(`CREATE TABLE t (id int); SELECT lockstep.watch('t', 'a:{id}'), lockstep.watch_as('one', 't', 'b:{id}'), lockstep.watch_as('two', 't', 'b:{id}')`)
	r.logs(`INSERT INTO t VALUES (1)`, "a:1", "b:1")
	r.logs(`SELECT lockstep.watch('t', 'a:{id}!'), lockstep.watch_as('one', 't', 'b:{id}!'); INSERT INTO t VALUES (2)`, "a:2!", "b:2", "b:2!")
	r.watch(`SELECT lockstep.unwatch('t'), lockstep.unwatch_as('one', 't')`)
	r.logs(`INSERT INTO t VALUES (3)`, "b:3")
	r.watch(`SELECT lockstep.unwatch_as('two', 't')`)
	r.logs(`DELETE FROM t; TRUNCATE t`)
	r.wantError(`SELECT lockstep.watch_as('Not this', 't', 'a')`, "a name has at most 40")
}

func TestSameWatchAgainTakesNoLock(t *testing.T) {
	r := newReader(t)
	const watch = `SELECT lockstep.watch('t', 't:{id}'), lockstep.watch('plain', 'plain:{id}')`
	r.exec(partitioned + `CREATE TABLE plain (id int);` + watch)
	r.exec(`CREATE TABLE later PARTITION OF t DEFAULT`)
	pgtest.Begin(t, r.pool, `INSERT INTO t VALUES (1, 'other'); INSERT INTO plain VALUES (1)`, watch)
	r.exec(`SET LOCAL lock_timeout = '1ms';` + watch)
}

func TestWatchLeavesNoNeedlessGrant(t *testing.T) {
	r := newReader(t)
	admin := pgtest.Pool(t, pgtest.Superuser(t, r.url))
	_, app := r.as()
	r.exec(`GRANT USAGE ON SCHEMA lockstep TO ` + app + `; GRANT EXECUTE ON FUNCTION lockstep.compile_watch TO ` + app)
	for table, owner := range map[string]string{"ours": r.pool.Config().ConnConfig.User, "theirs": app} {
		member, role := r.as()
		pgtest.Exec(t, admin, `GRANT `+owner+` TO `+role+`; CREATE TABLE `+table+` (id int); ALTER TABLE `+table+` OWNER TO `+owner)
		member.exec(`SELECT lockstep.watch('` + table + `', '` + table + `:{id}')`)
		r.wantClasses(table + ":")
		member.pool.Close()
		pgtest.Exec(t, admin, `DROP ROLE `+role)
		pgtest.Exec(t, admin, `INSERT INTO `+table+` VALUES (1)`)
		r.wantTags(table + ":1")
	}
}

func TestOwnerCanAddAPartitionToATableThatASuperuserWatches(t *testing.T) {
	r := newReader(t)
	owner, role := r.as()
	r.exec(`GRANT CREATE ON SCHEMA public TO ` + role)
	owner.exec(`CREATE TABLE t (id int) PARTITION BY RANGE (id)`)
	pgtest.Exec(t, pgtest.Pool(t, pgtest.Superuser(t, r.url)), `SELECT lockstep.watch('t', 't:{id}')`)
	r.wantClasses("t:")
	owner.exec(`CREATE TABLE rest PARTITION OF t DEFAULT; INSERT INTO rest VALUES (1)`)
	r.wantTags("t:1")
}

func TestNewOwnerCanAddAPartition(t *testing.T) {
	r := newReader(t)
	owner, role := r.as()
	r.watch(`GRANT CREATE ON SCHEMA public TO ` + role + `; CREATE TABLE t (id int) PARTITION BY RANGE (id); SELECT lockstep.watch('t', 't:{id}')`)
	pgtest.Exec(t, pgtest.Pool(t, pgtest.Superuser(t, r.url)), `ALTER TABLE t OWNER TO `+role)
	r.watch(`SELECT lockstep.review_watches()`) // as each heartbeat does
	owner.exec(`CREATE TABLE rest PARTITION OF t DEFAULT; INSERT INTO rest VALUES (1)`)
	r.wantTags("t:1")
}
