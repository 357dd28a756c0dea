package coherence

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/lockstep-cache/lockstep/fanout"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
)

// A panel is a fleet with three witnesses, whose requests pass through the test.
type panel struct {
	*fleet
	urls      []string
	grace     time.Duration
	witnesses []*replica
	requests  atomic.Int64

	mu       sync.Mutex
	handlers map[string]http.Handler // by URL, or by an asker's ID and URL
	keepers  map[string]*keeper      // by ID, of the latest process
	folders  map[string]string       // likewise
}

// newPanel starts the witnesses, and returns once each has published a floor. A
// grace of zero outlasts the test.
func newPanel(f *fleet, grace time.Duration) *panel {
	p := panelOf(f)
	p.grace = cmp.Or(grace, p.grace)
	for i := range p.urls {
		w := f.linked(p.config(fmt.Sprint("w", i), p.urls[i]))
		p.route("", i, w.Handler())
		p.witnesses = append(p.witnesses, w)
	}
	for _, w := range p.witnesses {
		w.awaitSpare(1)
	}
	p.awaitFloors(3)
	return p
}

// panelOf starts nobody.
func panelOf(f *fleet) *panel {
	return &panel{fleet: f, urls: []string{"http://w0", "http://w1", "http://w2"}, grace: time.Hour, handlers: map[string]http.Handler{},
		keepers: map[string]*keeper{}, folders: map[string]string{}}
}

func (p *panel) config(id, address string) fanout.Config {
	cfg := brief
	p.keepers[id], p.folders[id] = new(keeper), p.TempDir()
	cfg.ID, cfg.Address, cfg.Notices, cfg.StateDir = id, address, p.keepers[id], p.folders[id]
	cfg.Witnesses = &fanout.Witnesses{URLs: p.urls, Grace: p.grace, Transport: road{p, id}}
	return cfg
}

// reader starts a replica that has a grace and is no witness.
func (p *panel) reader() *replica { return p.linked(p.config("reader", "")) }

// writer starts a replica that has no grace, and so shortens no wait by its own state.
func (p *panel) writer() *replica { return p.direct(fanout.Config{ID: "writer", Lease: brief.Lease}) }

// successor starts another process at a witness's URL. Requests still go to the first.
func (p *panel) successor(witness int) *replica {
	return p.linked(p.config("successor", p.urls[witness]))
}

const newEpoch = `TRUNCATE lockstep.roster`

// wantPassed revokes a key, and checks that Confirm passes r, but not while it serves that.
func (p *panel) wantPassed(writer, r *replica) {
	p.Helper()
	p.exec(`DELETE FROM keys WHERE id = 'a'`)
	writer.confirm()
	r.wantDropped("a")
}

// wantHeldUp revokes a key, and checks that Confirm is still waiting after some leases.
func (p *panel) wantHeldUp(writer, r *replica, leases time.Duration) {
	p.Helper()
	p.exec(`DELETE FROM keys WHERE id = 'a'`)
	if err := writer.tryConfirm(leases * brief.Lease); !errors.Is(err, context.DeadlineExceeded) {
		r.wantDropped("a")
		p.Fatalf("Confirm returned %v, want it to wait", err)
	}
}

// route sends an asker's requests for a witness to h, or everybody's if id is empty.
func (p *panel) route(id string, witness int, h http.Handler) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.handlers[id+p.urls[witness]] = h
}

// unreachable is a route that leads nowhere.
var unreachable = http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusBadGateway) })

// A road carries one replica's requests.
type road struct {
	*panel
	id string
}

func (r road) RoundTrip(req *http.Request) (*http.Response, error) {
	r.requests.Add(1)
	url := "http://" + req.URL.Host
	r.mu.Lock()
	h, ok := r.handlers[r.id+url]
	if !ok {
		h, ok = r.handlers[url]
	}
	r.mu.Unlock()
	if !ok || req.URL.Path != fanout.VouchPath {
		return nil, errors.New("no route")
	}
	w := httptest.NewRecorder()
	h.ServeHTTP(w, req)
	return w.Result(), nil
}

// cut takes Postgres from the replicas, and returns once they all serve on vouches.
func (p *panel) cut(replicas ...*replica) {
	p.Helper()
	for _, r := range replicas {
		r.link.Cut()
	}
	must.Within(p, patience, "they serve on vouches", func() bool {
		return !slices.ContainsFunc(replicas, func(r *replica) bool { return !r.CutOff() })
	})
}

func (p *panel) awaitFloors(n int) {
	p.Helper()
	p.until(fmt.Sprintf(`count(*) >= %d FROM lockstep.roster WHERE term IS NOT NULL AND floor IS NOT NULL
		AND epoch = (SELECT token FROM lockstep.current_epoch)`, n))
}

func (r *replica) awaitSpare(n int) {
	r.f.Helper()
	must.Within(r.f, patience, fmt.Sprint(n, " witnesses are spare"), func() bool { return r.Status().Quorum.Spare == n })
}

func (r *replica) awaitWitness(i int, state fanout.WitnessState) {
	r.f.Helper()
	must.Within(r.f, patience, fmt.Sprint("witness ", i, " is ", state), func() bool { return r.Status().Quorum.Witnesses[i].State == state })
}
