package cache_test

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/lockstep-cache/lockstep/cache"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
)

func TestWatch(t *testing.T) {
	bubble(t, "gives each change once", func(t *testing.T) {
		s := newSource(1)
		config := s.batched(bulkConfig{Domain: cache.NewDomain()})
		c := open(t, config)
		var mu sync.Mutex
		var seen []string
		go func() {
			for version, err := range c.Watch(t.Context(), 0) {
				mu.Lock()
				seen = append(seen, fmt.Sprint(version, errors.Is(err, cache.ErrNotFound), errors.Is(err, errDown), errors.Is(err, cache.ErrClosed)))
				mu.Unlock()
			}
		}()
		after := func(change func(), want ...string) {
			t.Helper()
			change()
			config.Domain.Invalidate(rowTag(0))
			synctest.Wait()
			mu.Lock()
			defer mu.Unlock()
			must.Equal(t, "yielded", fmt.Sprint(seen), fmt.Sprint(want))
			seen = nil
		}
		after(func() {}, "1 false false false")
		after(func() { pass(3 * ttl) })
		after(func() { s.set(0, 2) }, "2 false false false")
		after(func() { s.with(func() { delete(s.rows, 0) }) }, "0 true false false")
		after(func() { s.set(0, -1) }, "0 false true false")
		after(func() { pass(time.Minute) })
		after(func() { s.set(0, 2); pass(time.Second) }, "2 false false false")
		after(c.Close, "0 false false true")
	})
}

func TestValidUntil(t *testing.T) {
	bubble(t, "ends an entry, what was made from it, and its receipt, also under Carry", func(t *testing.T) {
		domain, lease := cache.NewLeasedDomain()
		lease.Renew(time.Now().Add(time.Second))
		inner := open(t, bulkConfig{Domain: domain, Load: func(ctx context.Context, seconds int, _ *cache.Entry) (int, error) {
			cache.ValidUntil(ctx, time.Now().Add(time.Duration(seconds)*time.Second))
			return seconds, nil
		}})
		outer := open(t, bulkConfig{Domain: domain, Load: func(ctx context.Context, key int, _ *cache.Entry) (int, error) { return inner.Get(ctx, key) }})
		readRange(t, outer, 0, 3)
		_, receipt, _ := outer.Read(t.Context(), 2)
		lease.Carry(time.Now().Add(time.Hour))
		for want := 2; want >= 0; want-- {
			must.Equal(t, "held", held(inner, 0, 3)+held(outer, 0, 3), 2*want)
			must.Equal(t, "current", receipt.Current(), want > 0)
			pass(time.Second)
		}
	})
}
