package cache_test

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/lockstep-cache/lockstep/cache"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
)

// A feed is a source whose invalidations arrive only when they are asked for.
type feed struct {
	domain  *cache.Domain
	lease   *cache.Lease
	version int
	unsent  []string
	down    error
}

func (f *feed) write(tags ...string) {
	f.version++
	f.unsent = append(f.unsent, tags...)
}

func (f *feed) CatchUp(context.Context) error {
	if f.down == nil {
		f.domain.Invalidate(f.unsent...)
		f.unsent = nil
	}
	return f.down
}

func (f *feed) Renew(ctx context.Context) error {
	if err := f.CatchUp(ctx); err != nil {
		return err
	}
	f.lease.Renew(time.Now().Add(time.Hour))
	return nil
}

func (f *feed) Repair(context.Context, []string) error { return nil }

// fed returns a cache of the source's version under each key, which is also its tag.
func fed(t *testing.T) (*feed, *cache.Cache[string, int]) {
	f := &feed{}
	f.domain, f.lease = cache.NewLeasedDomain()
	f.lease.SetFeed(f)
	return f, open(t, cache.Config[string, int]{
		Domain: f.domain, Tags: func(key string) []string { return []string{key} },
		Load: func(context.Context, string, *cache.Entry) (int, error) { return f.version, nil },
	})
}

func inMemory(t *testing.T, c *cache.Cache[string, int], keys ...string) (found []string) {
	for _, key := range keys {
		if _, _, ok := c.Peek(t.Context(), key); ok {
			found = append(found, key)
		}
	}
	return found
}

func TestViewReadsAgainUntilItsReadsBelongTogether(t *testing.T) {
	f, c := fed(t)
	_, err := c.Get(t.Context(), "a")
	must.OK(t, err)
	f.write("a", "b")
	var seen []string
	must.OK(t, f.domain.View(t.Context(), func(ctx context.Context) error {
		a, _ := c.Get(ctx, "a")
		b, _ := c.Get(ctx, "b")
		seen = append(seen, fmt.Sprint(a, b))
		return nil
	}))
	must.Equal(t, "the pairs", fmt.Sprintf("%q", seen), `["0 1" "1 1"]`)

	calls := 0
	err = f.domain.View(t.Context(), func(ctx context.Context) error {
		calls++
		_, _ = c.Get(ctx, "a")
		f.domain.Invalidate("a")
		return errDown // which may stem from the torn reads
	})
	must.Equal(t, "beside endless changes", fmt.Sprint(calls, err), fmt.Sprint(3, cache.ErrUnsettled))
	must.Equal(t, "its own error", f.domain.View(t.Context(), func(context.Context) error { return errDown }), errDown)
}

func TestLoadThatCannotSettleIsReturnedAndNotKept(t *testing.T) {
	f, c := fed(t)
	must.OK(t, f.Renew(t.Context()))
	f.down = errDown
	_, receipt, err := c.Read(t.Context(), "a")
	must.OK(t, err)
	must.Equal(t, "it is current", receipt.Current(), false)

	f.lease.Release()
	if _, err := c.Get(t.Context(), "a"); !errors.Is(err, errDown) {
		t.Errorf("without a lease, Get returned %v", err)
	}
	if _, err := c.GetMany(t.Context(), []string{"a"}); !errors.Is(err, errDown) {
		t.Errorf("without a lease, GetMany returned %v", err)
	}
}

func TestClasses(t *testing.T) {
	f, c := fed(t)
	keys := []string{"user:1", "user:2:x", "users:1", "user"}
	load := func() {
		_, err := c.GetMany(t.Context(), keys[:1]) // one at a time, for the feed
		for _, key := range keys[1:] {
			_, err = c.Get(t.Context(), key)
		}
		must.OK(t, err)
	}
	load()
	f.domain.Invalidate("user:2:")
	must.Equal(t, "after a tag that is no class", len(inMemory(t, c, keys...)), 4)
	f.domain.Invalidate("user:")
	f.lease.ReadThrough([]string{"user:"})
	load()
	must.Equal(t, "while a class is read through", fmt.Sprint(inMemory(t, c, keys...)), "[users:1 user]")

	f.domain.Flush()
	f.lease.ReadThrough([]string{"*"})
	load()
	must.Equal(t, "while everything is", len(inMemory(t, c, keys...)), 0)
	f.lease.ReadThrough(nil)
	load()
	must.Equal(t, "afterwards", len(inMemory(t, c, keys...)), 4)
}
