package dev

import (
	"fmt"
	"io"
	"net"
	"testing"
	"time"

	"github.com/lockstep-cache/lockstep/fanout"
	"github.com/lockstep-cache/lockstep/internal/base/seal"
	"github.com/lockstep-cache/lockstep/internal/operation/admin"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
	"github.com/lockstep-cache/lockstep/internal/testkit/program"
)

func TestMain(m *testing.M) { pgtest.Main(m) }

func TestOnlyDevsOwnListIsForgottenAndOnlyOnceItsVouchesHaveEnded(t *testing.T) {
	t.Parallel()
	url := pgtest.Database(t)
	_, err := initialize(t.Context(), &folder{dir: t.TempDir(), state: state{MasterKey: seal.GenerateKey(), Credentials: map[string]admin.Installation{}}}, url)
	must.OK(t, err)
	pool := pgtest.Pool(t, url)
	const lease = time.Minute
	var ours witnessList
	for range witnessCount {
		ours = append(ours, "http://"+program.FreeAddress(t))
	}
	for _, address := range ours[:witnessMajority] {
		node, err := fanout.Start(t.Context(), pool, fanout.Config{Address: address, Lease: lease, Witnesses: &fanout.Witnesses{URLs: ours}})
		must.OK(t, err)
		defer node.Close()
	}
	expect := func(what string, w witnessList, dead time.Duration, kept bool) {
		t.Helper()
		_, err := w.forget(t.Context(), url, time.Now().Add(-dead))
		must.OK(t, err)
		must.Equal(t, "the list is kept "+what, pgtest.Value[bool](t, pool, `SELECT lockstep.witness_list() <> ''`), kept)
	}
	expect("when it is somebody else's", witnessList{ours[0], ours[1], "http://" + program.FreeAddress(t)}, 2*lease, true)
	expect("while a vouch may run", ours, lease/2, true)
	expect("after that", ours, 2*lease, false)
}

func TestWitnessesThatOutlivedDevAreNotTakenForDead(t *testing.T) {
	t.Parallel()
	var w witnessList
	for range witnessCount {
		l, err := net.Listen("tcp", "127.0.0.1:0")
		must.OK(t, err)
		defer l.Close()
		w = append(w, "http://"+l.Addr().String())
	}
	must.Contain(t, fmt.Sprint(w.forgetLastRun(t.Context(), pgtest.Database(t), io.Discard)), "still listen at "+w[0])
}
