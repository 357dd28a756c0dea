package cache

import (
	"context"
	"errors"
	"iter"
	"reflect"
	"time"
)

// rereadEvery is how often a watcher reads its key although no invalidation has come. That
// renews the entry, and finds the end of the lease, of the result's time or of an outage.
const rereadEvery = 250 * time.Millisecond

// Watch yields the value of key, and then each value that differs from the last, until ctx
// ends or the cache is closed. Changes that come faster than the loop takes them are skipped,
// but never the latest. Values are compared by [Config.Equal], or else by [reflect.DeepEqual].
//
// An error is yielded when it begins: [ErrNotFound], or whatever keeps the key from being
// read, such as the end of the lease. The watch goes on, and yields the value again once it can.
// Confirmations do not wait for the body of the loop.
func (c *Cache[K, V]) Watch(ctx context.Context, key K) iter.Seq2[V, error] {
	return func(yield func(V, error) bool) {
		reread := time.NewTicker(rereadEvery)
		defer reread.Stop()
		var last *reading[V]
		for {
			var r reading[V]
			if r.value, r.receipt, r.err = c.Read(ctx, key); ctx.Err() != nil {
				return
			}
			if (last == nil || !c.sameReading(last, &r)) && !yield(r.value, r.err) || errors.Is(r.err, ErrClosed) {
				return
			}
			last = &r
			c.awaitChange(ctx, r.receipt, reread.C)
		}
	}
}

type reading[V any] struct {
	value   V
	receipt Receipt
	err     error
}

func (c *Cache[K, V]) sameReading(a, b *reading[V]) bool {
	switch {
	case a.err != nil || b.err != nil:
		return a.err != nil && b.err != nil && errors.Is(a.err, ErrNotFound) == errors.Is(b.err, ErrNotFound) && !errors.Is(b.err, ErrClosed)
	case a.receipt == b.receipt:
		return true
	case c.config.Equal != nil:
		return c.config.Equal(a.value, b.value)
	}
	return reflect.DeepEqual(a.value, b.value)
}

// awaitChange returns when an invalidation has reached the receipt, or it is time to read again.
func (c *Cache[K, V]) awaitChange(ctx context.Context, r Receipt, reread <-chan time.Time) {
	for {
		var ticked <-chan struct{}
		if r.basis != nil && r.basis.scope != nil { // It was current once.
			if ticked = c.config.Domain.nextTick(); r.basis.invalidated() {
				return
			}
		}
		select {
		case <-ticked:
		case <-reread:
			return
		case <-ctx.Done():
			return
		}
	}
}
