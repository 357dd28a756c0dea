package cache

import (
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

// batchBytes bounds memory that is on its way into a store.
func (b *budget) batchBytes() int64 {
	if limit := b.maxBytes.Load(); limit > 0 {
		return min(limit/16+1, maxBatchBytes)
	}
	return maxBatchBytes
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
	// Cold reports whether a preload has yet to end for the first time, or a flush
	// has left less than half of what was preloaded.
	Cold bool `json:"cold"`

	// Verified and Stale are the sums of [Stats.Verified] and [Stats.MissedWrites].
	Verified int64 `json:"verified"`
	Stale    int64 `json:"stale"`
}

// Usage returns the domain's state. It takes no lock and visits no entry.
func (d *Domain) Usage() Usage {
	u := Usage{Bytes: d.budget.bytes.Load(), MaxBytes: d.budget.maxBytes.Load(), Entries: d.budget.entries.Load()}
	u.Verified, u.Stale = d.verified.Load(), d.stale.Load()
	var usual, missing int64
	for _, w := range d.walkers.all() {
		p := w.progress()
		u.Preloading, u.Late = u.Preloading || p.filling.Load(), u.Late || p.late.Load()
		u.Preloaded += p.held.Load()
		u.LeftOut += p.leftOut.Load()
		filled := p.filled.Load()
		if filled == nil {
			u.Cold = true
			continue
		}
		if usual += *filled; p.filling.Load() {
			missing += max(*filled-w.entries(), 0)
		}
	}
	u.Cold = u.Cold || 2*missing > usual
	return u
}
