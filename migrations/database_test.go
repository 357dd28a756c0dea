package migrations

import (
	"errors"
	"os/exec"
	"strings"
	"testing"

	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
	"github.com/lockstep-cache/lockstep/internal/testkit/program"
)

func TestNoSettingOfTheRoleMatters(t *testing.T) {
	t.Parallel()
	url := pgtest.Database(t)
	plain := pgtest.Pool(t, url)
	pgtest.Exec(t, plain, `
		CREATE SCHEMA own;
		CREATE FUNCTION own.clock_timestamp() RETURNS timestamptz LANGUAGE sql RETURN to_timestamp(1 / (random() * 0)::int)`)
	for _, setting := range []string{
		`statement_timeout = '250ms'`, `default_transaction_isolation = serializable`, `search_path = own, pg_catalog`,
		`IntervalStyle = sql_standard`, `standard_conforming_strings = off`,
	} {
		pgtest.Exec(t, plain, `ALTER DATABASE `+pgtest.Value[string](t, plain, `SELECT current_database()`)+` SET `+setting)
	}
	pool := pgtest.Pool(t, url)
	must.OK(t, errors.Join(Frontend(t.Context(), pool), Check(t.Context(), pool)))
	must.OK(t, migrate(t.Context(), pool, nil, extra(`SELECT pg_sleep(0.3);
		CREATE TABLE extra.seen AS SELECT concat_ws(' ', current_setting('transaction_isolation'), interval '-1 1:00', '\n');`)))
	must.Equal(t, "what the migration saw", pgtest.Value[string](t, plain, `TABLE extra.seen`), `read committed -1 days +01:00:00 \n`)
}

func TestSchemaOnlyDump(t *testing.T) {
	t.Parallel()
	program.Need(t, "pg_dump", "psql")
	source := pgtest.Database(t)
	must.OK(t, Frontend(t.Context(), pgtest.Pool(t, source)))
	load := func(t *testing.T, dump, target string) {
		psql := exec.Command("psql", "-Xq", "-v", "ON_ERROR_STOP=1", target)
		psql.Stdin = strings.NewReader(program.Output(t, exec.Command("sh", "-c", dump+` "$0"`, source)))
		program.Output(t, psql)
	}
	for _, advice := range []string{dumpVersions, dropSchemas} {
		url := pgtest.Database(t)
		load(t, "pg_dump --schema-only", url)
		pool := pgtest.Pool(t, url)
		for _, err := range []error{Coherence(t.Context(), pool), Connections(t.Context(), pool), Frontend(t.Context(), pool), Check(t.Context(), pool)} {
			wantSchemaError(t, err, advice)
		}
		if advice == dumpVersions {
			load(t, advice, url)
		} else {
			pgtest.Exec(t, pool, advice)
		}
		must.OK(t, errors.Join(Frontend(t.Context(), pool), Check(t.Context(), pool)))
		pgtest.Exec(t, pool, `INSERT INTO lockstep_iam.accounts (id, name) VALUES ('123456789012', 'a')`)
		must.Equal(t, "tags", pgtest.Value[int](t, pool, `SELECT count(*) FROM lockstep.log WHERE tag = 'account:123456789012'`), 1)
	}
}
