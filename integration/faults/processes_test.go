//go:build unix

package faults

import (
	"context"
	"errors"
	"syscall"
	"time"

	"github.com/lockstep-cache/lockstep/internal/base/wait"
	"github.com/lockstep-cache/lockstep/internal/testkit/faultlink"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
)

const awayPastRetention = "away past retention"

var replicaFaults = []fault{
	{"SIGSTOP past the lease", pauseReplica},
	{"SIGKILL", killReplica},
	{"joining during a write", joinDuringWrite},
	{"differing leases", cutLongerLease},
	{awayPastRetention, stayAway},
}

func pauseReplica(t *trial) {
	resume := t.suspend(t.victim)
	t.overlap()
	t.strikePastLease()
	resume()
}

func (t *trial) suspend(r *replica) (resume func()) {
	pid := r.process.Load().PID()
	must.OK(t.t, syscall.Kill(pid, syscall.SIGSTOP))
	return func() { must.OK(t.t, syscall.Kill(pid, syscall.SIGCONT)) }
}

func killReplica(t *trial) {
	restart := t.kill(t.victim)
	t.overlap()
	t.strike()
	restart()
}

func (t *trial) kill(r *replica) (restart func()) {
	t.stop(r, syscall.SIGKILL)
	if oneOf(t, true, false) { // Its successor has no proof.
		r.stateDir = t.t.TempDir()
	}
	return func() { t.launch(r, launch{}) }
}

// joinDuringWrite starts a replica while confirmed writes come one after the
// other, and inside a transaction that commits only once it has cached the old value.
func joinDuringWrite(t *trial) {
	t.stop(t.victim, syscall.SIGTERM)
	t.holdTransaction(func() {
		t.launch(t.victim, launch{})
		policy := t.canary.subjects[0]
		t.eventually("the replica has joined", func(ctx context.Context) error {
			if err := policy.change(ctx, t.healthy.process.Load()); err != nil || t.ask(ctx, t.victim.process.Load(), policy.current()[0]) > 0 {
				return err
			}
			return errors.New("it does not answer")
		})
		t.askCanaries()
	})
}

// vary has the victim run with other settings, and warm caches, until the trial is over.
func (t *trial) vary(l launch) {
	t.relaunch(t.victim, l)
	t.afterwards(func() { t.relaunch(t.victim, launch{}) })
	t.askCanaries()
}

func cutLongerLease(t *trial) {
	t.vary(launch{lease: longLeases * shortLease})
	t.victim.both((*faultlink.Link).Cut)
	t.strike()
	t.victim.both((*faultlink.Link).Heal)
}

// stayAway heals the link only when the log has lost the canary's changes.
func stayAway(t *trial) {
	t.victim.both((*faultlink.Link).Cut)
	t.strike()
	var changed time.Time
	t.eventually("Postgres tells the time", func(ctx context.Context) error {
		return t.admin.QueryRow(ctx, `SELECT clock_timestamp()`).Scan(&changed)
	})
	t.eventually("the changes are pruned", func(ctx context.Context) error {
		wait.For(ctx, 100*time.Millisecond)
		var kept bool
		err := t.admin.QueryRow(ctx, `SELECT EXISTS (SELECT FROM lockstep.log WHERE logged_at < $1)`, changed).Scan(&kept)
		if err == nil && kept {
			err = errors.New("they are still in the log")
		}
		return err
	})
	t.victim.both((*faultlink.Link).Heal)
}
