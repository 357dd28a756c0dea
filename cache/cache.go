package cache

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"hash/maphash"
	"iter"
	"maps"
	"math"
	"math/bits"
	"slices"
	"sync"
	"sync/atomic"

	"go.opentelemetry.io/otel/metric"
)

var (
	// ErrNotFound is what a loader returns, or wraps, for a key that has no
	// value. It is the only error that is kept, and only for the negative TTL.
	ErrNotFound = errors.New("not found")

	// ErrClosed is returned by reads that meet [Cache.Close].
	ErrClosed = errors.New("cache is closed")
)

// A Cache holds the results of a loader. Its methods are safe for concurrent
// use. Keys are compared with ==, as in a map. Interface keys that differ only
// in their dynamic type, like int(1) and int64(1), are never confused but may
// displace each other.
type Cache[K comparable, V any] struct {
	config    Config[K, V]
	limits    limits
	seed      maphash.Seed
	scope     *scope
	store     *store[K, V]  // nil when disabled
	walker    *walker[K, V] // nil unless it preloads
	gatherer  gatherer[K, V]
	suspects  suspects
	counters  *counters
	errGoexit error
	metrics   metric.Registration // nil without a MeterProvider

	life      context.Context // ends at Close
	stop      context.CancelFunc
	work      sync.WaitGroup // the sweeper, the walker and every loader
	closeOnce sync.Once

	idleLoaders chan *flight[K, V] // unbuffered; sent to and closed under mu
	idle        atomic.Int32       // how many may be waiting on it

	mu        sync.Mutex
	flights   map[uint64]*flight[K, V]   // the loads that may be joined, by the hash of their key
	detached  map[*flight[K, V]]struct{} // the loads that outlive their callers, superseded ones included
	refreshes atomic.Int32               // how many are running; rises only under mu
}

// New returns an empty cache, or an error that names the field at fault. Call
// [Cache.Close] when done with it.
func New[K comparable, V any](config Config[K, V]) (*Cache[K, V], error) {
	c := &Cache[K, V]{seed: maphash.MakeSeed(), counters: newCounters(), idleLoaders: make(chan *flight[K, V])}
	c.life, c.stop = context.WithCancel(context.Background())
	if err := c.open(config); err != nil {
		c.Close()
		return nil, c.wrap(err)
	}
	return c, nil
}

func (c *Cache[K, V]) open(config Config[K, V]) (err error) {
	if c.config, err = config.resolve(); err != nil {
		return err
	}
	c.errGoexit = c.wrap(errors.New("loader called runtime.Goexit"))
	c.limits = limits{c.config.Settings, config.Preload != nil && config.Preload.UntilInvalidated && config.TTL == 0, cmp.Or(config.MaxBytes, math.MaxInt64)}
	c.scope = &scope{domain: config.Domain, keys: stamps{size: min(1<<bits.Len(uint(c.config.MaxEntries/4+63)), maxStampBuckets)}}
	if config.LoadMany != nil {
		c.config.Load, c.gatherer.running = c.loadGathered, make(chan struct{}, openBatches)
	}
	if !config.Disabled {
		c.store = newStore[K, V](config.Domain.budget, &c.limits)
		c.flights, c.detached = map[uint64]*flight[K, V]{}, map[*flight[K, V]]struct{}{}
		if config.Preload != nil {
			c.startWalker()
		}
		c.work.Go(c.sweepUntilClosed)
	}
	if config.MeterProvider != nil {
		c.metrics, err = observe(config.MeterProvider, config.Name, c.Stats)
	}
	return err
}

// Name returns [Config.Name].
func (c *Cache[K, V]) Name() string { return c.config.Name }

// DependsOn says in words which changes drop an entry, for a cache of a table or a query.
func (c *Cache[K, V]) DependsOn() string {
	if c.config.DependsOn == nil {
		return "the tags that its loader gives"
	}
	return c.config.DependsOn()
}

// Get returns the value of key, from memory if it may and from the loader if it
// must. It blocks only for a load, and then only until ctx ends; a load that
// others could share carries on without it.
//
// The error is the loader's own, the error of ctx, [ErrClosed], or one that
// reports the loader's panic, the lack of a lease or, wrapping
// [context.DeadlineExceeded], the loader's timeout.
func (c *Cache[K, V]) Get(ctx context.Context, key K) (V, error) {
	value, _, err := c.Read(ctx, key)
	return value, err
}

// Read is [Cache.Get] with a receipt for the value, or for [ErrNotFound]. The
// result is never older than an invalidation that returned before Read was
// called; the receipt tells of those that came later.
func (c *Cache[K, V]) Read(ctx context.Context, key K) (V, Receipt, error) {
	hash := c.hash(key)
	e, now := c.lookup(hash, key)
	if e == nil && c.store != nil {
		e, now = c.servable(c.store.newcomer(hash), key)
	}
	if e != nil {
		c.hit(e, now)
	} else {
		c.counters.add(missed)
		var err error
		if e, err = c.load(ctx, hash, key); err != nil {
			var zero V
			return zero, Receipt{}, err
		}
	}
	dependOn(ctx, &e.basis)
	return e.value, Receipt{&e.basis}, e.err
}

// Peek is [Cache.Read] from memory only. If it finds a value, that is a hit like
// any other, which is counted and may start a refresh. Otherwise, and also for
// a remembered [ErrNotFound], it returns false and counts nothing. It never blocks:
// ctx only says which loader or view, if any, comes to depend on the entry.
func (c *Cache[K, V]) Peek(ctx context.Context, key K) (V, Receipt, bool) {
	e, now := c.lookup(c.hash(key), key)
	if e == nil || e.err != nil {
		var zero V
		return zero, Receipt{}, false
	}
	c.hit(e, now)
	dependOn(ctx, &e.basis)
	return e.value, Receipt{&e.basis}, true
}

// All yields, in no order, the values that may be served from memory. It loads and counts nothing.
func (c *Cache[K, V]) All() iter.Seq2[K, V] {
	return func(yield func(K, V) bool) {
		if c.store == nil {
			return
		}
		for e := range c.store.index.all() {
			if live, _ := c.servable(e, e.key); live != nil && e.err == nil && !yield(e.key, e.value) {
				return
			}
		}
	}
}

// hash is never zero, which marks a free slot of the index.
func (c *Cache[K, V]) hash(key K) uint64 { return maphash.Comparable(c.seed, key) | 1<<31 }

// lookup returns the entry of key, if there is one that may be served, and the
// time at which that was so.
func (c *Cache[K, V]) lookup(hash uint64, key K) (*entry[K, V], instant) {
	if c.store == nil {
		return nil, 0
	}
	return c.servable(c.store.index.find(hash), key)
}

func (c *Cache[K, V]) servable(e *entry[K, V], key K) (*entry[K, V], instant) {
	if e == nil || e.key != key {
		return nil, 0
	}
	now := c.config.Domain.now()
	if now >= e.expires(&c.limits) && !c.config.Domain.carriedAt(now) || !e.currentAt(now) {
		return nil, 0
	}
	return e, now
}

func (c *Cache[K, V]) hit(e *entry[K, V], now instant) {
	c.store.touch(e)
	switch {
	case e.err != nil:
		c.counters.add(hitNegative)
	case e.age(now) < c.config.SoftTTL, e.negative, e.listed():
		c.counters.add(hitFresh)
	default:
		c.counters.add(hitStale)
		c.refresh(e, now)
	}
}

// Invalidate is like [Domain.Invalidate] for one key of this cache. It acts on
// this process only: to reach other replicas, append a tag to the backstop.
func (c *Cache[K, V]) Invalidate(key K) {
	hash := c.hash(key)
	c.config.Domain.tick(func(stamp uint64) { c.scope.keys.set(hash, stamp) })
	if c.walker != nil {
		c.walker.want(key)
	}
}

// InvalidateAll is like [Cache.Invalidate] for every key. Other caches of the
// domain keep their entries.
func (c *Cache[K, V]) InvalidateAll() {
	c.config.Domain.tick(c.scope.flushed.Store)
	if c.walker != nil {
		c.walker.startOver()
	}
}

// Close cancels the loads in flight, waits for their loaders to return and
// drops every entry. It is safe beside any other call, and more than once, but
// not from a loader.
func (c *Cache[K, V]) Close() {
	c.closeOnce.Do(func() {
		c.mu.Lock() // no load is between its look at c.life and its place in c.work
		c.stop()
		close(c.idleLoaders)
		detached := slices.Collect(maps.Keys(c.detached))
		c.mu.Unlock()
		for _, f := range detached {
			c.interrupt(f)
		}
		c.work.Wait()
		if c.metrics != nil {
			if err := c.metrics.Unregister(); err != nil {
				c.config.Logger.Warn("cache metrics could not be unregistered", "error", err)
			}
		}
		if c.store != nil {
			c.store.close()
		}
	})
}

func (c *Cache[K, V]) wrap(err error) error {
	return fmt.Errorf("cache %q: %w", c.config.Name, err)
}
