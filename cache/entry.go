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
	walked     atomic.Bool // whether the walker renews it, so that hits need not
	negative   bool        // whether it is "not found" or empty
}

// failed reports whether e holds an error that may not be kept.
func (e *entry[K, V]) failed() bool { return e.err != nil && !errors.Is(e.err, ErrNotFound) }

func (e *entry[K, V]) age(now instant) time.Duration {
	return time.Duration(now - instant(e.began.Load()))
}

func (e *entry[K, V]) expires(s *Settings) instant {
	if e.negative {
		return instant(e.began.Load()).add(s.NegativeTTL)
	}
	return instant(e.began.Load()).add(s.TTL)
}

// An outset is the state of a domain just before a load goes to the source.
type outset struct {
	began   instant
	since   uint64 // the clock
	inTouch bool   // the renewed lease was running, so the result may be kept
}

func (d *Domain) outset() outset {
	now := d.now()
	return outset{began: now, inTouch: d.inTouchAt(now), since: d.clock.Load()}
}

// settle ends a load that has read from the source. That read may have seen commits whose
// invalidations have yet to arrive, and an older entry could then pass for current beside
// the new one. So the domain first catches up, and if it cannot, the result is not kept.
func (d *Domain) settle(ctx context.Context, from outset) outset {
	if from.inTouch && d.feed != nil {
		from.inTouch = d.feed.CatchUp(ctx) == nil
	}
	return from
}

// An outcome is what a loader said of one key.
type outcome[V any] struct {
	value V
	err   error
	tags  []string
	empty bool
	inner *inner
}

func (c *Cache[K, V]) newEntry(from outset, key K, hash uint64, keyTags []string, o outcome[V]) *entry[K, V] {
	e := &entry[K, V]{key: key, err: o.err, negative: o.empty || errors.Is(o.err, ErrNotFound)}
	d := c.config.Domain
	e.hash, e.tags, e.inner = hash, d.hashTags(keyTags, o.tags), o.inner
	if from.inTouch && d.mayKeep(e.tags) {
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
