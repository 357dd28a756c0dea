package cache

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"go.opentelemetry.io/otel/trace"
)

const (
	// maxFlights limits the loads that outlive their callers. Beyond it a load
	// is private and ends with its caller, so a flood of keys from callers who
	// hang up leaves nothing behind.
	maxFlights = 1024

	// maxRefreshes limits background refreshes, so that entries which go stale
	// together do not crowd out the loads that callers wait for.
	maxRefreshes = 32

	maxIdleLoaders = 4

	// refreshPause is the longest wait between a failed refresh and the next.
	refreshPause = time.Second
)

// A flight is one call of the loader.
type flight[K comparable, V any] struct {
	key      K
	hash     uint64
	keyTags  []string
	replaces *entry[K, V]    // the stale entry, if this is a refresh
	detached bool            // whether it outlives its first caller
	parent   context.Context // the cache's life if it is detached, and else its caller's

	outset
	learnt Entry
	nest   nest

	once   sync.Once
	done   chan struct{}
	result *entry[K, V] // set before done is closed; holds any error
}

// load answers a miss with an entry that holds a value or ErrNotFound.
//
// A load that began before the caller arrived may have read what has since been
// invalidated, so its result must pass the same test as a hit. If it fails, one
// more round is enough: that flight has left c.flights, so whichever is there
// now began after the caller arrived, and is as good as the caller's own.
func (c *Cache[K, V]) load(ctx context.Context, hash uint64, key K) (*entry[K, V], error) {
	keyTags := c.config.Tags(key)
	e, joined, err := c.await(ctx, hash, key, keyTags)
	if err == nil && joined && !c.passesOn(e) {
		e, _, err = c.await(ctx, hash, key, keyTags)
	}
	if err == nil && e.failed() {
		return nil, e.err
	}
	return e, err
}

// passesOn reports whether the result of a load may go to a caller who arrived
// after it began. An error may stem from old data just as a value may, but a
// timeout does not, and a second one would double the wait in an outage.
func (c *Cache[K, V]) passesOn(e *entry[K, V]) bool {
	now := c.config.Domain.now()
	return errors.Is(e.err, context.DeadlineExceeded) || now < e.expires(&c.limits) && e.currentAt(now)
}

// await joins or starts a load of key and waits for it.
func (c *Cache[K, V]) await(ctx context.Context, hash uint64, key K, keyTags []string) (e *entry[K, V], joined bool, err error) {
	if err := c.mayLoad(ctx); err != nil {
		return nil, false, err
	}
	c.mu.Lock()
	if c.life.Err() != nil {
		c.mu.Unlock()
		return nil, false, c.wrap(ErrClosed)
	}
	if e, _ := c.lookup(hash, key); e != nil { // a load has ended since the miss
		c.mu.Unlock()
		return e, false, nil
	}
	f := c.joinable(hash, key)
	if joined = f != nil; !joined {
		f = &flight[K, V]{key: key, hash: hash, keyTags: keyTags}
		c.launch(ctx, f)
	}
	c.mu.Unlock()

	select {
	case <-f.done:
		return f.result, joined, nil
	case <-ctx.Done():
		return nil, false, ctx.Err()
	}
}

// mayLoad waits for the lease, if the domain has none. Without one, the source could be
// a former primary that has missed confirmed changes.
func (c *Cache[K, V]) mayLoad(ctx context.Context) error {
	d := c.config.Domain
	if err := ctx.Err(); err != nil || d.feed == nil || d.Leased() {
		return err
	}
	waiting, cancel := context.WithTimeout(ctx, c.config.LoadTimeout)
	defer cancel()
	if err := d.feed.Renew(waiting); err != nil {
		return cmp.Or(ctx.Err(), c.wrap(fmt.Errorf("%w: %w", errNoLease, err)))
	}
	return nil
}

// joinable returns the load of key in flight, unless its result is already
// known to be of no use. The caller holds c.mu.
func (c *Cache[K, V]) joinable(hash uint64, key K) *flight[K, V] {
	d, f := c.config.Domain, c.flights[hash]
	if f == nil || f.key != key || !d.Leased() {
		return nil
	}
	if d.clock.Load() != f.since && c.scope.stampedAfter(f.since, hash, d.hashTags(f.keyTags)) {
		return nil
	}
	return f
}

// refresh starts a background load to replace the stale entry e, unless one is
// running or has just failed.
func (c *Cache[K, V]) refresh(e *entry[K, V], now instant) {
	due := e.refreshDue.Load()
	if instant(due) != never && now < instant(due) || !c.config.Domain.inTouchAt(now) {
		return
	}
	if instant(due) == never || c.refreshes.Load() >= maxRefreshes || !e.refreshDue.CompareAndSwap(due, int64(never)) {
		c.counters.add(refreshSkipped)
		return
	}
	f := &flight[K, V]{key: e.key, hash: e.hash, keyTags: c.config.Tags(e.key), replaces: e}

	c.mu.Lock()
	defer c.mu.Unlock()
	if c.life.Err() != nil || c.refreshes.Load() >= maxRefreshes || c.joinable(e.hash, e.key) != nil {
		e.refreshDue.Store(due)
		c.counters.add(refreshSkipped)
		return
	}
	c.refreshes.Add(1)
	c.launch(context.Background(), f)
}

// launch starts f. If others may join it, it is detached from ctx, so that its
// first caller cannot fail the rest by giving up. The caller holds c.mu.
func (c *Cache[K, V]) launch(ctx context.Context, f *flight[K, V]) {
	d := c.config.Domain
	f.outset = d.outset()
	d.loads.Add(1)
	f.done = make(chan struct{})

	// Even if f stays private, nobody may join the load that it supersedes.
	delete(c.flights, f.hash)
	if c.store != nil && f.inTouch && c.detached < maxFlights {
		c.flights[f.hash] = f
		c.detached++
		f.detached = true
		ctx = trace.ContextWithSpan(c.life, trace.SpanFromContext(ctx))
	}
	f.parent = ctx
	select {
	case c.idleLoaders <- f:
	default:
		c.work.Go(func() { c.runFlights(f) })
	}
}

// runFlights runs f, and then waits for more unless enough others do. A new goroutine
// would spend longer on growing its stack than the cache spends on the rest of a miss.
func (c *Cache[K, V]) runFlights(f *flight[K, V]) {
	for f != nil {
		c.run(f)
		f = nil
		if c.idle.Add(1) <= maxIdleLoaders {
			f = <-c.idleLoaders
		}
		c.idle.Add(-1)
	}
}

// run calls the loader, and lands f however that ends: with a return, a panic,
// runtime.Goexit, or a loader that overstays its context.
func (c *Cache[K, V]) run(f *flight[K, V]) {
	ctx, cancel := context.WithTimeout(f.parent, c.config.LoadTimeout)
	defer cancel()
	if !f.detached {
		defer context.AfterFunc(c.life, cancel)()
	}

	interrupt := func() { c.land(f, f.outset, *new(V), c.interruption(f.parent)) }
	stopInterrupting := context.AfterFunc(ctx, interrupt)

	var value V
	err := c.errGoexit // unless the loader returns
	defer func() {
		switch {
		case !stopInterrupting() || ctx.Err() != nil:
			interrupt() // or wait for the one under way
		case err != nil && !errors.Is(err, ErrNotFound):
			c.land(f, f.outset, value, err)
		default:
			c.land(f, c.config.Domain.settle(ctx, f.outset), value, err)
		}
	}()
	err = c.guard(func() error {
		return f.nest.during(isolated(ctx), func(ctx context.Context) (err error) {
			value, err = c.config.Load(ctx, f.key, &f.learnt)
			return err
		})
	})
}

// interruption says why the context of a load, made from parent, has ended.
func (c *Cache[K, V]) interruption(parent context.Context) error {
	switch {
	case c.life.Err() != nil:
		return c.wrap(ErrClosed)
	case parent.Err() != nil:
		return parent.Err()
	default:
		return c.wrap(fmt.Errorf("load took longer than %v: %w", c.config.LoadTimeout, context.DeadlineExceeded))
	}
}

// land ends f with the first outcome reported: it keeps the result if it may,
// and then releases the waiters. They take the result from f, since the store
// is free to refuse it.
func (c *Cache[K, V]) land(f *flight[K, V], from outset, value V, err error) {
	f.once.Do(func() {
		c.config.Domain.loads.Add(-1)
		o := outcomeOf(&f.learnt, value, err, f.nest.close())
		e := c.newEntry(from, f.key, f.hash, f.keyTags, o)
		keep := c.keepable(e)
		if keep {
			c.keep(e, true, f.keyTags, o.tags)
		}

		c.mu.Lock()
		if c.flights[f.hash] == f {
			delete(c.flights, f.hash)
		}
		if f.detached {
			c.detached--
		}
		c.mu.Unlock()

		if f.replaces != nil {
			c.endRefresh(f.replaces, e, keep)
		}
		f.result = e
		close(f.done)
	})
}

// endRefresh accounts for a refresh of old that produced e.
func (c *Cache[K, V]) endRefresh(old, e *entry[K, V], kept bool) {
	c.refreshes.Add(-1)
	now := c.config.Domain.now()
	switch {
	case kept:
		old.refreshDue.Store(int64(now)) // It may have been extended.
		c.counters.add(refreshSucceeded)
	case !e.failed():
		old.refreshDue.Store(int64(now))
		c.counters.add(refreshDropped)
	case !errors.Is(e.err, ErrClosed):
		// Without a pause, a source that fails fast would be asked on every hit.
		pause := min(refreshPause, (c.config.TTL-c.config.SoftTTL)/4)
		old.refreshDue.Store(int64(now.add(pause)))
		c.counters.add(refreshFailed)
		c.config.Logger.Warn("cache refresh failed; the entry stays until its hard TTL", "error", e.err)
	}
}
