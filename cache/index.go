package cache

import (
	"iter"
	"math/bits"
	"math/rand/v2"
	"sync/atomic"
)

// An index is a hash table with at most one entry for a hash, which is never
// zero. One writer at a time may work beside any number of readers, who take no
// lock. A reader may still be on a table that has been replaced; what it finds
// there is checked like any other entry.
type index[K comparable, V any] struct {
	current atomic.Pointer[table[K, V]]
	live    int // entries
	taken   int // slots that have a hash
}

// A table is probed linearly. A slot keeps its hash for good, also once its
// entry has gone, so a removal moves nothing under a reader.
type table[K comparable, V any] []slot[K, V]

type slot[K comparable, V any] struct {
	hash  atomic.Uint64
	entry atomic.Pointer[entry[K, V]]
}

const (
	minSlots = 16
	// indexBytes is an entry's share of a table, which is from half to three quarters full.
	indexBytes = 28
)

// slotOf returns the slot that has hash, or else the free one that would.
func (t table[K, V]) slotOf(hash uint64) *slot[K, V] {
	for i, _ := bits.Mul64(hash, uint64(len(t))); ; i++ {
		if i == uint64(len(t)) {
			i = 0
		}
		if found := t[i].hash.Load(); found == hash || found == 0 {
			return &t[i]
		}
	}
}

func (x *index[K, V]) table() table[K, V] { return *x.current.Load() }

// find may, beside a writer, return the entry of another hash.
func (x *index[K, V]) find(hash uint64) *entry[K, V] { return x.table().slotOf(hash).entry.Load() }

// set adds e, in place of any entry with its hash.
func (x *index[K, V]) set(e *entry[K, V]) {
	s := x.table().slotOf(e.hash)
	if s.entry.Swap(e) == nil {
		x.live++
	}
	if s.hash.Swap(e.hash) == 0 {
		if x.taken++; 4*x.taken > 3*len(x.table()) {
			x.rebuild()
		}
	}
}

func (x *index[K, V]) remove(e *entry[K, V]) {
	x.table().slotOf(e.hash).entry.Store(nil)
	if x.live--; 8*x.live+minSlots < len(x.table()) {
		x.rebuild()
	}
}

// rebuild moves the entries to a table that they half fill.
func (x *index[K, V]) rebuild() {
	next := make(table[K, V], 2*x.live+minSlots)
	for e := range x.all() {
		s := next.slotOf(e.hash)
		s.hash.Store(e.hash)
		s.entry.Store(e)
	}
	x.taken = x.live
	x.current.Store(&next)
}

func (x *index[K, V]) clear() {
	x.live, x.taken = 0, 0
	x.current.Store(new(make(table[K, V], minSlots)))
}

// randomHash returns the hash of one of the entries, of which there must be some.
func (x *index[K, V]) randomHash() uint64 {
	for t := x.table(); ; {
		if s := &t[rand.N(len(t))]; s.entry.Load() != nil {
			return s.hash.Load()
		}
	}
}

// from yields the entries in the order of their slots, once round from the place of a hash.
// Each comes with a hash from which a later call would begin at its slot.
func (x *index[K, V]) from(hash uint64) iter.Seq2[uint64, *entry[K, V]] {
	return func(yield func(uint64, *entry[K, V]) bool) {
		t := x.table()
		size := uint64(len(t))
		first, _ := bits.Mul64(hash, size)
		for n := range size {
			i := (first + n) % size
			if e := t[i].entry.Load(); e != nil {
				if place, _ := bits.Div64(i, 1<<63, size); !yield(place, e) {
					return
				}
			}
		}
	}
}

// all yields every entry that stays in the index meanwhile, and maybe others.
func (x *index[K, V]) all() iter.Seq[*entry[K, V]] {
	return func(yield func(*entry[K, V]) bool) {
		t := x.table()
		for i := range t {
			if e := t[i].entry.Load(); e != nil && !yield(e) {
				return
			}
		}
	}
}
