package cache

import (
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

	maxIdleLoaders = 4
)

// A flight is one call of the loader. It is also that loader's context, which ends when
// the flight lands. Deriving one instead would take half of a miss's allocations.
type flight[K comparable, V any] struct {
	key      K
	hash     uint64
	keyTags  []string
	replaces *entry[K, V]    // the stale entry, if this is a refresh
	parent   context.Context // the cache's life if it is detached, and else its caller's
	span     trace.Span      // its first caller's, of whose context the loader sees nothing else
	deadline time.Time

	outset
	learnt Entry
	nest   nest

	once   sync.Once
	done   chan struct{}
	result *entry[K, V] // set before done is closed; holds any error
}

func (f *flight[K, V]) Deadline() (time.Time, bool) { return f.deadline, true }
func (f *flight[K, V]) Done() <-chan struct{}       { return f.done }

func (f *flight[K, V]) Err() error {
	select {
	case <-f.done:
		if errors.Is(f.result.err, context.DeadlineExceeded) {
			return context.DeadlineExceeded
		}
		return context.Canceled
	default:
		return nil
	}
}

func (f *flight[K, V]) Value(key any) any {
	if key == (nestKey{}) {
		return &f.nest
	}
	return trace.ContextWithSpan(context.Background(), f.span).Value(key)
}

// launch starts f. If others may join it, it is detached from ctx, so that its
// first caller cannot fail the rest by giving up. The caller holds c.mu.
func (c *Cache[K, V]) launch(ctx context.Context, f *flight[K, V]) {
	d := c.config.Domain
	f.outset, f.deadline = d.outset(), time.Now().Add(c.config.LoadTimeout)
	f.span, f.done = trace.SpanFromContext(ctx), make(chan struct{})
	d.loads.Add(1)

	// Even if f stays private, nobody may join the load that it supersedes.
	delete(c.flights, f.hash)
	if c.store != nil && f.inTouch && len(c.detached) < maxFlights {
		c.flights[f.hash], c.detached[f] = f, struct{}{}
		ctx = c.life
	}
	f.parent = ctx
	if deadline, ok := ctx.Deadline(); ok && deadline.Before(f.deadline) {
		f.deadline = deadline
	}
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
	interrupt := func() { c.interrupt(f) }
	timeout := time.AfterFunc(c.config.LoadTimeout, interrupt)
	if f.parent != c.life { // Close interrupts the others.
		defer context.AfterFunc(f.parent, interrupt)()
		defer context.AfterFunc(c.life, interrupt)()
	}

	var value V
	err := c.errGoexit // unless the loader returns
	loading.Add(1)
	defer func() {
		loading.Add(-1)
		switch {
		case !timeout.Stop() || f.parent.Err() != nil || c.life.Err() != nil:
			interrupt() // or wait for the one under way
		case err != nil && !errors.Is(err, ErrNotFound) || c.config.Domain.feed == nil:
			c.land(f, f.outset, value, err)
		default:
			ctx, cancel := context.WithDeadline(f.parent, f.deadline)
			defer cancel()
			c.land(f, c.config.Domain.settle(ctx, f.outset), value, err)
		}
	}()
	err = c.guard(func() (err error) {
		value, err = c.config.Load(f, f.key, &f.learnt)
		return err
	})
}

// interrupt lands f without waiting for its loader.
func (c *Cache[K, V]) interrupt(f *flight[K, V]) {
	c.land(f, f.outset, *new(V), c.interruption(f.parent))
}

// interruption says why a load that was begun under parent has to end.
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
		delete(c.detached, f)
		c.mu.Unlock()

		if f.replaces != nil {
			c.endRefresh(f.replaces, e, keep)
		}
		f.result = e
		close(f.done)
	})
}
