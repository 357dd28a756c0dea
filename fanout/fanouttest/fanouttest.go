// Package fanouttest starts a node for a test.
package fanouttest

import (
	"testing"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/lockstep-cache/lockstep/fanout"
	"github.com/lockstep-cache/lockstep/migrations"
)

// Start installs the schema if need be, and returns a node that closes with the test. The
// database must be the test's own, and may be a copy of a template.
//
// On a copy, confirmations would wait a lease for replicas that may still be serving from
// the original. A test has none, so Start ends that wait.
func Start(t testing.TB, pool *pgxpool.Pool) *fanout.Node {
	t.Helper()
	if err := migrations.Coherence(t.Context(), pool); err != nil {
		t.Fatal(err)
	}
	node, err := fanout.Start(t.Context(), pool, fanout.Config{})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := node.Close(); err != nil {
			t.Error(err)
		}
	})
	if _, err := pool.Exec(t.Context(), `DELETE FROM lockstep.hold WHERE true`); err != nil {
		t.Fatal(err)
	}
	return node
}
