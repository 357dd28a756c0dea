//go:build unix

package faults

import (
	"context"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"
)

const (
	readersPerReplica = 4
	// readsPerWrite paces the writers by the readers, so that the share of hits
	// does not depend on how busy the machine is.
	readsPerWrite = 60
	minWriteGap   = 20 * time.Millisecond
	auditEvery    = 250 * time.Millisecond
)

// A workload is the traffic that goes on through every fault: on each replica
// one writer, with a tenant of its own, and readers that ask about all tenants.
type workload struct {
	*fleet
	subjects []*subject
	// latest was written last, and is where staleness is likeliest.
	latest          atomic.Pointer[subject]
	asked, answered atomic.Int64
	halt            func()
}

// startWorkload has the fleet asked about rate times a second. The readers also
// ask about the quiet subjects, which no writer changes.
func (f *fleet) startWorkload(seed uint64, rate int, quiet []*subject) *workload {
	w := &workload{fleet: f}
	w.subjects = append(w.subjects, quiet...)
	tenants := make([]*tenant, len(f.replicas))
	for i := range tenants {
		tenants[i] = f.newTenant()
		w.subjects = append(w.subjects, tenants[i].subjects...)
	}
	w.latest.Store(w.subjects[0])

	var workers sync.WaitGroup
	ctx, cancel := context.WithCancel(f.t.Context())
	w.halt = func() {
		cancel()
		workers.Wait()
	}
	f.t.Cleanup(w.halt)
	gap := time.Second * replicaCount * readersPerReplica / time.Duration(rate)
	for i, r := range f.replicas {
		workers.Go(func() { w.write(ctx, r, tenants[i]) })
		for j := range readersPerReplica {
			random := rand.New(rand.NewPCG(seed, uint64(1+i*readersPerReplica+j)))
			workers.Go(func() { w.read(ctx, r, random, gap) })
		}
	}
	workers.Go(func() {
		for pause(ctx, auditEvery) {
			_ = f.audit(ctx, w.registers()) // it fails while Postgres is away
		}
	})
	return w
}

func (w *workload) write(ctx context.Context, r *replica, t *tenant) {
	for turn := 0; ctx.Err() == nil; turn++ {
		s := t.subjects[turn%len(t.subjects)]
		if s.change(ctx, r.process.Load()) == nil {
			w.latest.Store(s)
		}
		next := w.asked.Load() + readsPerWrite*replicaCount
		for pause(ctx, minWriteGap) && w.asked.Load() < next {
		}
	}
}

func (w *workload) read(ctx context.Context, r *replica, random *rand.Rand, gap time.Duration) {
	tick := time.NewTicker(gap)
	defer tick.Stop()
	for ; ctx.Err() == nil; <-tick.C {
		s, newest := w.latest.Load(), random.IntN(4) == 0
		if !newest {
			s = w.subjects[random.IntN(len(w.subjects))]
		}
		probes := s.current()
		if len(probes) == 0 {
			continue
		}
		p := probes[0]
		if !newest {
			p = probes[random.IntN(len(probes))]
		}
		w.asked.Add(1)
		if w.ask(ctx, r, p) {
			w.answered.Add(1)
		} else {
			pause(ctx, 20*time.Millisecond) // as a client would
		}
	}
}

// registers lists those that the readers now ask about.
func (w *workload) registers() (names []string) {
	for _, s := range w.subjects {
		for _, p := range s.current() {
			names = append(names, p.register)
		}
	}
	return names
}

// finish stops the traffic, audits every register there has been, and returns the history.
func (w *workload) finish() history {
	w.halt()
	var registers []string
	for register := range newChecker(w.history).timelines {
		registers = append(registers, register)
	}
	w.eventually("Postgres is audited", func(ctx context.Context) error { return w.audit(ctx, registers) })
	for _, r := range w.replicas {
		w.countHits(r.process.Load())
	}
	return w.history
}
