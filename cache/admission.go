package cache

import (
	"cmp"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/lockstep-cache/lockstep/internal/base/wait"
)

const (
	// absentSlots is how many recent unknown keys a full store remembers.
	absentSlots = 4096

	// maxNewcomers is how many entries may wait for room. Later ones are not kept.
	maxNewcomers = 256

	// admitEvery lets newcomers gather, since waking ristretto costs more than its verdict on one.
	admitEvery = 300 * time.Microsecond
)

// admission is the entries that wait for room in a full store. A goroutine asks the
// eviction policy about all of them at once, so no read and no other store waits for
// ristretto. Writers hold the budget's lock.
type admission[K comparable, V any] struct {
	newcomers index[K, V]
	bytes     int64
	admitting bool // whether that goroutine is running
	running   sync.WaitGroup
	crowded   wait.Signal // half of the places or the bytes are taken
	absent    [absentSlots]uint32
}

// offer has e wait for room.
//
// The first time an unknown key comes, it gets spare room only and is not
// counted. So a flood of them evicts nothing, does not wash out the sketch,
// and is the first to go when the room is wanted.
func (s *store[K, V]) offer(e *entry[K, V]) {
	a := &s.admission
	if e.negative && !a.seenAbsent(e.hash) || !s.budget.fits(int64(e.bytes)-s.budget.bytes.Load()) {
		return
	}
	s.report(e.hash) // counts the miss
	if !a.admitting {
		a.admitting = true
		a.running.Go(s.admitAll)
	}
	if a.newcomers.live < maxNewcomers && a.bytes < s.budget.batchBytes() {
		a.drop(a.newcomers.find(e.hash))
		a.newcomers.set(e)
		a.bytes += int64(e.bytes)
	}
	if 2*a.newcomers.live >= maxNewcomers || 2*a.bytes >= s.budget.batchBytes() {
		a.crowded.Raise()
	}
}

// seenAbsent notes an unknown key, and reports whether it had been noted lately.
func (a *admission[K, V]) seenAbsent(hash uint64) bool {
	slot, high := &a.absent[hash%absentSlots], uint32(hash>>32)
	seen := *slot == high
	*slot = high
	return seen
}

// drop ends e's wait, unless a later load of its key has taken its place.
func (a *admission[K, V]) drop(e *entry[K, V]) {
	if e != nil && a.newcomers.find(e.hash) == e {
		a.newcomers.remove(e)
		a.bytes -= int64(e.bytes)
	}
}

// newcomer returns the entry of a hash that waits for room, or has just been given some.
func (s *store[K, V]) newcomer(hash uint64) *entry[K, V] {
	return cmp.Or(s.admission.newcomers.find(hash), s.index.find(hash))
}

func (s *store[K, V]) admitAll() {
	s.budget.mu.Lock()
	defer s.budget.mu.Unlock()
	for s.admission.newcomers.live > 0 {
		s.admit(slices.Collect(s.admission.newcomers.all()))
		s.budget.mu.Unlock()
		select {
		case <-s.admission.crowded:
		case <-time.After(admitEvery):
		}
		s.budget.mu.Lock()
	}
	s.admission.admitting = false
}

// admit evicts entries for the newcomers that the policy prefers to a sample of what is
// held, and drops the other newcomers. A newcomer that needs more room stays for the next
// call. admit gives up the budget's lock while it waits for the policy.
func (s *store[K, V]) admit(newcomers []*entry[K, V]) {
	policy, stores := &s.budget.policy, s.budget.stores
	if s.full() {
		policy, stores = &s.policy, []evictable{s}
	}
	owners, entries := sample(stores, len(newcomers)+sampleSize-1)
	held := slices.Collect(maps.Keys(owners))
	offered := make([]uint64, 0, len(newcomers))
	for _, e := range newcomers {
		if owners[e.hash] == nil {
			offered = append(offered, e.hash)
		}
	}

	s.budget.mu.Unlock()
	losers := policy.choose(held, offered, entries)
	s.budget.mu.Lock()

	victims := slices.DeleteFunc(held, func(hash uint64) bool { return !losers[hash] })
	for _, e := range newcomers {
		done := s.insert(e) || losers[e.hash] || entries == 0
		for ; !done && len(victims) > 0; victims = victims[1:] {
			owners[victims[0]].evict(victims[0])
			done = s.insert(e)
		}
		if done {
			s.admission.drop(e)
		}
	}
}

// sample returns up to n hashes of the stores' entries, with the store of each, and
// how many entries there are.
func sample(stores []evictable, n int) (owners map[uint64]evictable, entries int) {
	for _, t := range stores {
		entries += t.count()
	}
	owners = make(map[uint64]evictable, n)
	for ; n > 0 && entries > 0; n-- {
		place := rand.N(entries)
		for _, t := range stores {
			if place -= t.count(); place < 0 {
				owners[t.randomHash()] = t
				break
			}
		}
	}
	return owners, entries
}
