package cache

import (
	"sync"
	"time"
)

const (
	sweepInterval = time.Second

	// sweepBudget is how many live entries one sweep looks at, which takes about
	// a hundredth of a second. A larger cache takes several sweeps to go round.
	sweepBudget = 1 << 16
)

// A sweeper is the place of a round of sweeps.
type sweeper[K comparable, V any] struct {
	mu    sync.Mutex
	ahead table[K, V] // the slots that this round has yet to visit
	clock uint64      // the domain's, when the round began
}

func (c *Cache[K, V]) sweepUntilClosed() {
	ticker := time.NewTicker(sweepInterval)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
			c.sweep()
			c.reportSuspects()
		case <-c.life.Done():
			return
		}
	}
}

// sweep removes entries that have expired or been invalidated, and begins a
// round only if there may be some. Looking at an entry also checks its stamps
// for it, so that one which nobody reads does not fall behind their floor.
func (c *Cache[K, V]) sweep() {
	s, d, sw := c.store, c.config.Domain, &c.store.sweeper
	sw.mu.Lock()
	defer sw.mu.Unlock()
	horizon, clock := d.horizon(d.now()), d.clock.Load()

	s.budget.mu.Lock()
	if flushed := c.scope.flushedAfter(sw.clock); flushed || len(sw.ahead) == 0 && (clock != sw.clock || horizon >= s.nextDeath) {
		sw.ahead, sw.clock, s.nextDeath = s.index.table(), clock, never
	}
	s.budget.mu.Unlock()

	next := never
	for budget := sweepBudget; budget > 0 && len(sw.ahead) > 0; sw.ahead = sw.ahead[1:] {
		e := sw.ahead[0].entry.Load()
		if e == nil {
			continue
		}
		if e.invalidated() || horizon >= e.expires(s.limits) {
			c.bury(e, horizon)
		} else {
			budget--
		}
		if expires := e.expires(s.limits); expires > horizon { // also if it was renewed just in time
			next = min(next, expires)
		}
	}
	if len(sw.ahead) == 0 {
		sw.ahead = nil // or it would keep a replaced table in memory
	}

	s.budget.mu.Lock()
	s.nextDeath = min(s.nextDeath, next)
	s.budget.mu.Unlock()
}

// bury removes e if it is held and dead, and has the walker bring back one that
// an invalidation dropped. After a flush the walker starts over by itself.
func (c *Cache[K, V]) bury(e *entry[K, V], horizon instant) {
	s := c.store
	s.budget.mu.Lock()
	invalidated := e.invalidated()
	dead := s.index.find(e.hash) == e && (invalidated || horizon >= e.expires(s.limits))
	if dead {
		s.remove(e)
	}
	s.budget.mu.Unlock()
	if dead && invalidated && c.walker != nil && !c.scope.flushedAfter(e.checked.Load()) {
		c.walker.want(e.key)
	}
}
