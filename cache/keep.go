package cache

import (
	"slices"
	"sync"
	"time"
)

// keepable reports whether the result of a load may be stored. What was loaded
// without a lease is not current, and so not kept: it may come from a history
// that no invalidation will ever describe.
func (c *Cache[K, V]) keepable(e *entry[K, V]) bool {
	return c.store != nil && !e.failed() && e.currentAt(c.config.Domain.now())
}

// keep stores a keepable entry, and reports whether there was room. A live entry
// with the same value is extended instead, and keeps whatever the value has
// learnt since it was loaded.
func (c *Cache[K, V]) keep(e *entry[K, V], asked bool) bool {
	if old, _ := c.lookup(e.hash, e.key); old != nil && c.config.Equal != nil {
		same := (old.err == nil) == (e.err == nil) && (e.err != nil || c.config.Equal(old.value, e.value))
		if !same {
			c.suspects.add(c.config.Domain, &old.basis)
		} else if old.negative == e.negative && old.inner == e.inner && slices.Equal(old.tags, e.tags) && c.store.extend(old, e) {
			old.walked.Store(e.walked.Load())
			return true
		}
	}
	return c.store.put(e, asked)
}

// suspects are the entries that a later load found to be wrong before any
// invalidation had said so. Usually that invalidation is just on its way.
type suspects struct {
	mu   sync.Mutex
	list []suspect // oldest first
}

type suspect struct {
	basis    *basis
	since    instant
	renewals uint64 // of the lease, until then
}

func (s *suspects) add(d *Domain, b *basis) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.list = append(s.list, suspect{b, d.now(), d.renewals.Load()})
}

// overdue reports whether the invalidation would have come by now. Of two
// renewals of the lease, the second read the log after the first, and so after
// the load. A domain that stands alone has only the time to go by.
func (s suspect) overdue(d *Domain) bool {
	return d.now() >= s.since.add(time.Second) && (d.renewals.Load() >= s.renewals+2 || instant(d.leaseEnd.Load()) == never)
}

// reportSuspects counts and logs the writes that no invalidation told of.
func (c *Cache[K, V]) reportSuspects() {
	s, missed := &c.suspects, 0
	s.mu.Lock()
	for len(s.list) > 0 && s.list[0].overdue(c.config.Domain) {
		if !s.list[0].basis.invalidated() {
			missed++
			c.counters.add(writeMissed)
		}
		s.list[0], s.list = suspect{}, s.list[1:]
	}
	s.mu.Unlock()
	if missed > 0 {
		c.config.Logger.Warn("cached values had changed without an invalidation, and were stale until renewed: "+
			"a write bypassed the triggers, or an entry lacks a tag", "entries", missed)
	}
}
