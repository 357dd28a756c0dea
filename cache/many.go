package cache

import (
	"context"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"
)

// singleLoads is how many keys GetMany loads at once when it cannot batch them.
const singleLoads = 8

// GetMany is [Cache.Get] for several keys. Those that are not found are left out,
// and any other error fails the call. With [Config.LoadMany], each 2,000 misses
// are one load. The values are not from one instant: see [Domain.View].
func (c *Cache[K, V]) GetMany(ctx context.Context, keys []K) (map[K]V, error) {
	var mu sync.Mutex
	values := make(map[K]V, len(keys))
	take := func(e *entry[K, V]) {
		dependOn(ctx, &e.basis)
		if e.err == nil {
			mu.Lock()
			defer mu.Unlock()
			values[e.key] = e.value
		}
	}

	var missing []K
	seen := make(map[K]bool, len(keys))
	for _, key := range keys {
		if seen[key] {
			continue
		}
		seen[key] = true
		if e, now := c.lookup(c.hash(key), key); e != nil {
			c.hit(e, now)
			take(e)
		} else {
			c.counters.add(missed)
			missing = append(missing, key)
		}
	}

	if c.config.LoadMany != nil {
		for keys := range slices.Chunk(missing, maxBatch) {
			if err := c.loadChunk(ctx, keys, take); err != nil {
				return nil, err
			}
		}
		return values, nil
	}
	group, loadCtx := errgroup.WithContext(ctx)
	group.SetLimit(singleLoads)
	for _, key := range missing {
		group.Go(func() error {
			e, err := c.load(loadCtx, c.hash(key), key)
			if err == nil {
				take(e)
			}
			return err
		})
	}
	if err := group.Wait(); err != nil {
		return nil, err
	}
	return values, nil
}

// loadChunk is a load of the caller's own, under the rule for any load.
func (c *Cache[K, V]) loadChunk(parent context.Context, keys []K, take func(*entry[K, V])) error {
	if err := c.mayLoad(parent); err != nil {
		return err
	}
	c.mu.Lock()
	if c.life.Err() != nil {
		c.mu.Unlock()
		return c.wrap(ErrClosed)
	}
	c.work.Add(1)
	c.mu.Unlock()
	defer c.work.Done()

	ctx, cancel := context.WithTimeout(parent, c.config.LoadTimeout)
	defer cancel()
	defer context.AfterFunc(c.life, cancel)()
	from := c.config.Domain.outset()
	batch, err := c.loadMany(ctx, slices.Clone(keys), unbounded)
	if ctx.Err() != nil {
		return c.interruption(parent)
	} else if err != nil {
		return err
	}
	from = c.config.Domain.settle(ctx, from)
	for _, key := range keys {
		keyTags, o := c.config.Tags(key), batch.of(key)
		e := c.newEntry(from, key, c.hash(key), keyTags, o)
		if e.failed() {
			return e.err
		}
		if c.keepable(e) {
			c.keep(e, true, keyTags, o.tags)
		}
		take(e)
	}
	return nil
}
