package coherence

import (
	"strings"
	"testing"

	"github.com/lockstep-cache/lockstep/fanout"
	"github.com/lockstep-cache/lockstep/internal/testkit/logtest"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
)

const (
	swap = `CREATE TABLE fresh (LIKE keys); INSERT INTO fresh VALUES ('a', 'new');
		ALTER TABLE keys RENAME TO former; ALTER TABLE fresh RENAME TO keys`
	partition = `SELECT lockstep.unwatch('keys'); ALTER TABLE keys RENAME TO first;
		CREATE TABLE keys (LIKE first) PARTITION BY LIST (id); ALTER TABLE keys ATTACH PARTITION first FOR VALUES IN ('a', 'b');
		SELECT lockstep.watch('keys', 'key:{id}')`
)

// No trigger fires for any of these. A heartbeat notices them, and so does Confirm.
func TestDDLFlushes(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct{ before, ddl, want string }{
		"a new type":          {``, `ALTER TABLE keys ALTER value TYPE text USING 'new'`, "new"},
		"columns swapped":     {`ALTER TABLE keys ADD next text DEFAULT 'new'`, `ALTER TABLE keys RENAME value TO last; ALTER TABLE keys RENAME next TO value`, "new"},
		"a swap":              {``, swap, "new"},
		"a restore":           {``, `DROP TABLE keys; CREATE TABLE keys AS SELECT 'a' AS id, 'new' AS value`, "new"},
		"triggers off and on": {``, `ALTER TABLE keys DISABLE TRIGGER USER; DELETE FROM keys; ALTER TABLE keys ENABLE TRIGGER USER`, revoked},
		"DETACH":              {partition, `ALTER TABLE keys DETACH PARTITION first`, revoked},
		"DROP of a partition": {partition, `DROP TABLE first`, revoked},
		"row security":        {``, `ALTER TABLE keys ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY`, revoked},
		"a policy altered": {`ALTER TABLE keys ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY; CREATE POLICY p ON keys USING (true)`,
			`ALTER POLICY p ON keys USING (false)`, revoked},
		"an enum's value renamed": {`CREATE TYPE e AS ENUM ('old'); ALTER TABLE keys ALTER value TYPE e USING value::e`,
			`ALTER TYPE e RENAME VALUE 'old' TO 'new'`, "new"},
		"unwatch, a bulk load, watch": {``, `SELECT lockstep.unwatch('keys'); DELETE FROM keys; SELECT lockstep.watch('keys', 'key:{id}')`, revoked},
		"a new parent":                {``, `CREATE TABLE parent (id text); ALTER TABLE keys INHERIT parent; DELETE FROM parent`, revoked},
	} {
		for by, cfg := range map[string]fanout.Config{"a heartbeat": brief, "Confirm": steady, "CALL": brief} {
			t.Run(name+"/"+by, func(t *testing.T) {
				f := newFleet(t)
				f.exec(c.before)
				r := f.direct(cfg)
				for range 5 { // until it no longer searches the catalog each time
					r.confirm()
				}
				f.exec(c.ddl)
				switch by {
				case "Confirm":
					r.confirm()
				case "CALL":
					f.exec(call)
				default:
					must.Within(f, patience, "the change is noticed", func() bool { return r.get("a") == c.want })
				}
				r.want("a", c.want)
			})
		}
	}
}

// 1. DDL changes what a read returns. 2. A load reads that. 3. The DDL is undone before any node has looked.
func TestDDLThatIsUndone(t *testing.T) {
	t.Parallel()
	const columns = `ALTER TABLE keys RENAME value TO spare; ALTER TABLE keys RENAME next TO value; ALTER TABLE keys RENAME spare TO next`
	const tables = `ALTER TABLE keys RENAME TO spare; ALTER TABLE other RENAME TO keys; ALTER TABLE spare RENAME TO other`
	for name, c := range map[string]struct{ before, do, undo string }{
		"columns swapped": {`ALTER TABLE keys ADD next text DEFAULT 'new'`, columns, columns},
		"tables swapped":  {`CREATE TABLE other (LIKE keys)`, tables, tables},
		"row security":    {`ALTER TABLE keys FORCE ROW LEVEL SECURITY`, `ALTER TABLE keys ENABLE ROW LEVEL SECURITY`, `ALTER TABLE keys DISABLE ROW LEVEL SECURITY`},
		"an enum": {`CREATE TYPE e AS ENUM ('old'); ALTER TABLE keys ALTER value TYPE e USING value::e`,
			`ALTER TYPE e RENAME VALUE 'old' TO 'new'`, `ALTER TYPE e RENAME VALUE 'new' TO 'old'`},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFleet(t)
			f.exec(c.before + `; INSERT INTO keys VALUES ('c', 'old')`)
			r := f.direct(steady)
			f.exec(c.do)
			r.loaded.Store(new(func() { f.exec(c.undo) }))
			must.Equal(t, "the load saw the DDL", r.get("c") != "old", true)
			r.confirm()
			r.want("c", "old")
		})
	}
}

func TestHarmlessDDLAndOtherTablesFlushNothing(t *testing.T) {
	f := newFleet(t)
	r := f.direct(steady)
	for _, sql := range []string{
		`CREATE INDEX ON keys (value)`, `VACUUM (ANALYZE, FREEZE) keys`, `COMMENT ON TABLE keys IS 'secret'`,
		`CREATE TABLE other (id text REFERENCES keys); SELECT lockstep.watch('other', 'other:{id}')`,
		`SELECT lockstep.watch('keys', 'key:{id}'), lockstep.watch_as('second', 'keys', 'second:{id}')`,
		`TRUNCATE other`, `ALTER TABLE other ADD more text`, `ALTER TABLE other DISABLE TRIGGER USER`,
	} {
		f.exec(sql)
		r.confirm()
		r.wantKept("a")
	}
	r.wantFlushes(fanout.Flushes{})
}

func TestLostWatchIsReportedAndReadThrough(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct{ loss, cause, cure string }{
		"watched again": {swap, "it has no triggers", `SELECT lockstep.watch('keys', 'key:{id}')`},
		"other templates": {`CREATE TABLE fresh AS TABLE keys; SELECT lockstep.watch('fresh', 'staging:{id}'); DROP TABLE keys; ALTER TABLE fresh RENAME TO keys`,
			"its triggers are for other templates, as after a swap. As its owner, run: SELECT lockstep.watch_as('', 'public.keys', 'key:{id}', 'staging:{id}')",
			`SELECT lockstep.watch('keys', 'staging:{id}')`},
		"given up": {swap, "it has no triggers", `SELECT lockstep.unwatch('keys')`},
		"disabled": {`ALTER TABLE keys DISABLE TRIGGER lockstep_update`, "a trigger on public.keys is disabled", `SELECT lockstep.watch('keys', 'key:{id}')`},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFleet(t)
			logs, cfg := logtest.New(t, "the node"), brief
			cfg.Logger = logs.Logger()
			r := f.direct(cfg)
			f.exec(c.loss)
			must.Eventually(t, "the log has it", func() bool { return strings.Contains(logs.String(), "the watch on public.keys is lost: "+c.cause) })
			must.Contain(t, r.Status().LostWatches, c.cause)
			r.confirm()
			r.get("a")
			f.exec(`UPDATE keys SET value = 'unseen'`)
			r.want("a", "unseen") // with no confirmation

			f.exec(c.cure)
			must.Eventually(t, "the status is clear", func() bool { return r.Status().LostWatches == "" })
			r.warm("a")
		})
	}
}

func TestWatchFollowsANewChild(t *testing.T) {
	f := newFleet(t)
	r := f.direct(brief)
	f.exec(`CREATE TABLE child () INHERITS (keys)`)
	f.exec(call)
	must.Eventually(t, "the watch is mended", func() bool { r.get("a"); return r.inMemory("a") })
	r.want("c", revoked)
	f.exec(`INSERT INTO child VALUES ('c', 'new')`)
	r.confirm()
	r.want("c", "new")
	r.wantKept("a")
}

// ENABLE TRIGGER USER, as after a bulk load, also takes the triggers' modes.
func TestTriggersGetTheirModesBack(t *testing.T) {
	f := newFleet(t)
	r := f.direct(brief)
	f.exec(`ALTER TABLE keys DISABLE TRIGGER USER; ALTER TABLE keys ENABLE TRIGGER USER`)
	r.confirm()
	r.warm("a")
	pgtest.Exec(t, pgtest.Pool(t, pgtest.Superuser(t, f.url)+"&session_replication_role=replica"), `DELETE FROM keys WHERE id = 'a'`)
	r.confirm()
	r.want("a", revoked)
}

// 1. A watch is lost. 2. The replica's lease ends. 3. A write is confirmed with no replica to wait for.
func TestCallWithALostWatchAndNoLease(t *testing.T) {
	f := newFleet(t)
	r := f.linked(brief)
	r.link.Cut()
	r.awaitLease(false)
	f.exec(`ALTER TABLE keys DISABLE TRIGGER USER; DELETE FROM keys WHERE id = 'a'`)
	f.exec(call)
	r.link.Heal()
	r.awaitLease(true)
	r.want("a", revoked)
}

// Noticing DDL must never make a heartbeat wait for a user's transaction.
func TestOpenTransactionsHoldUpNoReview(t *testing.T) {
	f := newFleet(t)
	f.exec(`CREATE TABLE other (id text); SELECT lockstep.watch('other', 'other:{id}')`)
	r := f.direct(steady)
	f.exec(`ALTER TABLE keys ALTER value TYPE text USING 'new'`)
	pgtest.Begin(f, f.db, `TRUNCATE other`) // It records both changes, and keeps their rows locked.
	r.confirm()
	r.want("a", "new")
	must.Equal(t, "reconnects", r.Status().Reconnects.Sync, 0)
}

// Confirm has stopped searching the catalog by the time that each of these comes.
func TestConfirmNoticesDDLOnTablesThatItHasNotMet(t *testing.T) {
	f := newFleet(t)
	r := f.direct(steady)
	for _, ddl := range []string{
		`CREATE TABLE later (id int); SELECT lockstep.watch('later', 'later:{id}'); ALTER TABLE later ADD more text`,
		`DROP TABLE later`,
		`CREATE TABLE later (id int)`,
	} {
		for range 5 {
			r.confirm()
		}
		f.exec(ddl)
		before := pgtest.Value[int](t, f.db, `SELECT count(*) FROM lockstep.log`)
		r.confirm()
		must.Equal(t, "flushes logged after "+ddl, pgtest.Value[int](t, f.db, `SELECT count(*) FROM lockstep.log`)-before, 1)
	}
}
