package cache

import (
	"context"
	"errors"
	"math"
	"sync/atomic"
	"time"
	"unsafe"
)

// An entry is the result of one load. Only its atomic fields ever change.
type entry[K comparable, V any] struct {
	key K
	basis
	began atomic.Int64 // an instant: when the latest load that gave this result began
	value V
	err   error

	refreshDue atomic.Int64  // the instant from which a refresh may start; never while one runs
	reports    atomic.Uint32 // see store.touch
	bytes      uint32
	listedIn   atomic.Uint32 // the last walk that listed its key, or zero if it is not the walker's to renew
	digest     uint16        // of Batch.Digest, or zero. A wider one would cost most entries 16 bytes.
	negative   bool          // whether it is "not found" or empty
}

// failed reports whether e holds an error that may not be kept.
func (e *entry[K, V]) failed() bool { return e.err != nil && !errors.Is(e.err, ErrNotFound) }

func (e *entry[K, V]) age(now instant) time.Duration {
	return time.Duration(now - instant(e.began.Load()))
}

func (e *entry[K, V]) listed() bool { return e.listedIn.Load() != 0 }

func (e *entry[K, V]) expires(l *limits) instant {
	switch {
	case e.negative:
		return instant(e.began.Load()).add(l.NegativeTTL)
	case l.lasting && e.listed():
		return never
	}
	return instant(e.began.Load()).add(l.TTL)
}

// An outset is the state of a domain just before a load goes to the source.
type outset struct {
	began   instant
	since   uint64 // the clock
	rewinds uint64
	inTouch bool // the renewed lease was running, so the result may be kept
}

func (d *Domain) outset() outset {
	now := d.now()
	return outset{began: now, inTouch: d.inTouchAt(now), since: d.clock.Load(), rewinds: d.rewinds.Load()}
}

// settle ends a load that has read from the source. That read may have seen commits whose
// invalidations have yet to arrive, and an older entry could then pass for current beside
// the new one. So the domain first catches up, and if it cannot, the result is not kept.
func (d *Domain) settle(ctx context.Context, from outset) outset {
	if from.inTouch && d.feed != nil {
		from.inTouch = d.feed.CatchUp(ctx) == nil && d.rewinds.Load() == from.rewinds
	}
	return from
}

// An outcome is what a loader said of one key.
type outcome[V any] struct {
	value  V
	err    error
	tags   []string
	empty  bool
	digest uint16
	inner  *inner
}

func (c *Cache[K, V]) newEntry(from outset, key K, hash uint64, keyTags []string, o outcome[V]) *entry[K, V] {
	e := &entry[K, V]{key: key, err: o.err, digest: o.digest, negative: o.empty || errors.Is(o.err, ErrNotFound)}
	d := c.config.Domain
	e.hash, e.tags, e.inner = hash, d.hashTags(keyTags, o.tags), o.inner
	if from.inTouch && d.mayKeep(e.tags) && !e.inner.lapsed() {
		e.scope = c.scope
	}
	e.checked.Store(from.since)
	e.began.Store(int64(from.began))
	if o.err == nil {
		e.value = o.value
	}
	bytes := int64(unsafe.Sizeof(*e)) + int64(8*cap(e.tags)) + indexBytes
	if c.config.Size != nil && o.err == nil {
		bytes += int64(max(c.config.Size(key, e.value), 0))
	}
	e.bytes = uint32(min(bytes, math.MaxUint32))
	return e
}
