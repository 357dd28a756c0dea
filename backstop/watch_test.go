package backstop_test

import (
	"crypto/rand"
	"net/url"
	"strings"
	"testing"

	"github.com/lockstep-cache/lockstep/backstop"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
)

func (r *reader) wantError(sql, text string) {
	r.Helper()
	if _, err := r.pool.Exec(r.Context(), sql); err == nil || !strings.Contains(err.Error(), text) {
		r.Errorf("%s: got %v, want an error saying %q", sql, err, text)
	}
}

func TestWatchLogsOldAndNewRows(t *testing.T) {
	r := newReader(t)
	r.watch(`
		CREATE TABLE users (id int PRIMARY KEY, org int, name text);
		CREATE TABLE keys (id text, owner int REFERENCES users ON DELETE CASCADE ON UPDATE CASCADE);
		SELECT lockstep.watch('users', 'user:{id}', 'name:{org}/{name}'), lockstep.watch('keys', '{id}@{owner}', 'keys')`)
	for _, step := range []struct {
		sql  string
		want []string
	}{
		{`INSERT INTO users VALUES (1, 7, 'ann'), (2, NULL, 'bo')`, []string{"name:7/ann", "user:1", "user:2"}},
		{`UPDATE users SET name = 'eve' WHERE id = 1`, []string{"name:7/ann", "name:7/eve", "user:1"}},
		{`UPDATE users SET name = 'nobody' WHERE false`, nil},
		{`INSERT INTO users VALUES (2), (3) ON CONFLICT (id) DO UPDATE SET org = 8`, []string{"name:8/bo", "user:2", "user:3"}},
		{`INSERT INTO keys VALUES ('k', 3), ('l', 3)`, []string{"k@3", "keys", "l@3"}},
		{`UPDATE users SET id = 4 WHERE id = 3`, []string{"k@3", "k@4", "keys", "l@3", "l@4", "user:3", "user:4"}},
		{`DELETE FROM users WHERE id = 4`, []string{"k@4", "keys", "l@4", "user:4"}},
	} {
		r.exec(step.sql)
		r.wantTags(step.want...)
	}

	r.exec(`INSERT INTO users SELECT generate_series(10, 10010)`)
	r.wantClasses("name:", "user:")
	for _, sql := range []string{ // The first template of keys has no class.
		`INSERT INTO keys VALUES (repeat('x', 9000), 1)`,
		`TRUNCATE keys`,
	} {
		r.exec(sql)
		r.wantFlush(backstop.CauseRequested)
	}
	r.exec(`INSERT INTO keys SELECT 'same', 1 FROM generate_series(1, 10001)`)
	r.wantTags("keys", "same@1")
}

func TestWatchAgainAddsAndUnwatchRemoves(t *testing.T) {
	r := newReader(t)
	r.exec(`CREATE TABLE t (id int, other int) PARTITION BY RANGE (id); CREATE TABLE rest PARTITION OF t DEFAULT;
		SELECT lockstep.watch('t', 'a:{id}'), lockstep.watch('t', 'a:{id}')`)
	r.wantClasses("a:")
	r.logs(`INSERT INTO t VALUES (1)`, "a:1")
	r.logs(`SELECT lockstep.watch('t', 'b:{id}'); INSERT INTO t VALUES (2)`, "a:2", "b:2")
	r.logs(`SELECT lockstep.watch('t', 'a:{other}'); INSERT INTO t VALUES (3, 4)`, "a:4", "b:3")
	r.exec(`SELECT lockstep.review_watches()`)
	r.wantClasses("a:", "b:")
	r.watch(`SELECT lockstep.watch('rest', 'b:{id}')`)
	r.logs(`DELETE FROM rest WHERE id = 2`, "b:2")

	r.exec(`ALTER TABLE t RENAME id TO n; INSERT INTO t VALUES (3)`)
	r.wantClasses("a:", "b:")

	r.watch(`SELECT lockstep.unwatch('t'), lockstep.unwatch('t'), lockstep.unwatch('rest')`)
	r.logs(`DELETE FROM t; TRUNCATE t`)
}

func TestNoSettingOfTheWriterChangesATag(t *testing.T) {
	r := newReader(t)
	r.watch(`CREATE TABLE t (b bytea, at timestamptz, d date, i interval, f float8, c regclass);
		SELECT lockstep.watch('t', 'b:{b}', 'at:{at}', 'd:{d}', 'i:{i}', 'f:{f}', 'c:{c}')`)
	r.logs(`SET LOCAL bytea_output = escape; SET LOCAL TimeZone = 'Asia/Kolkata'; SET LOCAL DateStyle = German;
		SET LOCAL IntervalStyle = iso_8601; SET LOCAL extra_float_digits = -14; SET LOCAL quote_all_identifiers = on;
		INSERT INTO t VALUES ('\x41', '2030-01-02 03:04+00', '2030-01-02', '1 day', 0.125, 't')`,
		"at:2030-01-02 03:04:00+00", `b:\x41`, "c:public.t", "d:2030-01-02", "f:0.125", "i:1 day")
}

func TestReplicaRoleLogsEachWriteOnce(t *testing.T) {
	r := newReader(t)
	r.watch(partitioned + `CREATE TABLE alone (id int); SELECT lockstep.watch('t', 't:{id}'), lockstep.watch('alone', 'alone:{id}')`)
	r.exec(`CREATE TABLE late PARTITION OF t DEFAULT`)
	for _, role := range []string{"origin", "replica"} {
		writer := pgtest.Pool(t, pgtest.Superuser(t, r.url)+"&session_replication_role="+role)
		pgtest.Exec(t, writer, `INSERT INTO alone VALUES (1); INSERT INTO t VALUES (1, 'active'), (2, 'late')`)
		r.wantTags("alone:1", "t:1", "t:2")
		pgtest.Exec(t, writer, `UPDATE alone SET id = 2; DELETE FROM t WHERE id = 2`)
		r.wantTags("alone:1", "alone:2", "t:2")
		pgtest.Exec(t, writer, `TRUNCATE alone, t`)
		r.wantClasses("alone:", "t:")
	}
}

func TestWatchKeepsNamesAndValuesAsText(t *testing.T) {
	r := newReader(t)
	r.watch(`
		CREATE SCHEMA "My Schema";
		CREATE TABLE "My Schema"."o'dd ""%s" ("Select" text, "a""; b%I" text, tags text);
		SELECT lockstep.watch('"My Schema"."o''dd ""%s"', '100%s ''\:{Select}{a"; b%I}|{tags}')`)
	r.exec(`INSERT INTO "My Schema"."o'dd ""%s" VALUES ('it''s', '{tags}', 'é')`)
	r.wantTags(`100%s '\:it's{tags}|é`)
}

func TestWatchRefusesMistakes(t *testing.T) {
	r := newReader(t)
	r.exec(`CREATE TABLE t (id int); CREATE VIEW v AS TABLE t`)
	for arguments, text := range map[string]string{
		`'t', 'a:{id}', 'b:{ID}'`: `table public.t has no column "ID"`,
		`'t', 'a:{ctid}'`:         `no column "ctid"`,
		`'t', 'a:{id'`:            "malformed template",
		`'t', 'a:{}'`:             "malformed template",
		`'t', 'a:{{id}}'`:         "malformed template",
		`'t', repeat('{id}', 33)`: "malformed template",
		`'t', ''`:                 "between 1 and 1024 bytes",
		`'t', NULL`:               "between 1 and 1024 bytes",
		`'t', repeat('x', 1025)`:  "between 1 and 1024 bytes",
		`'t', VARIADIC '{}'`:      "between 1 and 32 templates",
		`'t', VARIADIC array_fill('a'::text,'{33}')`: "between 1 and 32 templates",
		`'v', 'a:{id}'`:       "public.v is not a table",
		`'missing', 'a'`:      "does not exist",
		`'lockstep.log', 'a'`: "cannot watch itself",
	} {
		r.wantError(`SELECT lockstep.watch(`+arguments+`)`, text)
	}
	r.exec(`INSERT INTO t VALUES (1)`)
	r.wantTags()
}

// as returns a reader that connects as a new role with no rights, and its name.
func (r *reader) as() (*reader, string) {
	role := "writer_" + strings.ToLower(rand.Text())
	_, err := pgtest.Pool(r, pgtest.Superuser(r, r.url)).Exec(r.Context(), `CREATE ROLE `+role+` LOGIN PASSWORD 'writer'`)
	must.OK(r, err)
	u, err := url.Parse(r.url)
	must.OK(r, err)
	u.User = url.UserPassword(role, "writer")
	return &reader{T: r.T, pool: pgtest.Pool(r, u.String())}, role
}

func TestOtherRoles(t *testing.T) {
	r := newReader(t)
	writer, role := r.as()
	r.watch(`CREATE TABLE t (id int); SELECT lockstep.watch('t', 't:{id}'); GRANT INSERT ON t TO ` + role)
	writer.exec(`INSERT INTO t VALUES (1)`)
	r.wantTags("t:1")

	r.exec(`GRANT USAGE ON SCHEMA lockstep TO ` + role + `; GRANT CREATE ON SCHEMA public TO ` + role)
	writer.exec(`CREATE TYPE colour AS ENUM ('red'); CREATE TABLE own (c colour)`)
	writer.wantError(`SELECT lockstep.invalidate('x')`, "permission denied")
	writer.wantError(`SELECT lockstep.watch('own', 'c:{c}')`, "permission denied")

	r.exec(`GRANT EXECUTE ON FUNCTION lockstep.invalidate, lockstep.compile_watch TO ` + role)
	// The trigger runs with the rights of the schema's owner, so it must not call the cast.
	writer.exec(`
		CREATE FUNCTION shout(colour) RETURNS text LANGUAGE sql AS $$ SELECT 'RED' $$;
		CREATE CAST (colour AS text) WITH FUNCTION shout AS IMPLICIT;
		SELECT lockstep.watch('own', 'c:{c}')`)
	r.wantClasses("c:")
	writer.append(writer.pool, "by hand")
	writer.exec(`INSERT INTO own VALUES ('red')`)
	r.wantTags("by hand", "c:red")

	writer.wantError(`SELECT * FROM lockstep.log`, "permission denied")
	writer.wantError(`SELECT lockstep.prune_log('1 s', 1)`, "permission denied")
	writer.wantError(`SELECT lockstep.watch('t', 'other')`, "As that role, run: SELECT lockstep.watch_as('', 'public.t', 'other')")
	writer.wantError(`SELECT lockstep.unwatch('t')`, "must be owner")
}

// The role attaches its compiled function with no transition table, beside a view of that name.
func TestTriggerFunctionRunsNoCodeOfItsCaller(t *testing.T) {
	r := newReader(t)
	writer, role := r.as()
	r.exec(`GRANT USAGE ON SCHEMA lockstep TO ` + role + `; GRANT CREATE ON SCHEMA public TO ` + role + `;
		GRANT EXECUTE ON FUNCTION lockstep.compile_watch TO ` + role)
	writer.exec(`CREATE TABLE own (id text); CREATE TABLE ran_as (role text); GRANT ALL ON ran_as TO PUBLIC;
		CREATE FUNCTION note() RETURNS text LANGUAGE sql AS $$ INSERT INTO public.ran_as VALUES (current_user) RETURNING role $$;
		CREATE TEMP VIEW new_rows AS SELECT note() AS id; CREATE TEMP VIEW old_rows AS SELECT note() AS id;
		GRANT SELECT ON new_rows, old_rows TO PUBLIC;
		DO $$ BEGIN
			EXECUTE format('CREATE TRIGGER own AFTER INSERT OR DELETE ON own EXECUTE FUNCTION %s()', lockstep.compile_watch('{"own:{id}"}', current_user));
		END $$;
		INSERT INTO own VALUES ('a'); DELETE FROM own`)
	must.Equal(t, "calls of the role's function", pgtest.Value[int](t, writer.pool, `SELECT count(*) FROM ran_as`), 0)
	r.wantClasses("own:")
}
