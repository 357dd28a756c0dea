package cache

import (
	"context"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
)

// Preload names the keys that a cache holds without being asked for them. The
// cache loads them in the background, again after a flush, and again before the
// TTL. It also reloads the entries that an invalidation drops. None of this
// evicts anything: what does not fit is loaded on demand, and [Domain.Usage]
// counts it.
type Preload[K comparable] struct {
	// List returns up to limit keys that follow after, which is nil at first, in
	// any fixed order. Fewer than limit keys end the list. It is required.
	List func(ctx context.Context, after *K, limit int) ([]K, error)

	// KeyOf, if set, returns the key that an invalidated tag is about, which is
	// then loaded within milliseconds. Without it a new key waits for its first
	// read or the next walk, and a dropped one for the next sweep. It is called
	// for every tag of the domain before the invalidation returns, so it must be
	// quick.
	KeyOf func(tag string) (key K, ok bool)

	// UntilInvalidated lets listed entries live until an invalidation drops them,
	// unless [Settings.TTL] is set. In place of renewing them all, the domain
	// verifies about 200 a second, which needs [Config.Equal] or [Batch.Digest].
	// Set it only if triggers log a tag for every change to the values.
	UntilInvalidated bool
}

// maxWanted is the most keys that wait to be reloaded. Beyond it, a walk is cheaper.
const maxWanted = 50 * maxBatch

// A follower is a walker, whatever its types, as its domain knows it.
type follower interface {
	heard(tag string)
	startOver()
	progress() *progress
	entries() int64
	verifyCost() int64
}

type progress struct {
	filling, late atomic.Bool
	held, leftOut atomic.Int64
	filled        atomic.Pointer[int64] // held, as of the last whole walk
}

// followers is a list that can be read without a lock.
type followers struct {
	mu   sync.Mutex
	list atomic.Pointer[[]follower]
}

func (f *followers) all() []follower {
	if list := f.list.Load(); list != nil {
		return *list
	}
	return nil
}

func (f *followers) add(w follower) (remove func()) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.list.Store(new(append(slices.Clone(f.all()), w)))
	return func() {
		f.mu.Lock()
		defer f.mu.Unlock()
		f.list.Store(new(slices.DeleteFunc(slices.Clone(f.all()), func(other follower) bool { return other == w })))
	}
}

// An inbox is what a walker is asked to do between its pages.
type inbox[K comparable] struct {
	state progress
	wake  chan struct{}

	mu      sync.Mutex
	wanted  map[K]struct{}
	restart bool
}

func (in *inbox[K]) progress() *progress { return &in.state }

// want asks for a key to be loaded soon.
func (in *inbox[K]) want(key K) {
	in.post(func() {
		if in.wanted == nil {
			in.wanted = map[K]struct{}{}
		}
		in.wanted[key] = struct{}{}
		in.restart = in.restart || len(in.wanted) > maxWanted
	})
}

// startOver asks for the cache to be filled from the first key.
func (in *inbox[K]) startOver() { in.post(func() { in.restart = true }) }

func (in *inbox[K]) post(change func()) {
	in.mu.Lock()
	defer in.mu.Unlock()
	if change(); in.restart {
		in.wanted = nil
		in.state.filling.Store(true)
	}
	select {
	case in.wake <- struct{}{}:
	default:
	}
}

// take empties the inbox.
func (in *inbox[K]) take() (wanted []K, restart bool) {
	in.mu.Lock()
	defer in.mu.Unlock()
	wanted, restart = slices.Collect(maps.Keys(in.wanted)), in.restart
	in.wanted, in.restart = nil, false
	return wanted, restart
}

// filled ends the filling, unless it has to begin again.
func (in *inbox[K]) filled() {
	in.mu.Lock()
	defer in.mu.Unlock()
	in.state.filling.Store(in.restart)
}
