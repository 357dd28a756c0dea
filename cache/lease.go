package cache

import (
	"context"
	"slices"
	"sync/atomic"
	"time"
)

// A Lease is the right of a [Domain] to answer from memory. Its methods are
// safe for concurrent use, and the last call of each wins.
//
// Derive every time from [time.Now] with Add, so that it carries both of Go's clocks.
// Neither a step of the wall clock nor a suspend of the host then stretches the lease.
type Lease struct{ domain *Domain }

// A Feed is what delivers a leased domain's invalidations, as its caches see it.
type Feed interface {
	// CatchUp returns once every change that the source had made before the call has
	// been invalidated. The result of a load is kept, and current, only after that.
	CatchUp(ctx context.Context) error
	// Renew returns once the lease has been renewed. Without a lease, loads wait for that.
	Renew(ctx context.Context) error
	// Repair invalidates, in every domain that follows the source, the tags of entries
	// that were found stale.
	Repair(ctx context.Context, tags []string) error
}

// SetFeed must be called before the domain has any cache.
func (l *Lease) SetFeed(feed Feed) { l.domain.feed = feed }

// Rewind says that the source may have lost changes which no invalidation has told of. A
// load that is under way may have read those, so its result is not kept. Entries stay:
// invalidate again the tags of whatever else the source may have lost.
func (l *Lease) Rewind() { l.domain.rewinds.Add(1) }

// ReadThrough names the classes whose changes may go unseen, in place of those that
// were named before, or "*" for all tags. No result with such a tag is kept or current.
// Invalidate each class before it is added and before it is taken off.
func (l *Lease) ReadThrough(classes []string) {
	d := l.domain
	if len(classes) == 0 {
		d.readThrough.Store(nil)
		return
	}
	u := &readThrough{all: slices.Contains(classes, "*"), hashes: map[uint64]bool{}}
	for _, class := range classes {
		hash, _ := d.hashTag(class)
		u.hashes[hash] = true
	}
	d.readThrough.Store(u)
}

type readThrough struct {
	all    bool
	hashes map[uint64]bool
}

// mayKeep reports whether every change under these tags will be heard of.
func (d *Domain) mayKeep(tags []uint64) bool {
	u := d.readThrough.Load()
	return u == nil || !u.all && !slices.ContainsFunc(tags, func(tag uint64) bool { return u.hashes[tag] })
}

// deadlines are the instants at which the parts of a lease end.
type deadlines struct {
	renewed, carried atomic.Int64
	// Entries that expire after retainedFrom are not swept until retainedUntil.
	retainedFrom, retainedUntil atomic.Int64
}

// Renew allows hits up to, but not at, until. Call it only after applying every
// invalidation that the renewal vouches for.
func (l *Lease) Renew(until time.Time) {
	d := l.domain
	d.extend(&d.deadlines.renewed, d.time.at(until))
	d.renewals.Add(1)
}

// Carry allows hits up to until although the source is out of reach. Nothing can
// be renewed meanwhile, so no entry expires. Once the renewed lease has ended, no
// load is kept and none is started in the background.
func (l *Lease) Carry(until time.Time) {
	d := l.domain
	d.extend(&d.deadlines.carried, d.time.at(until))
}

// Retain keeps the entries that expire from now on in memory, unserved, up to
// until or the next call, in case [Lease.Carry] comes a moment too late for them.
func (l *Lease) Retain(until time.Time) {
	d := l.domain
	d.deadlines.retainedFrom.Store(int64(d.now()))
	d.deadlines.retainedUntil.Store(int64(d.time.at(until)))
}

// Release ends the lease now, carried or not. A later [Lease.Renew] takes it up again.
func (l *Lease) Release() {
	d := l.domain
	d.extend(&d.deadlines.carried, 0)
	d.extend(&d.deadlines.renewed, 0)
	d.deadlines.retainedUntil.Store(0)
}

func (d *Domain) extend(part *atomic.Int64, until instant) {
	d.mu.Lock()
	defer d.mu.Unlock()
	part.Store(int64(until))
	d.leaseEnd.Store(max(d.deadlines.renewed.Load(), d.deadlines.carried.Load()))
}

func (d *Domain) leasedAt(now instant) bool { return now < instant(d.leaseEnd.Load()) }

// inTouchAt reports whether the renewed lease runs, and so whether a load may be kept.
func (d *Domain) inTouchAt(now instant) bool { return now < instant(d.deadlines.renewed.Load()) }

func (d *Domain) carriedAt(now instant) bool { return now < instant(d.deadlines.carried.Load()) }

// horizon is the instant by which an entry must have expired to be swept.
func (d *Domain) horizon(now instant) instant {
	switch {
	case d.carriedAt(now):
		return 0
	case now < instant(d.deadlines.retainedUntil.Load()):
		return instant(d.deadlines.retainedFrom.Load())
	}
	return now
}
