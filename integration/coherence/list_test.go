package coherence

import (
	"fmt"
	"strings"
	"testing"

	"github.com/lockstep-cache/lockstep/fanout"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/migrations"
)

func (r *replica) awaitProblem(want string) {
	r.f.Helper()
	must.Within(r.f, patience, "the status says "+want, func() bool { return strings.Contains(r.Status().WitnessProblem, want) })
	if q := r.Status().Quorum; q != nil && q.GraceLeft > 0 {
		r.f.Errorf("it has a grace: %+v", q)
	}
}

func (r *replica) awaitGrace() {
	r.f.Helper()
	must.Within(r.f, patience, "it has a grace", func() bool { return r.Status().Quorum.GraceLeft > 0 })
}

func TestListWaitsForAMajority(t *testing.T) {
	p := panelOf(newFleet(t))
	first := p.direct(p.config("w0", "HTTP://W0:80/"))
	first.awaitProblem("only 1 of the 3 witnesses")
	p.route("", 1, p.direct(p.config("w1", p.urls[1])).Handler())
	first.awaitGrace()
	first.awaitSpare(0)
}

func TestListChangesOnceNoGraceCanBeRunning(t *testing.T) {
	p := newPanel(newFleet(t), shortGrace)
	straggler := p.reader()
	q := panelOf(p.fleet)
	q.urls[2] = "http://w3"
	for i, w := range p.witnesses {
		must.OK(t, w.Close())
		q.witnesses = append(q.witnesses, q.linked(q.config(fmt.Sprint("w", i), q.urls[i])))
	}
	q.witnesses[0].awaitProblem("replica reader has a grace under the fleet's list of witnesses, which is http://w0 http://w1 http://w2")
	q.witnesses[0].link.Cut()
	q.witnesses[0].awaitLease(false)
	must.Equal(t, "requests under a list that is not in force", q.requests.Load(), 0)
	q.witnesses[0].link.Heal()

	straggler.link.Cut()
	q.witnesses[0].awaitGrace()
	must.Equal(t, "the straggler's grace", straggler.Status().Quorum.GraceLeft, 0)
	straggler.link.Heal()
	straggler.awaitProblem("which is http://w0 http://w1 http://w3")
}

// The schema is as in a copy from before there were witnesses.
func TestReplicasBringTheListIntoANewEpoch(t *testing.T) {
	p := newPanel(newFleet(t), 0)
	r := p.reader()
	p.cut(append(p.witnesses, r)...)
	p.exec(`DROP SCHEMA lockstep CASCADE`)
	must.OK(t, migrations.Coherence(t.Context(), p.db))
	p.witnesses[2].link.Heal()
	p.witnesses[2].awaitNewEpoch()
	p.successor(0).awaitWitness(0, fanout.WitnessSettling)
	p.wantHeldUp(p.witnesses[2], r, 3)

	p.witnesses[1].link.Heal()
	p.wantPassed(p.witnesses[2], r)
}

// The copy has another list, whose witnesses know nothing of the graces that are running.
func TestFloorsOfAnotherListShortenNothing(t *testing.T) {
	p := newPanel(newFleet(t), 0)
	r := p.reader()
	p.cut(append(p.witnesses, r)...)
	q := panelOf(p.fleet)
	q.urls = []string{"http://x0", "http://x1", "http://x2"}
	p.exec(`UPDATE lockstep.witness SET url = replace(url, 'w', 'x'), holder = NULL; ` + newEpoch)
	writer := q.direct(q.config("x0", q.urls[0]))
	q.direct(q.config("x1", q.urls[1]))
	p.witnesses[2].link.Heal()
	p.witnesses[2].awaitNewEpoch()
	p.wantHeldUp(writer, r, 3)
}

func TestWitnessBringsATakeoverThatTheCopyHasLost(t *testing.T) {
	p := newPanel(newFleet(t), 0)
	p.cut(p.witnesses...)
	p.exec(`UPDATE lockstep.witness SET holder = 7, term = term - 1; ` + newEpoch)
	for _, w := range p.witnesses {
		w.link.Heal()
	}
	p.witnesses[0].awaitNewEpoch()
	p.witnesses[0].confirm()
}

// 1. A successor takes a URL from a process that is cut off. 2. A failover loses that.
// 3. The former holder comes back, while its successor still vouches in the old epoch.
func TestOtherReplicasBringATakeoverThatTheCopyHasLost(t *testing.T) {
	p := newPanel(newFleet(t), 0)
	p.exec(`CREATE TABLE before AS TABLE lockstep.witness`)
	p.witnesses[0].link.Cut()
	successor := p.successor(0)
	p.route("", 0, successor.Handler())
	p.witnesses[1].awaitWitness(0, fanout.WitnessSettling)
	r := p.reader()
	p.cut(r, successor, p.witnesses[1], p.witnesses[2])
	p.exec(`DELETE FROM lockstep.witness; INSERT INTO lockstep.witness TABLE before; ` + newEpoch)
	p.witnesses[0].link.Heal()
	p.witnesses[0].awaitNewEpoch()
	p.witnesses[1].link.Heal()
	p.witnesses[1].awaitNewEpoch()
	p.wantHeldUp(p.witnesses[1], r, 4)
}

func TestReplacedWitnessReturnsWhenItsSuccessorHasLeft(t *testing.T) {
	p := newPanel(newFleet(t), 0)
	holder := func(id string) {
		p.until(`array_agg(id) = '{` + id + `}' FROM lockstep.roster WHERE url = 'http://w0' AND term IS NOT NULL`)
	}
	successor := p.successor(0)
	holder("successor")
	must.OK(t, successor.Close())
	holder("w0")
}

func TestOperatorForgetsAFleetThatHasCrashed(t *testing.T) {
	p := newPanel(newFleet(t), 0)
	for _, w := range p.witnesses {
		w.link.Cut()
		_ = w.Close() // It cannot tell the roster.
	}
	writer := p.writer()
	p.exec(`DELETE FROM keys WHERE id = 'a'`)
	writer.wantUnconfirmed()
	p.exec(`SELECT lockstep.forget_witnesses()`)
	writer.confirm()
}
