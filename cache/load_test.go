package cache_test

import (
	"context"
	"errors"
	"runtime"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/lockstep-cache/lockstep/internal/testkit/must"

	"github.com/lockstep-cache/lockstep/cache"
)

func TestSharedLoad(t *testing.T) {
	bubble(t, "serves all its callers", func(t *testing.T) {
		r := newRig(t, rigConfig{})
		calls := []*read{r.read("k"), r.read("k"), r.read("k")}
		r.load().returns("v1")
		for _, call := range calls {
			must.Equal(t, "current", call.gave("v1").Current(), true)
		}
		must.Equal(t, "stats", r.Stats(), cache.Stats{Misses: 3, EntryCount: 1})
	})
	bubble(t, "outlives its first caller", func(t *testing.T) {
		r := newRig(t, rigConfig{})
		// 1. A caller starts a load, and another joins it.
		ctx, cancel := context.WithCancel(t.Context())
		first, second := r.readWith(ctx, "k"), r.read("k")
		l := r.load()
		// 2. The first gives up.
		cancel()
		first.failed(context.Canceled)
		// 3. The second is served all the same.
		l.returns("v1")
		second.gave("v1")
	})
	bubble(t, "is not started for a caller who has gone", func(t *testing.T) {
		r := newRig(t, rigConfig{})
		ctx, cancel := context.WithCancel(t.Context())
		cancel()
		r.readWith(ctx, "k").failed(context.Canceled)
		r.loads(0)
	})
	bubble(t, "is not passed on beyond its TTL", func(t *testing.T) {
		r := newRig(t, rigConfig{Settings: cache.Settings{TTL: time.Second}})
		r.read("k")
		slow := r.load()
		time.Sleep(time.Second)
		late := r.read("k")
		slow.returns("old")
		r.load().returns("new")
		late.gave("new")
	})
}

func TestLoaderThatDoesNotReturn(t *testing.T) {
	for want, end := range map[string]func() (string, error){
		`cache "rig": loader panicked: boom`:        func() (string, error) { panic("boom") },
		`cache "rig": loader called runtime.Goexit`: func() (string, error) { runtime.Goexit(); return "", nil },
		// A panic is a failure whatever it carries.
		`cache "rig": loader panicked: not found`: func() (string, error) { panic(cache.ErrNotFound) },
	} {
		for _, disabled := range []bool{false, true} {
			bubble(t, want, func(t *testing.T) {
				r := newRig(t, rigConfig{Settings: cache.Settings{Disabled: disabled}})
				calls := []*read{r.read("k")}
				if !disabled {
					calls = append(calls, r.read("k"))
				}
				r.load().ends(end)
				for _, call := range calls {
					if !call.returned() || call.err == nil || call.err.Error() != want || errors.Is(call.err, cache.ErrNotFound) {
						t.Fatalf("error = %v", call.err)
					}
				}
				r.miss("k", "v1")
			})
		}
	}
}

func TestLoaderThatIgnoresItsTimeout(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, rigConfig{})
		// 1. A loader hangs.
		call := r.read("k")
		r.load().ends(func() (string, error) {
			time.Sleep(2 * loadTimeout)
			return "late", nil
		})
		// 2. Its caller is released on time.
		time.Sleep(loadTimeout - 1)
		must.Equal(t, "returned early", call.returned(), false)
		time.Sleep(time.Nanosecond)
		call.failed(context.DeadlineExceeded)
		if !strings.Contains(call.err.Error(), "longer than 2s") {
			t.Errorf("error %q does not state the limit", call.err)
		}
		// 3. The key is free for another load, which the late result does not replace.
		r.miss("k", "v1")
		time.Sleep(loadTimeout)
		r.hit("k", "v1")
	})
}

func TestAbandonedLoadsAreBounded(t *testing.T) {
	const limit = 1024
	synctest.Test(t, func(t *testing.T) {
		var running atomic.Int32
		c := open(t, cache.Config[string, string]{Load: func(ctx context.Context, key string, _ *cache.Entry) (string, error) {
			running.Add(1)
			defer running.Add(-1)
			if key != "real" {
				<-ctx.Done()
			}
			return key, ctx.Err()
		}})
		for wave := range 2 { // the second shows that the first gave its places back
			for i := range limit + 200 {
				ctx, cancel := context.WithTimeout(t.Context(), time.Microsecond)
				_, err := c.Get(ctx, strconv.Itoa(i))
				cancel()
				must.Equal(t, "error", err, context.DeadlineExceeded)
			}
			synctest.Wait()
			must.Equal(t, "loads left running", running.Load(), limit)

			for range 2 {
				_, err := c.Get(t.Context(), "real")
				must.Equal(t, "error for a real key", err, nil)
			}
			must.Equal(t, "hits on it", c.Stats().Hits, uint64(1+2*wave))
			time.Sleep(loadTimeout)
		}
	})
}

func TestClose(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, rigConfig{})
		r.miss("warm", "v1")
		time.Sleep(softTTL)
		r.staleHit("warm", "v1")
		waiting := r.read("cold")
		r.load().ends(func() (string, error) {
			time.Sleep(time.Hour)
			return "late", nil
		})

		go r.Close()
		waiting.failed(cache.ErrClosed) // at once, though the loader is still at work
		time.Sleep(time.Hour)
		synctest.Wait()
		r.Close()

		r.read("warm").failed(cache.ErrClosed)
		r.loads(0)
		r.Invalidate("warm")
		r.InvalidateAll()
		must.Equal(t, "stats", r.Stats(), cache.Stats{StaleHits: 1, Misses: 3})
	})
}

func TestCloseWaitsForLoaders(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, rigConfig{})
		r.read("k")
		r.load().ends(func() (string, error) {
			time.Sleep(time.Minute)
			return "late", nil
		})
		start := time.Now()
		r.Close()
		must.Equal(t, "wait", time.Since(start), time.Minute)
	})
}
