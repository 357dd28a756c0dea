package cache

import (
	"runtime"
	"sync"
	"sync/atomic"

	"github.com/dgraph-io/ristretto/v2"
)

const (
	// countersPerEntry sizes ristretto's frequency sketch, as its authors advise.
	countersPerEntry = 10

	// maxReports is where the sketch's four-bit counters saturate.
	maxReports = 15

	// absentSlots is how many recent unknown keys a full store remembers.
	absentSlots = 4096

	// putsPerYield keeps the reports between two yields within the three
	// batches that ristretto queues.
	putsPerYield = 16
)

// A store holds a bounded number of entries. It does not judge whether one may
// be served.
//
// Ristretto decides which keys are worth their room, but the entries live in an
// index in front of it. Its own Get takes a lock that all readers of a key
// share, and its writes take effect some time later. Here a read touches only
// the index, and a write waits for ristretto's verdict, so the two always hold
// the same hashes and the limit is exact.
type store[K comparable, V any] struct {
	domain   *Domain
	capacity int
	index    index[K, V]
	round    atomic.Uint32 // see touch

	// policyMu keeps the hits that report to the policy away from its Close.
	policyMu sync.RWMutex
	policy   *ristretto.Cache[uint64, struct{}] // nil until the first offer

	sweepMu sync.Mutex
	swept   uint64 // the domain's clock when the last sweep began

	puts atomic.Uint32

	mu          sync.Mutex
	count       int
	invalidated uint64  // entries that had been invalidated when they left
	nextDeath   instant // no entry needs sweeping earlier, unless the clock ticks
	offers      int     // made to the policy in this round
	absent      [absentSlots]uint32

	// The policy's verdict on an offer. Its goroutine writes these while the
	// holder of mu waits for it.
	victims  []uint64
	rejected bool
}

func newStore[K comparable, V any](domain *Domain, capacity int) *store[K, V] {
	return &store[K, V]{
		domain:    domain,
		capacity:  capacity,
		index:     make(index[K, V], powerOfTwo(2*capacity)),
		nextDeath: never,
	}
}

// openPolicy is put off until it is needed, because ristretto takes most of a
// megabyte and two goroutines, and a program may declare caches it never uses.
// No hit can report to it before then, since there are no entries.
func (s *store[K, V]) openPolicy() (err error) {
	s.policy, err = ristretto.NewCache(&ristretto.Config[uint64, struct{}]{
		NumCounters:        countersPerEntry * int64(s.capacity),
		MaxCost:            int64(s.capacity),
		IgnoreInternalCost: true, // or each entry would cost 57, not 1
		BufferItems:        64,
		OnEvict:            func(item *ristretto.Item[struct{}]) { s.victims = append(s.victims, item.Key) },
		OnReject:           func(*ristretto.Item[struct{}]) { s.rejected = true },
	})
	return err
}

// touch tells the policy of a hit on e, if that can teach it anything. Once the
// sketch has counted an entry to its limit, further hits are news only after it
// has aged. So an entry reports maxReports hits in a round, and a round ends
// when enough new keys have asked for room. A hit on a hot entry writes nothing.
func (s *store[K, V]) touch(e *entry[K, V]) {
	// The round is in the high bits of both words, the count in the low four.
	if reports, round := e.reports.Load(), s.round.Load(); reports != round|maxReports {
		s.report(e, reports, round)
	}
}

func (s *store[K, V]) report(e *entry[K, V], reports, round uint32) {
	if reports&^maxReports != round {
		reports = round
	}
	e.reports.Store(reports + 1)
	if s.policyMu.TryRLock() {
		s.policy.Get(e.hash)
		s.policyMu.RUnlock()
	}
}

// put stores e, unless a later load has got there first or the policy prefers
// the entries it has. It must not be called beside or after close.
func (s *store[K, V]) put(e *entry[K, V]) {
	// Ristretto drops reports while its counting goroutine is behind. On one
	// processor, a run of quick loads hands the processor from caller to loader
	// and back, and would keep that goroutine from running at all.
	if s.puts.Add(1)%putsPerYield == 0 {
		runtime.Gosched()
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	switch old := s.index.find(e.hash); {
	case old == nil:
		if !s.admit(e) {
			return
		}
		s.index.insert(e)
		s.count++
	case old.began <= e.began:
		s.index.replace(old, e)
		s.retire(old)
	default:
		return
	}
	s.nextDeath = min(s.nextDeath, e.expires)
	if e.invalidated() { // so recently that a sweep may have gone by without it
		s.nextDeath = 0
	}
}

// admit asks the policy for room for e, and removes the entries that it gives up.
func (s *store[K, V]) admit(e *entry[K, V]) bool {
	if s.policy == nil && s.openPolicy() != nil { // only a capacity of zero could fail
		return false
	}
	// The first time an unknown key comes, it gets spare room only and is not
	// counted. So a flood of them evicts nothing, does not wash out the sketch,
	// and is the first to go when the room is wanted.
	if !e.negative || s.seenAbsent(e.hash) {
		s.policy.Get(e.hash) // counts the miss
	} else if s.count == s.capacity {
		return false
	}
	if s.offers++; s.offers == s.capacity {
		s.offers = 0
		s.round.Add(maxReports + 1)
	}

	s.victims, s.rejected = s.victims[:0], false
	if !s.policy.Set(e.hash, struct{}{}, 1) {
		return false
	}
	s.policy.Wait()
	for _, hash := range s.victims {
		s.remove(s.index.find(hash))
	}
	return !s.rejected
}

// seenAbsent notes an unknown key, and reports whether it had been noted lately.
func (s *store[K, V]) seenAbsent(hash uint64) bool {
	slot, mark := &s.absent[hash%absentSlots], uint32(hash>>32)
	seen := *slot == mark
	*slot = mark
	return seen
}

func (s *store[K, V]) remove(e *entry[K, V]) {
	s.index.remove(e)
	s.count--
	s.retire(e)
}

// retire accounts for an entry that has left the index.
func (s *store[K, V]) retire(e *entry[K, V]) {
	if e.invalidated() {
		s.invalidated++
	}
}

// sweep removes the entries that have expired or been invalidated. It walks the
// index only if there may be some, and holds up writers for one entry at a time.
func (s *store[K, V]) sweep() {
	s.sweepMu.Lock()
	defer s.sweepMu.Unlock()
	now, clock := s.domain.now(), s.domain.clock.Load()

	s.mu.Lock()
	if s.count == 0 || clock == s.swept && now < s.nextDeath {
		s.mu.Unlock()
		return
	}
	s.swept, s.nextDeath = clock, never
	s.mu.Unlock()

	next := never
	for e := range s.index.all() {
		if now < e.expires && !e.invalidated() {
			next = min(next, e.expires)
			continue
		}
		s.mu.Lock()
		if s.index.find(e.hash) == e {
			s.remove(e)
			s.policy.Del(e.hash)
		}
		s.mu.Unlock()
	}

	s.mu.Lock()
	s.nextDeath = min(s.nextDeath, next)
	s.mu.Unlock()
}

// census returns the number of live entries, and of those invalidated so far.
func (s *store[K, V]) census() (live int, invalidated uint64) {
	s.sweep()
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.count, s.invalidated
}

func (s *store[K, V]) close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	// Not every slot: the race detector keeps a kilobyte for each one stored to.
	for e := range s.index.all() {
		s.index.head(e.hash).Store(nil)
	}
	s.count = 0

	s.policyMu.Lock()
	defer s.policyMu.Unlock()
	s.policy.Close()
}
