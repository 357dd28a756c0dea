//go:build unix

package faults

import (
	"context"
	"errors"
	"os"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/lockstep-cache/lockstep/internal/testkit/must"
)

const (
	twoWitnessesCutOff = "partition: two witnesses"
	witnessReplaced    = "witness replaced while it lives"
	listChanges        = "the list changes"
	wiresPrefix        = "links between replicas "
)

// witnessFamilies are the faults that are aimed at witnesses. In a fleet without
// any they hit the replicas that would be. The short schedule takes one of each family.
var witnessFamilies = [][]fault{
	outageFaults,
	{
		{"partition: the fourth replica", partition(0, true)},
		{"partition: one witness", partition(1, false)},
		{"partition: one witness and the fourth", partition(1, true)},
		{twoWitnessesCutOff, partition(2, false)},
		{"partition: two witnesses and the fourth", partition(2, true)},
		{"partition: three witnesses", partition(3, false)},
	},
	{
		{wiresPrefix + "cut", partitionWith(cutWires)},
		{wiresPrefix + "slow", partitionWith(slowWires)},
		{wiresPrefix + "one-way", partitionWith(oneWayWires)},
	},
	{
		{"witness paused, and another fault", atWitness(overlapped(pauseReplica))},
		{"witness killed, and another fault", atWitness(overlapped(killReplica))},
		{witnessReplaced, atWitness(replaceWitness)},
	},
	{
		{"promotion during another fault", overlapped(promote)},
		{"restore during another fault", overlapped(restore)},
	},
	{{listChanges, changeList}},
	{{revokedInOutage, revokeInOutage}, {"every replica is killed", killAll}},
}

func needsWitnesses(f fault) bool {
	return f.kind == listChanges || f.kind == revokedInOutage || strings.HasPrefix(f.kind, wiresPrefix)
}

func atWitness(inject func(*trial)) func(*trial) {
	return func(t *trial) {
		if t.victim == t.outsider {
			t.aim(t.target + 1)
		}
		inject(t)
	}
}

// partition parts so many witnesses from Postgres, with the fourth replica or
// without, and writes through one of the rest.
func partition(witnesses int, fourth bool) func(*trial) {
	return func(t *trial) {
		lost := t.listed()
		t.random.Shuffle(len(lost), func(i, j int) { lost[i], lost[j] = lost[j], lost[i] })
		if lost = lost[:witnesses]; fourth {
			lost = append(lost, t.outsider)
		}
		t.aim(slices.Index(t.replicas, lost[0]))
		t.healthy = oneOf(t, without(t.replicas, lost...)...)
		heal := t.cutOff(lost...)
		t.strikePastLease()
		heal()
	}
}

func partitionWith(faults []wire) func(*trial) {
	return func(t *trial) {
		mend := t.breakWires(faults...)
		partition(oneOf(t, 1, 2), oneOf(t, true, false))(t)
		mend()
	}
}

// replaceWitness leaves two witnesses vouching for each other, while the URL of
// one of them has a new holder that is in touch with Postgres.
func replaceWitness(t *trial) {
	heal := t.cutOff(t.listedBystander())
	retire := t.replace(t.victim)
	t.strike()
	heal()
	retire()
}

// replace cuts a replica's process off and starts another at its URL, with a copy of its folder.
// The old one is retired only after it has been back in touch, beside its successor.
func (t *trial) replace(r *replica) (retire func()) {
	old := r.process.Load()
	heal := t.cutOff(r)
	r.former.Store(old)
	t.connect(r)
	original := os.DirFS(r.stateDir)
	r.stateDir = t.t.TempDir()
	must.OK(t.t, os.CopyFS(r.stateDir, original))
	t.launch(r, launch{})
	t.awaitLease(r.process.Load())
	return func() {
		heal()
		t.awaitLease(old)
		time.Sleep(t.linger)
		t.countHits(old)
		t.end(old, syscall.SIGTERM)
		r.former.Store(nil)
	}
}

func (t *trial) awaitLease(p *process) {
	t.eventually(p.name+" holds a lease", func(ctx context.Context) error {
		self, err := p.status(ctx)
		if err == nil && self.LeaseLeft == 0 {
			err = errors.New("it has none")
		}
		return err
	})
}

// changeList rolls out a list that leaves out another replica. Halfway, those
// that still have the old list are cut off.
func changeList(t *trial) {
	roll := func(replicas ...*replica) {
		for _, r := range replicas {
			t.awaitLease(r.process.Load())
			t.stop(r, syscall.SIGTERM)
			t.launch(r, launch{})
		}
	}
	t.outsider = oneOf(t, t.listed()...)
	early := []*replica{t.healthy, oneOf(t, t.bystanders()...)}
	late := without(t.replicas, early...)
	roll(early...)
	t.askCanaries()
	heal := t.cutOff(late...)
	t.strike()
	heal()
	roll(late...)
}
