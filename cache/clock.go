package cache

import (
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/lockstep-cache/lockstep/internal/base/wait"
)

// An instant is the time since a domain was made.
type instant int64

const never instant = math.MaxInt64

// add saturates, so that the longest Duration serves as "for ever".
func (t instant) add(d time.Duration) instant {
	return t + min(instant(d), never-t)
}

const (
	// compareEvery is far less than a kernel runs for while it suspends and resumes a host.
	compareEvery = 100 * time.Microsecond
	// A lead that has fallen by less than minStepBack is put down to a thread that was
	// interrupted between its readings of the two clocks.
	minStepBack = 100 * time.Millisecond
)

// monotonic is a clock that never goes back and that also counts a suspend of the host,
// which Go's monotonic clock does not. It adds every jump of the wall clock's lead over
// that clock. Reading the wall clock for each hit would cost a third more, so the two
// are compared only when the last comparison is compareEvery old.
type monotonic struct {
	origin    time.Time
	skipped   atomic.Int64 // the sum of the jumps
	compareAt atomic.Int64 // a time since origin

	mu   sync.Mutex
	lead time.Duration
}

// now reads the real clock. One ticked by a goroutine would be cheaper, but
// wrong just after the process was paused, which is when the lease matters.
func (m *monotonic) now() instant {
	running := time.Since(m.origin)
	if int64(running) >= m.compareAt.Load() {
		m.compare()
	}
	return instant(int64(running) + m.skipped.Load())
}

func (m *monotonic) compare() {
	m.mu.Lock()
	defer m.mu.Unlock()
	now := time.Now()
	running := now.Sub(m.origin)
	if lead := now.Round(0).Sub(m.origin.Round(0)) - running; lead > m.lead || lead < m.lead-minStepBack {
		m.skipped.Add(int64(max(lead-m.lead, 0)))
		m.lead = lead
	}
	m.compareAt.Store(int64(running + compareEvery))
}

// at returns the instant of a deadline, or an earlier one.
func (m *monotonic) at(deadline time.Time) instant {
	now := m.now()
	return now.add(max(wait.Left(time.Now(), deadline), -time.Duration(now)))
}
