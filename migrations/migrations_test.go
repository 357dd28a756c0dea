package migrations

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"testing/fstest"

	"golang.org/x/sync/errgroup"

	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
)

func TestMain(m *testing.M) { pgtest.Main(m) }

func wantSchemaError(t *testing.T, err error, text string) {
	t.Helper()
	if !errors.Is(err, ErrSchema) || !strings.Contains(err.Error(), text) {
		t.Fatalf("got %v, want ErrSchema saying %q", err, text)
	}
}

func TestReplicasMigrateTogether(t *testing.T) {
	t.Parallel()
	pool := pgtest.Pool(t, pgtest.Database(t))
	var replicas errgroup.Group
	for range 6 {
		replicas.Go(func() error { return Frontend(t.Context(), pool) })
	}
	must.OK(t, errors.Join(replicas.Wait(), Check(t.Context(), pool)))
	if !pgtest.Value[bool](t, pool, `SELECT count(*) = count(DISTINCT version_id) FROM lockstep.migration`) {
		t.Error("a migration was applied twice")
	}
	if pgtest.Value[bool](t, pool, `SELECT rolsuper FROM pg_roles WHERE rolname = current_user`) {
		t.Error("the test ran as a superuser")
	}
}

func TestEachLayerInstallsAlone(t *testing.T) {
	t.Parallel()
	pool := pgtest.Pool(t, pgtest.Database(t))
	wantSchemaError(t, Check(t.Context(), pool), "lockstep is not installed")
	if pgtest.Value[bool](t, pool, `SELECT to_regnamespace('lockstep') IS NOT NULL`) {
		t.Error("Check created the schema")
	}
	must.OK(t, Coherence(t.Context(), pool))
	wantSchemaError(t, Check(t.Context(), pool), "lockstep_credential is not installed")
	must.OK(t, Connections(t.Context(), pool))
	wantSchemaError(t, Check(t.Context(), pool), "lockstep_iam is not installed")
}

func TestOlderAndNewerSchemas(t *testing.T) {
	t.Parallel()
	pool := pgtest.Pool(t, pgtest.Database(t))
	must.OK(t, Frontend(t.Context(), pool))

	pgtest.Exec(t, pool, `INSERT INTO lockstep_iam.migration (version_id, is_applied) VALUES (9000, true)`)
	wantSchemaError(t, Check(t.Context(), pool), "lockstep_iam is newer than this binary (migration 9000")
	wantSchemaError(t, Frontend(t.Context(), pool), "newer than this binary")

	pgtest.Exec(t, pool, `DELETE FROM lockstep_iam.migration WHERE version_id = 9000;`+fmt.Sprintf(setRevision, "lockstep", 9000))
	wantSchemaError(t, Frontend(t.Context(), pool), "lockstep is newer than this binary")

	pgtest.Exec(t, pool, `DROP FUNCTION lockstep.prune_log;`+fmt.Sprintf(setRevision, "lockstep", 0))
	wantSchemaError(t, Check(t.Context(), pool), "the functions of lockstep are older than this binary")
	must.OK(t, errors.Join(Frontend(t.Context(), pool), Check(t.Context(), pool)))
	pgtest.Exec(t, pool, `SELECT lockstep.prune_log('1 h', 1)`)

	pgtest.Exec(t, pool, `DELETE FROM lockstep.migration WHERE version_id = 5`)
	wantSchemaError(t, Check(t.Context(), pool), "lockstep is older than this binary (migration 5")
}

func TestFailedMigrationLeavesNothingAndGapsAreFilled(t *testing.T) {
	t.Parallel()
	pool := pgtest.Pool(t, pgtest.Database(t))
	up := func(sql string) *fstest.MapFile { return &fstest.MapFile{Data: []byte(sql)} }
	files := fstest.MapFS{"x/00005_later.sql": up("CREATE TABLE extra.later ();")}
	extra := schema{name: "extra", steps: "x", files: files}
	must.OK(t, migrate(t.Context(), pool, nil, coherence, extra))

	files["x/00002_earlier.sql"] = up("CREATE TABLE extra.earlier ();\nSELECT 1/0;")
	err := migrate(t.Context(), pool, nil, extra)
	if err == nil || !strings.Contains(err.Error(), "version 2") || !strings.Contains(err.Error(), "division by zero") {
		t.Fatalf("got %v, want the version and the cause", err)
	}
	if pgtest.Value[bool](t, pool, `SELECT to_regclass('extra.earlier') IS NOT NULL`) {
		t.Error("half of the migration stayed")
	}

	files["x/00002_earlier.sql"] = up("CREATE TABLE extra.earlier ();")
	must.OK(t, migrate(t.Context(), pool, nil, extra))
	if !pgtest.Value[bool](t, pool, `SELECT to_regclass('extra.earlier') IS NOT NULL`) {
		t.Error("the earlier migration was not applied")
	}
}

func TestSchemaMadeByAnAdministrator(t *testing.T) {
	t.Parallel()
	url := pgtest.Database(t)
	pool := pgtest.Pool(t, url)
	pgtest.Exec(t, pool, `CREATE SCHEMA lockstep`)
	pgtest.Exec(t, pool, `DO $$ BEGIN EXECUTE format('REVOKE CREATE ON DATABASE %I FROM current_user', current_database()); END $$`)
	must.OK(t, Coherence(t.Context(), pool))
	if err := Connections(t.Context(), pool); err == nil || !strings.Contains(err.Error(), "permission denied") {
		t.Errorf("got %v, want permission denied", err)
	}
}
