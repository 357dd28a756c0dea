//go:build unix

package faults

import (
	"context"
	"errors"
	"slices"
	"sync"
	"testing"
	"time"
)

// A run is a fleet under a workload, ready for faults.
type run struct {
	*workload
	// witness is changed only by faults, at their worst moment. A workload's
	// next write would soon drop an entry that a fault had left stale.
	witness *tenant
	// Two more of the witness's registers, which particular faults write by SQL.
	held, tagged *probe
	heldVersion  value
	witnesses    []*subject
}

func startRun(t *testing.T, s setup, seed uint64, rate int) *run {
	f := startFleet(t, s)
	r := &run{witness: f.newTenant(), heldVersion: allowed}
	r.held, r.tagged = r.witness.user(heldUser), r.witness.user(taggedUser)
	r.witness.prepare("PutUserPolicy", iamCall{
		UserName: taggedUser, PolicyName: "if-open",
		PolicyDocument: documentWith(allowed, `,"Condition":{"StringEquals":{"aws:ResourceTag/open":"true"}}`),
	})
	r.witnesses = slices.Concat(r.witness.subjects, []*subject{newSubject(r.held), newSubject(r.tagged)})
	r.workload = f.startWorkload(seed, rate, r.witnesses)
	return r
}

const heldUser, taggedUser = "held-policy", "resource-tag"

// A trial is one step being carried out.
type trial struct {
	*run
	step
	victim  *replica // the step's target
	healthy *replica // another one
	asking  sync.WaitGroup
	tidyUp  []func()
}

// A fault breaks something, has the witness changed, and returns as soon as it
// has repaired what it broke.
type fault struct {
	kind   string
	inject func(*trial)
}

var allFaults = slices.Concat(linkFaults, replicaFaults, postgresFaults)

func (r *run) inject(s step) {
	t := &trial{run: r, step: s, victim: r.replicas[s.target], healthy: r.replicas[(s.target+1)%replicaCount]}
	defer t.asking.Wait()
	for _, w := range r.witness.subjects {
		if w.spent() {
			t.change(w)
		}
	}
	t.askWitnesses()

	done := injection{step: s}
	start := r.now()
	allFaults[slices.IndexFunc(allFaults, func(f fault) bool { return f.kind == s.kind })].inject(t)
	done.span = r.since(start)
	done.recovery = r.awaitHealth() - done.end
	done.listening = r.now() - done.end
	r.add(func(h *history) { h.faults = append(h.faults, done) })

	t.askWitnesses()
	for _, tidy := range slices.Backward(t.tidyUp) {
		tidy()
	}
}

// afterwards has tidy run once the fleet has recovered.
func (t *trial) afterwards(tidy func()) { t.tidyUp = append(t.tidyUp, tidy) }

func (t *trial) change(s *subject) {
	t.eventually("the witness is changed", func(ctx context.Context) error { return s.change(ctx, t.healthy.process.Load()) })
}

// changeWitness revokes its key and token and changes its policies and groups,
// all through the healthy replica.
func (t *trial) changeWitness() {
	for _, s := range t.witness.subjects {
		t.change(s)
	}
}

// askWitnesses has every replica answer about every witness, which also warms its caches.
func (t *trial) askWitnesses() {
	for _, r := range t.replicas {
		for _, s := range t.witnesses {
			t.eventually(r.name+" answers", func(ctx context.Context) error {
				if !t.ask(ctx, r, s.current()[0]) {
					return errors.New("it cannot tell")
				}
				return nil
			})
		}
	}
}

// strike changes the witness behind the victim's back, asks the victim about it
// while the fault lingers, and does not wait for the answers. The victim's own
// readers may all be stuck in calls from before the change.
func (t *trial) strike() {
	t.changeWitness()
	for _, s := range t.witnesses {
		t.asking.Go(func() { t.ask(t.t.Context(), t.victim, s.current()[0]) })
	}
	time.Sleep(t.linger)
}

// strikePastLease is strike for a victim that must be left to lose its lease,
// even if it managed to acknowledge the change.
func (t *trial) strikePastLease() {
	leaseOver := time.After(t.victim.process.Load().lease)
	t.strike()
	<-leaseOver
}
