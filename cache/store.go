package cache

import (
	"math"
	"runtime"
	"sync/atomic"

	"github.com/lockstep-cache/lockstep/internal/base/wait"
)

const (
	// minEntryBytes is about what an entry takes before its key and value.
	minEntryBytes = 150

	// newcomersPerYield keeps the reports between two yields within the three
	// batches that ristretto queues.
	newcomersPerYield = 16
)

// A store holds a cache's entries, within its own limit and its domain's budget. It does
// not decide whether one may be served. A read touches only the index.
type store[K comparable, V any] struct {
	index   index[K, V]
	budget  *budget
	policy  evictionPolicy // for the cache's own limits
	limits  *limits
	entries atomic.Int64 // changes under the budget's lock
	sweeper sweeper[K, V]

	// The rest is under the budget's lock.
	bytes       int64
	invalidated uint64  // entries that had been invalidated when they left
	nextDeath   instant // no entry needs sweeping earlier, unless the clock ticks
	admission   admission[K, V]
}

func newStore[K comparable, V any](shared *budget, limits *limits) *store[K, V] {
	s := &store[K, V]{budget: shared, limits: limits, nextDeath: never}
	s.index.clear()
	s.admission.newcomers.clear()
	s.admission.crowded = wait.NewSignal()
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
// Only an entry that was asked for may displace others, which it does a moment
// later. put must not be called beside or after close.
func (s *store[K, V]) put(e *entry[K, V], asked bool) bool {
	s.budget.mu.Lock()
	held := s.insert(e)
	if !held && asked {
		s.offer(e)
	}
	waiting := s.admission.newcomers.live
	s.budget.mu.Unlock()

	// Ristretto drops reports while its counting goroutine is behind. On one
	// processor, a run of quick loads hands the processor from caller to loader
	// and back, and would keep that goroutine from running at all.
	if !held && waiting%newcomersPerYield == newcomersPerYield-1 && runtime.GOMAXPROCS(0) == 1 {
		runtime.Gosched()
	}
	return held
}

// insert is put without displacing the entries of other keys.
func (s *store[K, V]) insert(e *entry[K, V]) bool {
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
		if s.full() || !s.budget.fits(int64(e.bytes)) {
			return false
		}
	}
	s.index.set(e)
	s.account(e, 1)
	s.nextDeath = min(s.nextDeath, e.expires(s.limits))
	if e.invalidated() { // so recently that a sweep may have gone by without it
		s.nextDeath = 0
	}
	return true
}

func (s *store[K, V]) full() bool {
	return s.index.live >= s.limits.MaxEntries || s.bytes >= s.limits.maxBytes
}

// extend has old live as long as e would, if old is still held.
func (s *store[K, V]) extend(old, e *entry[K, V]) bool {
	s.budget.mu.Lock()
	defer s.budget.mu.Unlock()
	if s.index.find(old.hash) != old {
		return false
	}
	old.began.Store(max(old.began.Load(), e.began.Load()))
	old.listedIn.Store(e.listedIn.Load())
	s.nextDeath = min(s.nextDeath, old.expires(s.limits))
	return true
}

// drop removes e, if it is still held.
func (s *store[K, V]) drop(e *entry[K, V]) {
	s.budget.mu.Lock()
	defer s.budget.mu.Unlock()
	if s.index.find(e.hash) == e {
		s.remove(e)
	}
}

// spare estimates how many more entries fit without evicting any.
func (s *store[K, V]) spare() int {
	s.budget.mu.Lock()
	defer s.budget.mu.Unlock()
	usual := max(s.bytes/int64(max(s.index.live, 1)), minEntryBytes)
	n := min(int64(s.limits.MaxEntries-s.index.live), max(s.limits.maxBytes-s.bytes, 0)/usual)
	if limit := s.budget.maxBytes.Load(); limit > 0 {
		n = min(n, (limit-s.budget.bytes.Load())/usual)
	}
	return int(min(n, math.MaxInt32))
}

func (s *store[K, V]) count() int         { return s.index.live }
func (s *store[K, V]) randomHash() uint64 { return s.index.randomHash() }

func (s *store[K, V]) evict(hash uint64) {
	if e := s.index.find(hash); e != nil {
		s.remove(e)
	}
}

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
	s.entries.Add(sign)
	s.budget.entries.Add(sign)
}

// census returns the number of entries, and of those invalidated so far.
func (s *store[K, V]) census() (held int, invalidated uint64) {
	s.budget.mu.Lock()
	defer s.budget.mu.Unlock()
	return s.index.live, s.invalidated
}

func (s *store[K, V]) close() {
	s.admission.running.Wait()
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
