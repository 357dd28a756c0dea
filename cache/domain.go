package cache

import (
	"hash/maphash"
	"sync"
	"sync/atomic"
	"time"
)

// A Domain is what a group of caches have in common: one space of tags, one
// logical clock, one lease and one bound on memory. It is safe for concurrent
// use and needs no closing. Make one with [NewDomain] or [NewLeasedDomain].
type Domain struct {
	time        monotonic
	feed        Feed // nil for a domain that stands alone
	seed        maphash.Seed
	leaseEnd    atomic.Int64 // an instant: the later of deadlines.renewed and deadlines.carried
	deadlines   deadlines
	clock       atomic.Uint64
	flushed     atomic.Uint64 // the stamp of the last Flush
	tags        tagStamps
	rewinds     atomic.Uint64               // calls of Lease.Rewind
	readThrough atomic.Pointer[readThrough] // nil if there are none
	budget      *budget                     // a pointer, which keeps a Domain comparable

	mu       sync.Mutex    // held by whoever ticks the clock or changes the lease
	renewals atomic.Uint64 // of the lease
	ticked   chan struct{} // closed by the next tick; nil unless somebody waits for that

	walkers followers
	turn    chan struct{} // holds a token while a walker is at the source
	loads   atomic.Int32  // how many are running that are no walker's

	verified, stale atomic.Int64 // for Usage
}

// NewDomain returns a domain that always holds its lease, for caches whose
// invalidations all come from this process.
func NewDomain() *Domain {
	d, _ := NewLeasedDomain()
	d.extend(&d.deadlines.renewed, never)
	return d
}

// NewLeasedDomain returns a domain that serves no hits until the lease is first
// renewed. The lease belongs to whatever delivers the domain's invalidations.
func NewLeasedDomain() (*Domain, *Lease) {
	d := &Domain{
		time: monotonic{origin: time.Now()}, seed: maphash.MakeSeed(), tags: tagStamps{shared: stamps{size: maxStampBuckets}},
		budget: new(budget), turn: make(chan struct{}, 1),
	}
	return d, &Lease{domain: d}
}

// Invalidate drops every entry that carries one of the tags, in every cache of
// the domain. No read that starts after it returns sees such an entry, or the
// result of a load that began before it was called. Its cost depends only on
// the number of tags.
//
// A tag's class is its text up to and including the first colon. Given as a tag, a class
// such as "user:" drops the entries of all tags of that class. Others match exactly.
func (d *Domain) Invalidate(tags ...string) {
	if len(tags) == 0 {
		return
	}
	d.tick(func(stamp uint64) {
		for _, tag := range tags {
			hash, _ := d.hashTag(tag)
			d.tags.set(hash, stamp)
		}
	})
	for _, w := range d.walkers.all() {
		for _, tag := range tags {
			w.heard(tag)
		}
	}
}

// Flush is like [Domain.Invalidate] for every entry, tagged or not.
func (d *Domain) Flush() {
	d.tick(d.flushed.Store)
	for _, w := range d.walkers.all() {
		w.startOver()
	}
}

// Leased reports whether the domain may answer from memory at this moment: it
// holds its lease, or is carried past the end of it.
func (d *Domain) Leased() bool { return d.leasedAt(d.now()) }

// tick has write record the next stamp, and only then advances the clock to it.
// So whoever reads the clock can see every stamp up to that reading, and an
// unchanged clock proves that no invalidation has returned in between.
func (d *Domain) tick(write func(stamp uint64)) {
	d.mu.Lock()
	defer d.mu.Unlock()
	stamp := d.clock.Load() + 1
	write(stamp)
	d.clock.Store(stamp)
	if d.ticked != nil {
		close(d.ticked)
		d.ticked = nil
	}
}

func (d *Domain) nextTick() <-chan struct{} {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.ticked == nil {
		d.ticked = make(chan struct{})
	}
	return d.ticked
}

func (d *Domain) now() instant { return d.time.now() }
