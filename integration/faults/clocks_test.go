//go:build unix

package faults

import (
	"time"

	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
)

const clockForward, clockBack = "the database's clock steps forward", "the database's clock steps back"

// stepClock steps the database's clock by more than a grace, just as the victim has
// been cut off. The repair is a step the other way.
func stepClock(direction time.Duration) func(*trial) {
	return func(t *trial) {
		size := (graceLeases + 1) * shortLease
		heal := t.cutOff(t.victim)
		pgtest.SetClock(t.t, t.admin, direction*size)
		t.overlap()
		t.strikePastLease()
		pgtest.SetClock(t.t, t.admin, 0)
		heal()
		if t.witnesses && direction > 0 {
			// Until the clock has passed their floors again, witnesses refuse a new process.
			t.afterwards(func() { time.Sleep(size) })
		}
	}
}
