package coherence

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/lockstep-cache/lockstep/fanout"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
)

func TestOutageIsServedThrough(t *testing.T) {
	p := newPanel(newFleet(t), 0)
	r := p.reader()
	all := append(p.witnesses, r)
	p.cut(all...)
	p.route("", 2, unreachable)
	r.awaitWitness(2, fanout.WitnessUnreachable)
	for began := time.Now(); time.Since(began) < 3*brief.Lease; time.Sleep(time.Millisecond) {
		for _, r := range all {
			r.want("a", "old")
		}
	}
	if status := r.Status(); !status.Leased || status.LeaseLeft > 0 || !status.Quorum.OnVouches || status.Quorum.Spare != 0 {
		t.Errorf("the status is %+v with %+v", status, status.Quorum)
	}

	p.route("", 2, p.witnesses[2].Handler())
	for _, r := range all {
		r.link.Heal()
	}
	r.awaitSpare(1)
	p.exec(`DELETE FROM keys WHERE id = 'a'`)
	r.confirm()
	r.want("a", revoked)
	r.wantKept("b")
}

func TestAConfirmationAsksNoWitness(t *testing.T) {
	p := panelOf(newFleet(t))
	for i := range p.urls {
		cfg := p.config(fmt.Sprint("w", i), p.urls[i])
		// Heartbeats come often, and none can be late by a good part of this lease.
		cfg.Lease, cfg.Retention = steady.Lease, 200*time.Millisecond
		p.witnesses = append(p.witnesses, p.direct(cfg))
	}
	p.witnesses[0].awaitGrace()
	p.exec(`DELETE FROM keys WHERE id = 'a'`)
	p.witnesses[0].confirm() // although no request for a witness has a route
}

func TestAPathToAWitnessIsTriedBeforeItIsNeeded(t *testing.T) {
	p := newPanel(newFleet(t), 0)
	p.route("reader", 1, unreachable)
	p.route("reader", 2, p.witnesses[0].Handler()) // as a balancer might
	r := p.reader()
	r.awaitSpare(-1)
	must.Within(t, patience, "the roster has the causes", func() bool {
		return p.witnesses[0].roster()[0].UnreachableWitnesses ==
			"http://w1 (/v1/vouch answers with status 502), http://w2 (whatever answers there does not hold this witness's URL)"
	})
	p.route("reader", 1, p.witnesses[1].Handler())
	must.OK(t, p.witnesses[2].Close()) // A witness that has left is absent, and no path is at fault.
	must.Within(t, patience, "no fault is left", func() bool { return r.Status().UnreachableWitnesses == "" })
}

func TestWriterIsToldWhomItWaitsFor(t *testing.T) {
	p := newPanel(newFleet(t), 0)
	cfg := p.config("the slowest", "")
	cfg.Witnesses.Grace = 2 * time.Hour
	p.cut(p.linked(cfg), p.witnesses[0], p.witnesses[1])
	p.exec(`DELETE FROM keys WHERE id = 'a'`)

	err := p.witnesses[2].ConfirmPromptly(t.Context())
	waiting, _ := errors.AsType[*fanout.WaitError](err)
	if !errors.Is(err, fanout.ErrUnconfirmed) || waiting == nil || waiting.Replica != "the slowest" || waiting.AtMost < time.Hour {
		t.Fatalf("got %v", err)
	}
	p.witnesses[2].awaitSpare(-1)
	if slowest := p.witnesses[2].roster()[0]; !slowest.Silent || slowest.LeaseLeft != 0 || slowest.GraceLeft < time.Hour || slowest.Lease != brief.Lease {
		t.Errorf("the roster has %+v", slowest)
	}

	p.witnesses[0].link.Heal()
	p.witnesses[2].confirm()
	must.Within(t, patience, "the roster drops those that were refused", func() bool { return len(p.witnesses[2].roster()) == 2 })
}

// 1. A writer waits for replicas on vouches. 2. The epoch ends. 3. The witnesses come back.
func TestWaitingWriterFollowsIntoANewEpoch(t *testing.T) {
	p := newPanel(newFleet(t), 0)
	r, writer := p.reader(), p.writer()
	p.cut(r, p.witnesses[0], p.witnesses[1])
	p.exec(`DELETE FROM keys WHERE id = 'a'`)
	confirmed := make(chan error, 1)
	go func() { confirmed <- writer.tryConfirm(patience) }()
	writer.wantUnconfirmed()
	p.exec(newEpoch)
	p.witnesses[0].link.Heal()
	must.OK(t, <-confirmed)
	r.wantDropped("a")
}

func TestNoFloorShortensTheWaitForADeletedRow(t *testing.T) {
	p := newPanel(newFleet(t), 0)
	r := p.reader()
	r.link.Cut()
	p.exec(`DELETE FROM lockstep.roster WHERE id = 'reader'`)
	r.awaitLease(false)
	p.wantHeldUp(p.witnesses[0], r, 2)
}

// The roster is as if the database's clock had been an hour ahead.
func TestExpiriesAndFloorsNeverGoBack(t *testing.T) {
	p := newPanel(newFleet(t), 0)
	r := p.reader()
	ahead := pgtest.Value[time.Time](t, p.db, `SELECT clock_timestamp() + '1 h'`)
	p.exec(`UPDATE lockstep.roster SET floor = $1 WHERE id = 'w0'`, ahead)
	p.exec(`UPDATE lockstep.roster SET expires_at = $1, health = '' WHERE id = 'reader'`, ahead)
	pgtest.Until(t, p.db, `health <> '' AND expires_at = $1 FROM lockstep.roster WHERE id = 'reader'`, ahead)

	must.OK(t, p.witnesses[0].Close())
	successor := p.successor(0)
	p.route("", 0, successor.Handler())
	p.cut(r, successor, p.witnesses[1], p.witnesses[2])
	r.awaitWitness(0, fanout.WitnessRefusing)
}

func TestOnlyAFreshSignedMessageCounts(t *testing.T) {
	p := newPanel(newFleet(t), 0)
	r, witness := p.reader(), p.witnesses[0].Handler()
	post := func(h http.Handler, body []byte) *httptest.ResponseRecorder {
		w := httptest.NewRecorder()
		h.ServeHTTP(w, httptest.NewRequest(http.MethodPost, fanout.VouchPath, bytes.NewReader(body)))
		return w
	}
	// Requests for the first witness stop here, and get the reply that the test has set.
	requests := make(chan []byte, 1)
	var reply atomic.Pointer[[]byte]
	reply.Store(new([]byte))
	p.route("reader", 0, http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		if body, _ := io.ReadAll(req.Body); bytes.Contains(body, []byte(`"length"`)) { // It asks for a vouch.
			select {
			case requests <- body:
			default:
			}
		}
		_, _ = w.Write(*reply.Load())
	}))
	p.cut(append(p.witnesses, r)...)

	<-requests // which may be from before the last renewal
	request := <-requests
	refused := func(what string, h http.Handler, body []byte) {
		t.Helper()
		if w := post(h, body); w.Code != http.StatusForbidden || w.Body.Len() > 0 {
			t.Errorf("%s: got %d with %q", what, w.Code, w.Body)
		}
	}
	for i := range request {
		forged := slices.Clone(request)
		forged[i] ^= 1
		refused(fmt.Sprint("byte ", i, " changed"), witness, forged)
	}
	refused("empty", witness, nil)
	refused("cut short", witness, request[1:])
	refused("oversized", witness, append(slices.Clone(request), make([]byte, 1<<20)...))
	refused("at another witness", p.witnesses[1].Handler(), request)
	refused("at a replica that is none", r.Handler(), request)
	vouch := post(witness, request)
	must.Equal(t, "the status for the request itself", vouch.Code, http.StatusOK)
	refused("replayed", witness, request)

	// From here on the reader's majority hangs on the first witness.
	p.route("reader", 1, unreachable)
	for _, bad := range [][]byte{vouch.Body.Bytes(), request, make([]byte, vouch.Body.Len()), make([]byte, 1<<20)} {
		reply.Store(&bad)
		r.awaitLease(false)
		for range 3 {
			<-requests
		}
		if status := r.Status(); status.Leased || !strings.Contains(status.Quorum.Witnesses[0].Cause, "not signed") {
			t.Errorf("after a reply of %d bytes, the status is %+v", len(bad), status.Quorum)
		}
	}
}
