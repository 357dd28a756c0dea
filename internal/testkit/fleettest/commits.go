package fleettest

import (
	"testing"

	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
)

// HoldCommits stops the mutations whose action matches a regular expression at their audit
// row, where they have taken all their locks and have yet to commit.
func (f *Fleet) HoldCommits(t testing.TB, actions string) (release func()) {
	t.Helper()
	f.SQL(t, `
		CREATE OR REPLACE FUNCTION lockstep_iam.hold() RETURNS trigger LANGUAGE plpgsql AS
			'BEGIN PERFORM pg_advisory_xact_lock_shared(1); RETURN NULL; END';
		CREATE OR REPLACE TRIGGER hold AFTER INSERT ON lockstep_iam.audit
			FOR EACH ROW WHEN (NEW.action ~ '`+actions+`') EXECUTE FUNCTION lockstep_iam.hold()`)
	tx := pgtest.Begin(t, f.Pool, `SELECT pg_advisory_xact_lock(1)`)
	return func() { must.OK(t, tx.Rollback(t.Context())) }
}

// Blocked counts the statements that wait for a lock.
func (f *Fleet) Blocked(t testing.TB) int {
	t.Helper()
	return pgtest.Value[int](t, f.Pool, `SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'`)
}

// AwaitBlocked waits until at least n statements wait for a lock.
func (f *Fleet) AwaitBlocked(t testing.TB, n int) {
	t.Helper()
	must.Eventually(t, "statements wait for a lock", func() bool { return f.Blocked(t) >= n })
}
