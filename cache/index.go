package cache

import (
	"errors"
	"iter"
	"sync/atomic"
)

// An entry is the result of one load. Only its atomic fields ever change.
type entry[K comparable, V any] struct {
	next atomic.Pointer[entry[K, V]] // in the index
	key  K
	err  error

	stale    instant
	expires  instant
	reports  atomic.Uint32 // see store.touch
	negative bool          // whether it is "not found" or empty
	basis
	value V

	began      instant
	refreshDue atomic.Int64 // the instant from which a refresh may start; never while one runs
}

// failed reports whether e holds an error that may not be kept.
func (e *entry[K, V]) failed() bool { return e.err != nil && !errors.Is(e.err, ErrNotFound) }

// An index is a chained hash table of fixed size, with at most one entry for a
// hash. One writer at a time may work beside any number of readers, who take no
// lock. An unlinked entry keeps its next pointer for readers that stand on it.
type index[K comparable, V any] []atomic.Pointer[entry[K, V]]

func (x index[K, V]) head(hash uint64) *atomic.Pointer[entry[K, V]] {
	return &x[hash&uint64(len(x)-1)]
}

func (x index[K, V]) find(hash uint64) *entry[K, V] {
	e := x.head(hash).Load()
	for e != nil && e.hash != hash {
		e = e.next.Load()
	}
	return e
}

// linkTo returns the pointer that leads to e, which is in the index.
func (x index[K, V]) linkTo(e *entry[K, V]) *atomic.Pointer[entry[K, V]] {
	link := x.head(e.hash)
	for link.Load() != e {
		link = &link.Load().next
	}
	return link
}

func (x index[K, V]) insert(e *entry[K, V]) {
	head := x.head(e.hash)
	e.next.Store(head.Load())
	head.Store(e)
}

func (x index[K, V]) replace(old, e *entry[K, V]) {
	e.next.Store(old.next.Load())
	x.linkTo(old).Store(e)
}

func (x index[K, V]) remove(e *entry[K, V]) { x.linkTo(e).Store(e.next.Load()) }

// all yields every entry that stays in the index meanwhile, and maybe others.
func (x index[K, V]) all() iter.Seq[*entry[K, V]] {
	return func(yield func(*entry[K, V]) bool) {
		for i := range x {
			for e := x[i].Load(); e != nil; e = e.next.Load() {
				if !yield(e) {
					return
				}
			}
		}
	}
}
