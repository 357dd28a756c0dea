package cache

import (
	"hash/maphash"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/lockstep-cache/lockstep/internal/base/tags"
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
	tags        stamps
	readThrough atomic.Pointer[readThrough] // nil if there are none
	budget      *budget                     // a pointer, which keeps a Domain comparable

	mu       sync.Mutex    // held by whoever ticks the clock or changes the lease
	renewals atomic.Uint64 // of the lease

	walkers followers
	turn    chan struct{} // holds a token while a walker is at the source
	loads   atomic.Int32  // how many are running that are no walker's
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
		time: monotonic{origin: time.Now()}, seed: maphash.MakeSeed(), tags: stamps{size: maxStampBuckets},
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
			d.tags.set(maphash.String(d.seed, tag), stamp)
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
}

func (d *Domain) now() instant { return d.time.now() }

// hashTags returns the hashes of the tags in all the lists and of their classes, each once.
func (d *Domain) hashTags(lists ...[]string) []uint64 {
	hashes := make([]uint64, 0, 32)
	for _, list := range lists {
		for _, tag := range list {
			hashes = append(hashes, maphash.String(d.seed, tag))
			if class := tags.Class(tag); class != "" {
				hashes = append(hashes, maphash.String(d.seed, class))
			}
		}
	}
	slices.Sort(hashes)
	return slices.Clone(slices.Compact(hashes))
}
