package fleettest

import (
	"testing"

	"github.com/lockstep-cache/lockstep/internal/server/config"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
)

// listWitnesses gives the next replica the list, and its address if it is on it.
func (f *Fleet) listWitnesses(cfg *config.Config) {
	scheme := "http://"
	if cfg.TLS.CertFile != "" {
		scheme = "https://"
	}
	for i, address := range f.witnesses {
		cfg.Auth.Cache.Fanout.Witnesses = append(cfg.Auth.Cache.Fanout.Witnesses, scheme+address)
		if i == len(f.Replicas) {
			cfg.Listen = address
		}
	}
}

// awaitWitnesses waits until every replica has its grace, and every witness its peers and a floor.
func (f *Fleet) awaitWitnesses(t testing.TB) {
	t.Helper()
	for i, r := range f.Replicas {
		must.Eventually(t, r.ID()+" sees every witness ready", func() bool {
			q := r.Runner().Node.Status().Quorum
			return q.Spare == len(f.witnesses)/2 || i >= len(f.witnesses) && q.GraceLeft > 0
		})
	}
	pgtest.Until(t, f.Pool, `count(floor) = $1 FROM lockstep.roster`, len(f.witnesses))
}

// Outage turns every replica's link into a black hole, and waits until all serve on vouches.
func (f *Fleet) Outage(t testing.TB) {
	t.Helper()
	for _, r := range f.Replicas {
		r.Link.BlackHole()
	}
	f.AwaitVouches(t)
}

// AwaitVouches waits until every replica has given up on Postgres and serves on vouches.
func (f *Fleet) AwaitVouches(t testing.TB) {
	t.Helper()
	for _, r := range f.Replicas {
		must.Eventually(t, r.ID()+" serves on vouches", r.Runner().Node.CutOff)
	}
}
