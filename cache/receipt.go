package cache

import "sync/atomic"

// A Receipt says whether the result of a read is still good. If the receipts of several
// reads in a fanout node's domain are all current after the last read, those results
// were all true at once. [Domain.View] does that check for a function.
//
// A Receipt is one word, free to copy, and safe for concurrent use. It keeps
// the value it came with in memory.
type Receipt struct{ basis *basis }

// Current reports whether the domain holds its lease now, held it when the load
// began, hears of every change to the result, and has heard of none since. Age plays no part.
// It is false for the zero Receipt, which accompanies every error but
// [ErrNotFound].
func (r Receipt) Current() bool {
	return r.basis != nil && r.basis.scope != nil && r.basis.currentAt(r.basis.scope.domain.now())
}

// A scope holds the stamps that concern one cache only.
type scope struct {
	domain  *Domain
	flushed atomic.Uint64 // the stamp of the last InvalidateAll
	keys    stamps
}

// A basis is what the result of a load depends on.
type basis struct {
	hash uint64 // of the key

	// checked is a reading of the clock at which the result was good: at first,
	// the one from before the load. Only later stamps matter.
	checked atomic.Uint64

	scope *scope // nil if the result was never current
	tags  []uint64
	inner *inner // nil unless the loader read a cache
}

// currentAt looks at the lease before the stamps. In the other order it could
// pair stamps from before a catch-up with the renewal that followed it.
func (b *basis) currentAt(now instant) bool {
	return b.scope != nil && b.scope.domain.leasedAt(now) && !b.stamped() && (b.inner == nil || b.inner.current())
}

func (b *basis) invalidated() bool { return b.stamped() || b.inner != nil && b.inner.invalidated() }

// stamped writes to b only after a close look at the stamps, so a steady
// flow of unrelated invalidations seldom takes a hot entry from other processors.
func (b *basis) stamped() bool {
	d := b.scope.domain
	checked, clock := b.checked.Load(), d.clock.Load()
	if clock == checked {
		return false
	}
	if !b.scope.flushedAfter(checked) && !b.scope.keys.nearAfter(checked, b.hash) && !d.tags.shared.nearAfter(checked, b.tags...) {
		return false
	}
	if b.scope.stampedAfter(checked, b.hash, b.tags) {
		return true
	}
	b.checked.Store(clock)
	return false
}

func (s *scope) flushedAfter(since uint64) bool {
	return s.domain.flushed.Load() > since || s.flushed.Load() > since
}

// stampedAfter reports whether anything that covers the key or the tags has
// been invalidated since the clock read since.
func (s *scope) stampedAfter(since, key uint64, tags []uint64) bool {
	if s.flushedAfter(since) || s.keys.after(key, since) {
		return true
	}
	for _, tag := range tags {
		if s.domain.tags.after(tag, since) {
			return true
		}
	}
	return false
}
