package cache

import (
	"context"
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

// keep stores a keepable entry, which has the given tags, and reports whether there was
// room. A live entry with the same value is extended instead, and keeps whatever the
// value has learnt since it was loaded. asked is false for the walker's loads.
func (c *Cache[K, V]) keep(e *entry[K, V], asked bool, keyTags, learntTags []string) bool {
	if old := c.store.index.find(e.hash); asked && old != nil && old.key == e.key && !e.negative {
		e.listedIn.Store(old.listedIn.Load())
	}
	if old, _ := c.lookup(e.hash, e.key); old != nil && (c.config.Equal != nil || old.digest != 0 || e.digest != 0) {
		c.counters.add(verified)
		c.config.Domain.verified.Add(1)
		if !c.same(old, e) {
			c.suspect(old, keyTags, learntTags)
		} else if old.negative == e.negative && old.inner == e.inner && slices.Equal(old.tags, e.tags) && c.store.extend(old, e) {
			return true
		}
	}
	return c.store.put(e, asked)
}

func (c *Cache[K, V]) same(a, b *entry[K, V]) bool {
	if a.err != nil || b.err != nil {
		return a.err != nil && b.err != nil
	}
	return a.digest == b.digest && (c.config.Equal == nil || c.config.Equal(a.value, b.value))
}

// suspects are the entries that a later load found to be wrong before any
// invalidation had said so. Usually that invalidation is just on its way.
type suspects struct {
	mu   sync.Mutex
	list []suspect // oldest first

	unrepaired []string // the tags of those that were stale; only the sweeper uses it
}

type suspect struct {
	basis    *basis
	tags     []string // of the later load
	since    instant
	renewals uint64 // of the lease, until then
}

func (c *Cache[K, V]) suspect(old *entry[K, V], keyTags, learntTags []string) {
	s, d := &c.suspects, c.config.Domain
	s.mu.Lock()
	defer s.mu.Unlock()
	s.list = append(s.list, suspect{&old.basis, slices.Concat(keyTags, learntTags), d.now(), d.renewals.Load()})
}

// overdue reports whether the invalidation would have come by now. Of two
// renewals of the lease, the second read the log after the first, and so after
// the load. A domain that stands alone has only the time to go by.
func (s suspect) overdue(d *Domain) bool {
	return d.now() >= s.since.add(time.Second) && (d.renewals.Load() >= s.renewals+2 || instant(d.leaseEnd.Load()) == never)
}

// reportSuspects counts and logs the writes that no invalidation told of, and has
// them invalidated everywhere. A repair that fails is tried again by the next call.
func (c *Cache[K, V]) reportSuspects() {
	s, d, missed := &c.suspects, c.config.Domain, 0
	s.mu.Lock()
	for len(s.list) > 0 && s.list[0].overdue(d) {
		if !s.list[0].basis.invalidated() {
			missed++
			c.counters.add(writeMissed)
			d.stale.Add(1)
			s.unrepaired = append(s.unrepaired, s.list[0].tags...)
		}
		s.list[0], s.list = suspect{}, s.list[1:]
	}
	s.mu.Unlock()
	if missed > 0 {
		c.config.Logger.Warn("cached values had changed without an invalidation, and were stale until read again: "+
			"a write bypassed the triggers, or an entry lacks a tag", "entries", missed)
	}
	if len(s.unrepaired) == 0 {
		return
	}
	ctx, cancel := context.WithTimeout(c.life, c.config.LoadTimeout)
	defer cancel()
	slices.Sort(s.unrepaired)
	if s.unrepaired = slices.Compact(s.unrepaired); d.feed == nil || d.feed.Repair(ctx, s.unrepaired) == nil {
		s.unrepaired = nil
	}
}
