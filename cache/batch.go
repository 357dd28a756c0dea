package cache

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math"
	"runtime/debug"
	"slices"
	"sync"
	"time"
)

const (
	// maxBatch is the most keys in one call of Config.LoadMany or Preload.List.
	maxBatch = 2000

	// A miss goes to the source at once, unless openBatches calls are under way.
	// It then gathers company until one of them ends, but for at most maxGather:
	// those calls may be stuck on dead connections.
	openBatches = 2
	maxGather   = 25 * time.Millisecond

	// maxBatchBytes bounds a batch that several keys share, as does a sixteenth of the domain's memory.
	maxBatchBytes = 8 << 20
	unbounded     = math.MaxInt64
)

var errBatchTooLarge = errors.New("the batch takes too much memory, and will be loaded in parts")

// A Batch takes the results of one call of [Config.LoadMany]. A key that it is
// told nothing of is not found. It is not safe for concurrent use.
type Batch[K comparable, V any] struct {
	outcomes map[K]outcome[V]
	inner    *inner // which key each read was for is not known

	size            func(K, V) int // nil without Config.Size
	bytes, maxBytes int64
}

// Put gives a key its value, and the tags that the loader has learnt for it.
func (b *Batch[K, V]) Put(key K, value V, tags ...string) {
	if b.size == nil || b.Reserve(b.size(key, value)) == nil {
		b.outcomes[key] = outcome[V]{value: value, tags: tags}
	}
}

// Reserve counts memory that the loader holds before it calls Put, such as rows that it
// collects. After an error the loader may as well return that: the batch is too large,
// and its keys will be loaded in smaller ones. Put counts [Config.Size] by itself.
func (b *Batch[K, V]) Reserve(bytes int) error {
	if b.bytes += int64(max(bytes, 0)); b.bytes > b.maxBytes {
		return errBatchTooLarge
	}
	return nil
}

// Digest gives a hash of what a key's value was made from, after Put. Loads of the key are
// then compared by it, as by [Config.Equal], which suits values that cannot be compared.
func (b *Batch[K, V]) Digest(key K, hash uint64) {
	if o, ok := b.outcomes[key]; ok {
		o.digest = shortDigest(hash)
		b.outcomes[key] = o
	}
}

// shortDigest is never zero.
func shortDigest(hash uint64) uint16 { return uint16(hash%math.MaxUint16) + 1 }

// Fail gives one key an error and leaves the others alone. The tags matter if
// that error is or wraps [ErrNotFound].
func (b *Batch[K, V]) Fail(key K, err error, tags ...string) {
	b.outcomes[key] = outcome[V]{err: err, tags: tags}
}

func (b *Batch[K, V]) of(key K) outcome[V] {
	o, ok := b.outcomes[key]
	if o.inner = b.inner; !ok {
		o.err = ErrNotFound
	}
	return o
}

// loadMany fails with errBatchTooLarge if several keys take more than maxBytes.
func (c *Cache[K, V]) loadMany(ctx context.Context, keys []K, maxBytes int64) (*Batch[K, V], error) {
	if len(keys) == 1 {
		maxBytes = unbounded
	}
	b := &Batch[K, V]{outcomes: make(map[K]outcome[V], len(keys)), size: c.config.Size, maxBytes: maxBytes}
	var n nest
	err := c.guard(func() error {
		return n.during(isolated(ctx), func(ctx context.Context) error { return c.config.LoadMany(ctx, keys, b) })
	})
	b.inner = n.close()
	if b.bytes > b.maxBytes {
		return nil, errBatchTooLarge
	}
	if errors.Is(err, ErrNotFound) { // It would pass for the answer to every key.
		err = c.wrap(errors.New("LoadMany returned ErrNotFound; it should leave such a key out of the batch"))
	}
	return b, err
}

// guard turns a loader's panic into an error.
func (c *Cache[K, V]) guard(load func() error) (err error) {
	defer func() {
		if p := recover(); p != nil {
			err = c.wrap(fmt.Errorf("loader panicked: %v", p))
			c.config.Logger.Error("cache loader panicked", "panic", p, "stack", string(debug.Stack()))
		}
	}()
	return load()
}

// A gatherer has the misses that arrive together share a call of LoadMany. A
// miss joins only a call that has yet to begin, so the call begins after the
// miss noted the clock, just as its own would.
type gatherer[K comparable, V any] struct {
	running chan struct{} // holds a token for each call

	mu   sync.Mutex
	open *gathering[K, V]
}

type gathering[K comparable, V any] struct {
	keys map[K]struct{}
	done chan struct{}
	// Set before done is closed.
	batch *Batch[K, V]
	err   error
}

// loadGathered is the Config.Load of a cache that has LoadMany.
func (c *Cache[K, V]) loadGathered(ctx context.Context, key K, e *Entry) (value V, err error) {
	var batch *Batch[K, V]
	if c.store != nil {
		g := c.gather(key)
		select {
		case <-g.done:
		case <-ctx.Done():
			return value, ctx.Err()
		}
		// The batch may have been too large, or one key may have spoilt it for all, as
		// text that the source refuses does. Each then tries alone.
		if g.err == nil || len(g.keys) == 1 || errors.Is(g.err, context.DeadlineExceeded) {
			batch, err = g.batch, g.err
		}
	}
	if batch == nil && err == nil {
		batch, err = c.loadMany(ctx, []K{key}, unbounded)
	}
	if err != nil {
		return value, err
	}
	o := batch.of(key)
	e.mu.Lock()
	e.tags, e.digest = o.tags, o.digest
	e.mu.Unlock()
	o.inner.passOn(ctx)
	return o.value, o.err
}

func (c *Cache[K, V]) gather(key K) *gathering[K, V] {
	q := &c.gatherer
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.open == nil || len(q.open.keys) == maxBatch {
		g := &gathering[K, V]{keys: map[K]struct{}{}, done: make(chan struct{})}
		q.open = g
		c.work.Go(func() { c.runGathered(g) })
	}
	q.open.keys[key] = struct{}{}
	return q.open
}

func (c *Cache[K, V]) runGathered(g *gathering[K, V]) {
	defer close(g.done)
	q := &c.gatherer
	select {
	case q.running <- struct{}{}:
		defer func() { <-q.running }()
	case <-time.After(maxGather):
	}
	q.mu.Lock()
	if q.open == g {
		q.open = nil
	}
	q.mu.Unlock()

	ctx, cancel := context.WithTimeout(c.life, c.config.LoadTimeout)
	defer cancel()
	g.err = c.errGoexit // unless it returns
	g.batch, g.err = c.loadMany(ctx, slices.Collect(maps.Keys(g.keys)), c.config.Domain.budget.batchBytes())
}
