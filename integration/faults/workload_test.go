//go:build unix

package faults

import (
	"context"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"github.com/lockstep-cache/lockstep/internal/base/wait"
)

const (
	readersPerReplica = 4
	// readsPerWrite paces the writers by the readers, so that the share of hits
	// does not depend on how busy the machine is.
	readsPerWrite = 60
	minWriteGap   = 100 * time.Millisecond
	// minReadGap is the least time between a reader's batches, which grow instead.
	minReadGap = 10 * time.Millisecond
	auditEvery = 250 * time.Millisecond
)

// A workload is the traffic that goes on through every fault: on each replica
// one writer, with a tenant of its own, and readers that ask about all tenants.
type workload struct {
	*fleet
	subjects []*subject
	// latest was written last, and is where staleness is likeliest.
	latest          atomic.Pointer[subject]
	asked, answered atomic.Int64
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

	workers, ctx := &f.workers, f.working
	f.t.Cleanup(w.halt)
	gap := time.Second * replicaCount * readersPerReplica / time.Duration(rate)
	batch := int((minReadGap + gap - 1) / gap)
	for i, r := range f.replicas {
		workers.Go(func() { w.write(ctx, r, tenants[i]) })
		for j := range readersPerReplica {
			random := rand.New(rand.NewPCG(seed, uint64(1+i*readersPerReplica+j)))
			workers.Go(func() { w.read(ctx, r, random, batch, gap*time.Duration(batch)) })
		}
	}
	workers.Go(func() {
		for wait.For(ctx, auditEvery) {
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
		for wait.For(ctx, minWriteGap) && w.asked.Load() < next {
		}
	}
}

func (w *workload) read(ctx context.Context, r *replica, random *rand.Rand, batch int, gap time.Duration) {
	tick := time.NewTicker(gap)
	defer tick.Stop()
	for probes := make([]*probe, batch); ctx.Err() == nil; <-tick.C {
		for i := range probes {
			probes[i] = w.pick(random)
		}
		p := r.process.Load()
		if former := r.former.Load(); former != nil && random.IntN(2) == 0 {
			p = former
		}
		w.asked.Add(int64(batch))
		answered := w.ask(ctx, p, probes...)
		if w.answered.Add(int64(answered)); answered == 0 {
			wait.For(ctx, 20*time.Millisecond) // as a client would
		}
	}
}

// pick returns any probe, and one time in four that of the latest write.
func (w *workload) pick(random *rand.Rand) *probe {
	if random.IntN(4) == 0 {
		return w.latest.Load().current()[0]
	}
	for {
		if probes := w.subjects[random.IntN(len(w.subjects))].current(); len(probes) > 0 {
			return probes[random.IntN(len(probes))]
		}
	}
}

// probes lists those that the readers now use.
func (w *workload) probes() (all []*probe) {
	for _, s := range w.subjects {
		all = append(all, s.current()...)
	}
	return all
}

func (w *workload) registers() (names []string) {
	for _, p := range w.probes() {
		names = append(names, p.register)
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
	for _, p := range w.processes() {
		w.countHits(p)
	}
	return w.history
}
