//go:build unix

package faults

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"
)

// A run is a fleet under a workload, ready for faults.
type run struct {
	*workload
	// canary is changed only by faults, at their worst moment. A workload's
	// next write would soon drop an entry that a fault had left stale.
	canary *tenant
	// Two more of the canary's registers, which particular faults write by SQL.
	held, tagged *probe
	heldVersion  value
	canaries     []*subject
}

func startRun(t *testing.T, s setup, seed uint64, rate int) *run {
	f := startFleet(t, s)
	r := &run{canary: f.newTenant(), heldVersion: allowed}
	r.held, r.tagged = r.canary.user(heldUser), r.canary.user(taggedUser)
	r.canary.prepare("PutUserPolicy", iamCall{
		UserName: taggedUser, PolicyName: "if-open",
		PolicyDocument: documentWith(allowed, `,"Condition":{"StringEquals":{"aws:ResourceTag/open":"true"}}`),
	})
	r.canary.subjects = append(r.canary.subjects, f.streams())
	r.canaries = slices.Concat(r.canary.subjects, []*subject{newSubject(r.held), newSubject(r.tagged)})
	r.workload = f.startWorkload(seed, rate, r.canaries)
	return r
}

const heldUser, taggedUser = "held-policy", "resource-tag"

// A trial is one step being carried out.
type trial struct {
	*run
	step
	random    *rand.Rand // follows from the dice
	victim    *replica   // the step's target
	healthy   *replica   // another one, which no fault hurts
	struck    bool
	endSecond func() // set once the second fault has begun
	repaired  moment // set by a fault that goes on after its repair
	asking    sync.WaitGroup
	tidyUp    []func()
}

// A fault breaks something, has the canary changed, and returns as soon as it
// has repaired what it broke.
type fault struct {
	kind   string
	inject func(*trial)
}

// plainFaults owe nothing to witnesses.
var plainFaults = slices.Concat(linkFaults, replicaFaults, postgresFaults)

var allFaults = slices.Concat(plainFaults, slices.Concat(witnessFamilies...))

// inject returns the step as it was carried out.
func (r *run) inject(s step) step {
	t := &trial{run: r, step: s, random: rand.New(rand.NewPCG(uint64(s.dice), 0))}
	t.aim(s.target)
	defer t.asking.Wait()
	for _, w := range r.canary.subjects {
		if w.spent.Load() {
			t.change(w)
		}
	}
	t.askCanaries()

	start := r.now()
	allFaults[slices.IndexFunc(allFaults, func(f fault) bool { return f.kind == s.kind })].inject(t)
	if t.endSecond == nil {
		t.second = ""
	} else {
		if !t.struck {
			t.strike()
		}
		t.endSecond()
	}
	done := injection{step: t.step, span: span{start, cmp.Or(t.repaired, r.now())}}
	done.recovery = r.awaitHealth() - done.end
	r.add(func(h *history) { h.faults = append(h.faults, done) })

	t.askCanaries()
	for _, tidy := range slices.Backward(t.tidyUp) {
		tidy()
	}
	return t.step
}

func (t *trial) aim(target int) {
	t.target = target % replicaCount
	t.victim, t.healthy = t.replicas[t.target], t.replicas[(target+1)%replicaCount]
}

// bystanders returns the two replicas that have no part yet. One at least is listed.
func (t *trial) bystanders() []*replica { return without(t.replicas, t.victim, t.healthy) }

// listedBystander returns one that is a witness, or would be.
func (t *trial) listedBystander() *replica { return oneOf(t, without(t.bystanders(), t.outsider)...) }

func oneOf[T any](t *trial, choices ...T) T { return choices[t.random.IntN(len(choices))] }

// afterwards has tidy run once the fleet has recovered.
func (t *trial) afterwards(tidy func()) { t.tidyUp = append(t.tidyUp, tidy) }

func (t *trial) change(s *subject) {
	t.eventually("the canary is changed", func(ctx context.Context) error { return s.change(ctx, t.healthy.process.Load()) })
	t.latest.Store(s)
}

// changeCanary revokes its credentials and changes its policies and groups,
// all through the healthy replica.
func (t *trial) changeCanary() {
	for _, s := range t.canary.subjects {
		t.change(s)
	}
}

// askCanaries has every replica answer about every canary, which also warms its caches.
func (t *trial) askCanaries() {
	for _, p := range t.processes() {
		for _, s := range t.canaries {
			t.eventually(p.name+" answers", func(ctx context.Context) error {
				if t.ask(ctx, p, s.current()[0]) == 0 {
					return errors.New("it cannot tell")
				}
				return nil
			})
		}
	}
}

// strike changes the canary behind the victim's back, asks every process about it
// while the fault lingers, and does not wait for the answers. The victim's own
// readers may all be stuck in calls from before the change.
func (t *trial) strike() {
	t.changeCanary()
	for _, p := range t.processes() {
		for _, s := range t.canaries {
			t.asking.Go(func() { t.ask(t.t.Context(), p, s.current()[0]) })
		}
	}
	t.struck = true
	time.Sleep(t.linger)
}

// strikePastLease is strike for a victim that must be left to lose its lease,
// even if it managed to acknowledge the change.
func (t *trial) strikePastLease() {
	leaseOver := time.After(t.victim.process.Load().lease)
	t.strike()
	<-leaseOver
}
