package dev

import (
	"net/http"
	"testing"
	"time"

	"github.com/lockstep-cache/lockstep/fanout"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
	"github.com/lockstep-cache/lockstep/internal/testkit/program"
	"github.com/lockstep-cache/lockstep/internal/testkit/webtest"
	"github.com/lockstep-cache/lockstep/migrations"
)

func TestOnlyDevsOwnDeadReplicasAreRetired(t *testing.T) {
	t.Parallel()
	url := pgtest.Database(t)
	pool := pgtest.Pool(t, url)
	must.OK(t, migrations.Coherence(t.Context(), pool))
	join := func(id, address string) {
		node, err := fanout.Start(t.Context(), pool, fanout.Config{ID: id, Address: address, Lease: time.Minute})
		must.OK(t, err)
		t.Cleanup(func() { node.Close() })
	}
	retired := func() string {
		return pgtest.Value[string](t, pool, `SELECT string_agg(id, ' ') FROM lockstep.roster WHERE departed`)
	}
	join("replica-1", "http://"+program.FreeAddress(t))
	join("orders", "http://"+program.FreeAddress(t))
	must.OK(t, retireDeadReplicas(t.Context(), url))
	must.Equal(t, "retired", retired(), "replica-1")

	join("replica-2", webtest.Serve(t, http.NotFound))
	if retireDeadReplicas(t.Context(), url) == nil {
		t.Error("a replica that still listens was taken for dead")
	}
	must.Equal(t, "retired", retired(), "replica-1")
}
