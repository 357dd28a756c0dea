package cache

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"
)

const (
	// maxRefreshes limits background refreshes, so that entries which go stale
	// together do not crowd out the loads that callers wait for.
	maxRefreshes = 32

	// refreshPause is the longest wait between a failed refresh and the next.
	refreshPause = time.Second
)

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
