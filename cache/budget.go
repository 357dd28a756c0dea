package cache

import (
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
)

// A budget is the memory that the caches of a domain share.
type budget struct {
	maxBytes       atomic.Int64 // zero for no limit
	bytes, entries atomic.Int64 // change under mu

	// mu is held for every change to any of the stores, so that one of them can
	// take room from another.
	mu     sync.Mutex
	stores []evictable
	policy evictionPolicy
}

// An evictable is a store, whatever its types. The caller holds the budget's lock.
type evictable interface {
	count() int
	randomHash() uint64
	evict(hash uint64)
}

func (b *budget) enter(t evictable) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.stores = append(b.stores, t)
}

// leave is called with the lock held.
func (b *budget) leave(t evictable) {
	if b.stores = slices.DeleteFunc(b.stores, func(other evictable) bool { return other == t }); len(b.stores) == 0 {
		b.policy.close()
	}
}

// fits reports whether that many more bytes stay within the limit.
func (b *budget) fits(bytes int64) bool {
	limit := b.maxBytes.Load()
	return limit == 0 || b.bytes.Load()+bytes <= limit
}

// displace evicts one entry of the stores, unless p thinks less of the newcomer
// than of those that it is shown.
func displace(p *evictionPolicy, stores []evictable, newcomer uint64) bool {
	entries := 0
	for _, t := range stores {
		entries += t.count()
	}
	if entries == 0 {
		return false
	}
	var sample [sampleSize]uint64
	var owners [sampleSize]evictable
	for i := range sample {
		n := rand.N(entries)
		for _, owners[i] = range stores {
			if n -= owners[i].count(); n < 0 {
				break
			}
		}
		sample[i] = owners[i].randomHash()
	}
	i := slices.Index(sample[:], p.choose(newcomer, sample[:], entries))
	if i >= 0 {
		owners[i].evict(sample[i])
	}
	return i >= 0
}

// LimitMemory bounds the bytes that all the domain's caches hold together. Call
// it before making them: each then needs a [Config.Size], and has no limit on
// its entries unless [Settings.MaxEntries] is set. Zero or less means no bound.
//
// The bound is on an estimate of the live heap. With the default GOGC, a process
// takes about twice that from the system.
func (d *Domain) LimitMemory(bytes int64) { d.budget.maxBytes.Store(max(bytes, 0)) }

// Usage is what the caches of a domain hold, and how their preloading stands.
type Usage struct {
	// Bytes is an estimate. MaxBytes is its bound, or zero for none.
	Bytes    int64 `json:"bytes"`
	MaxBytes int64 `json:"max_bytes"`
	// Entries includes dead ones that have yet to be swept.
	Entries int64 `json:"entries"`

	// Preloading reports whether a cache is still being filled, for the first
	// time or after a flush.
	Preloading bool `json:"preloading"`
	// Preloaded counts the listed keys that are held: so far while preloading,
	// and otherwise as of the last walk.
	Preloaded int64 `json:"preloaded"`
	// LeftOut counts the listed keys for which there was no room. Zero means
	// that everything fits.
	LeftOut int64 `json:"left_out"`
	// Late reports whether a walk takes longer than the TTL, so that entries
	// expire before they are renewed.
	Late bool `json:"late"`
}

// Usage returns the domain's state. It takes no lock and visits no entry.
func (d *Domain) Usage() Usage {
	u := Usage{Bytes: d.budget.bytes.Load(), MaxBytes: d.budget.maxBytes.Load(), Entries: d.budget.entries.Load()}
	for _, w := range d.walkers.all() {
		p := w.progress()
		u.Preloading, u.Late = u.Preloading || p.filling.Load(), u.Late || p.late.Load()
		u.Preloaded += p.held.Load()
		u.LeftOut += p.leftOut.Load()
	}
	return u
}
