package cache

import (
	"math"
	"runtime"
	"sync/atomic"
)

const (
	// absentSlots is how many recent unknown keys a full store remembers.
	absentSlots = 4096

	// minEntryBytes is about what an entry takes before its key and value.
	minEntryBytes = 150

	// putsPerYield keeps the reports between two yields within the three
	// batches that ristretto queues.
	putsPerYield = 16
)

// A store holds a cache's entries, within its own limit and its domain's budget. It does
// not decide whether one may be served. A read touches only the index.
type store[K comparable, V any] struct {
	index    index[K, V]
	budget   *budget
	policy   evictionPolicy // for the limit on entries
	settings *Settings
	puts     atomic.Uint32
	sweeper  sweeper[K, V]

	// The rest is under the budget's lock.
	bytes       int64
	invalidated uint64  // entries that had been invalidated when they left
	nextDeath   instant // no entry needs sweeping earlier, unless the clock ticks
	absent      [absentSlots]uint32
}

func newStore[K comparable, V any](shared *budget, settings *Settings) *store[K, V] {
	s := &store[K, V]{budget: shared, settings: settings, nextDeath: never}
	s.index.clear()
	shared.enter(s)
	return s
}

// round is zero while no eviction policy wants to hear of hits.
func (s *store[K, V]) round() uint32 { return s.policy.round.Load() + s.budget.policy.round.Load() }

// touch tells the eviction policies of a hit on e, if that can teach them anything. Once a
// sketch has counted an entry to its limit, further hits are news only after it
// has aged. So an entry reports maxReports hits in a round, and a round ends
// when enough new keys have asked for room. A hit on a hot entry writes nothing.
func (s *store[K, V]) touch(e *entry[K, V]) {
	round := s.round()
	if round == 0 {
		return
	}
	// The round is in the high bits of both words, the count in the low four.
	if reports := e.reports.Load(); reports != round|maxReports {
		if reports&^maxReports != round {
			reports = round
		}
		e.reports.Store(reports + 1)
		s.report(e.hash)
	}
}

func (s *store[K, V]) report(hash uint64) {
	s.policy.report(hash)
	s.budget.policy.report(hash)
}

// put stores e, and reports whether it or a later load of its key is now held.
// Only an entry that was asked for may displace others. It must not be called
// beside or after close.
func (s *store[K, V]) put(e *entry[K, V], asked bool) bool {
	// Ristretto drops reports while its counting goroutine is behind. On one
	// processor, a run of quick loads hands the processor from caller to loader
	// and back, and would keep that goroutine from running at all.
	if asked && s.round() != 0 && s.puts.Add(1)%putsPerYield == 0 {
		runtime.Gosched()
	}

	s.budget.mu.Lock()
	defer s.budget.mu.Unlock()
	old := s.index.find(e.hash)
	switch {
	case old != nil && old.began.Load() > e.began.Load():
		return true
	case old != nil && s.budget.fits(int64(e.bytes)-int64(old.bytes)):
		s.retire(old)
	default:
		if old != nil {
			s.remove(old)
		}
		if !s.admit(e, asked) {
			return false
		}
	}
	s.index.set(e)
	s.account(e, 1)
	s.nextDeath = min(s.nextDeath, e.expires(s.settings))
	if e.invalidated() { // so recently that a sweep may have gone by without it
		s.nextDeath = 0
	}
	return true
}

// extend has old count its age from the start of e's load, if old is still held.
func (s *store[K, V]) extend(old, e *entry[K, V]) bool {
	s.budget.mu.Lock()
	defer s.budget.mu.Unlock()
	if s.index.find(old.hash) != old {
		return false
	}
	old.began.Store(max(old.began.Load(), e.began.Load()))
	return true
}

// admit finds room for e, if need be by evicting entries that are worth less.
func (s *store[K, V]) admit(e *entry[K, V], asked bool) bool {
	full := func() bool { return s.index.live >= s.settings.MaxEntries }
	fits := func() bool { return s.budget.fits(int64(e.bytes)) }
	// The first time an unknown key comes, it gets spare room only and is not
	// counted. So a flood of them evicts nothing, does not wash out the sketch,
	// and is the first to go when the room is wanted.
	if !asked || e.negative && !s.seenAbsent(e.hash) || !s.budget.fits(int64(e.bytes)-s.budget.bytes.Load()) {
		return !full() && fits()
	}
	s.report(e.hash) // counts the miss
	if full() && !displace(&s.policy, []evictable{s}, e.hash) {
		return false
	}
	for !fits() {
		if !displace(&s.budget.policy, s.budget.stores, e.hash) {
			return false
		}
	}
	return true
}

// seenAbsent notes an unknown key, and reports whether it had been noted lately.
func (s *store[K, V]) seenAbsent(hash uint64) bool {
	slot, high := &s.absent[hash%absentSlots], uint32(hash>>32)
	seen := *slot == high
	*slot = high
	return seen
}

// spare estimates how many more entries fit without evicting any.
func (s *store[K, V]) spare() int {
	s.budget.mu.Lock()
	defer s.budget.mu.Unlock()
	n := int64(s.settings.MaxEntries - s.index.live)
	if limit := s.budget.maxBytes.Load(); limit > 0 {
		usual := max(s.bytes/int64(max(s.index.live, 1)), minEntryBytes)
		n = min(n, (limit-s.budget.bytes.Load())/usual)
	}
	return int(min(n, math.MaxInt32))
}

func (s *store[K, V]) count() int         { return s.index.live }
func (s *store[K, V]) randomHash() uint64 { return s.index.random().hash }
func (s *store[K, V]) evict(hash uint64)  { s.remove(s.index.find(hash)) }

func (s *store[K, V]) remove(e *entry[K, V]) {
	s.index.remove(e)
	s.retire(e)
}

// retire accounts for an entry that leaves the index.
func (s *store[K, V]) retire(e *entry[K, V]) {
	s.account(e, -1)
	if e.invalidated() {
		s.invalidated++
	}
}

func (s *store[K, V]) account(e *entry[K, V], sign int64) {
	s.bytes += sign * int64(e.bytes)
	s.budget.bytes.Add(sign * int64(e.bytes))
	s.budget.entries.Add(sign)
}

// census returns the number of entries, and of those invalidated so far.
func (s *store[K, V]) census() (held int, invalidated uint64) {
	s.budget.mu.Lock()
	defer s.budget.mu.Unlock()
	return s.index.live, s.invalidated
}

func (s *store[K, V]) close() {
	s.sweeper.mu.Lock()
	defer s.sweeper.mu.Unlock()
	s.sweeper.ahead = nil

	s.budget.mu.Lock()
	defer s.budget.mu.Unlock()
	s.budget.bytes.Add(-s.bytes)
	s.budget.entries.Add(-int64(s.index.live))
	s.index.clear()
	s.policy.close()
	s.budget.leave(s)
}
