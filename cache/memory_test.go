package cache_test

import (
	"context"
	"runtime"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
	"weak"

	"github.com/lockstep-cache/lockstep/internal/testkit/measure"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/program"

	"github.com/lockstep-cache/lockstep/cache"
)

// knownIfPositive loads a key as its own value, and knows no negative key.
func knownIfPositive(_ context.Context, key int, _ *cache.Entry) (int, error) {
	if key < 0 {
		return 0, cache.ErrNotFound
	}
	return key, nil
}

// readRange reads the keys from first up to, but not including, end.
func readRange(t *testing.T, c *cache.Cache[int, int], first, end int) {
	t.Helper()
	for key := first; key < end; key++ {
		if got, err := c.Get(context.Background(), key); key >= 0 && (got != key || err != nil) || key < 0 && err == nil {
			t.Fatalf("Get(%d) = %d, %v", key, got, err)
		}
	}
}

// admitted returns when no entry waits for room any more.
func admitted() { pass(10 * time.Millisecond) }

func held(c *cache.Cache[int, int], first, end int) (n int) {
	admitted()
	for key := first; key < end; key++ {
		if _, _, ok := c.Peek(context.Background(), key); ok {
			n++
		}
	}
	return n
}

func TestMaxEntries(t *testing.T) {
	for _, limit := range []int{1, 7, 500} {
		synctest.Test(t, func(t *testing.T) {
			c := open(t, cache.Config[int, int]{Load: knownIfPositive, Settings: cache.Settings{MaxEntries: limit}})
			for range 2 { // the second time, in the room that expiry has freed
				readRange(t, c, 0, limit)
				must.Equal(t, "entries that fit", held(c, 0, limit), limit)
				readRange(t, c, 0, 10*limit)
				must.Equal(t, "entries held", held(c, 0, 10*limit), limit)
				must.Equal(t, "entry count", c.Stats().EntryCount, limit)
				time.Sleep(ttl)
				must.Equal(t, "entry count after the TTL", c.Stats().EntryCount, 0)
			}
		})
	}
}

func TestFloodOfUnknownKeys(t *testing.T) {
	const limit = 500
	full := func(name string, test func(*testing.T, *cache.Cache[int, int])) {
		bubble(t, name, func(t *testing.T) {
			test(t, open(t, cache.Config[int, int]{Load: knownIfPositive, Settings: cache.Settings{MaxEntries: limit}}))
		})
	}
	full("evicts nothing", func(t *testing.T, c *cache.Cache[int, int]) {
		readRange(t, c, 0, limit)
		readRange(t, c, -40*limit, 0)
		must.Equal(t, "known keys left", held(c, 0, limit), limit)
	})
	full("gives way to known keys", func(t *testing.T, c *cache.Cache[int, int]) {
		readRange(t, c, -2*limit, 0)
		readRange(t, c, 0, limit/10)
		if n := held(c, 0, limit/10); n < limit/20 {
			t.Errorf("only %d of %d known keys found room", n, limit/10)
		}
	})
	full("does not hide one that keeps coming", func(t *testing.T, c *cache.Cache[int, int]) {
		readRange(t, c, -2*limit, -1)
		for range 3 {
			readRange(t, c, -1, 0)
		}
		must.Equal(t, "negative hits", c.Stats().NegativeHits, 1)
	})
}

func TestMemoryIsFlatAfterAMillionUnknownKeys(t *testing.T) {
	program.Long(t)
	const filled = 20_000
	flood := 1_000_000
	if raceDetector {
		flood /= 10 // a leak of ten bytes a key would still show
	}
	c := open(t, cache.Config[int, int]{Load: knownIfPositive, Settings: cache.Settings{NegativeTTL: time.Hour, TTL: time.Hour}})
	readRange(t, c, -filled, 0)
	before := measure.LiveHeap()
	readRange(t, c, -filled-flood, -filled)
	if growth := measure.LiveHeap() - before; growth > 512<<10 {
		t.Errorf("the heap grew by %d bytes", growth)
	}
	must.Equal(t, "entries", c.Stats().EntryCount, 10_000)
}

func TestDeadEntriesLeaveMemoryUnasked(t *testing.T) {
	type secret [64]byte
	for name, kill := range map[string]func(*cache.Domain, *cache.Cache[int, *secret]){
		"expired":     func(*cache.Domain, *cache.Cache[int, *secret]) { time.Sleep(ttl - time.Second) },
		"invalidated": func(d *cache.Domain, _ *cache.Cache[int, *secret]) { d.Invalidate("tag") },
		"closed":      func(_ *cache.Domain, c *cache.Cache[int, *secret]) { c.Close() },
	} {
		bubble(t, name, func(t *testing.T) {
			var value weak.Pointer[secret]
			domain := cache.NewDomain()
			c := open(t, cache.Config[int, *secret]{Domain: domain, Load: func(_ context.Context, _ int, e *cache.Entry) (*secret, error) {
				e.Tag("tag")
				s := new(secret)
				value = weak.Make(s)
				return s, nil
			}})
			inMemory := func() bool {
				time.Sleep(time.Second)
				synctest.Wait()
				runtime.GC()
				return value.Value() != nil
			}
			for range 2 {
				_, err := c.Get(t.Context(), 1)
				must.Equal(t, "error", err, nil)
			}
			must.Equal(t, "in memory while alive", inMemory(), true)
			kill(domain, c)
			must.Equal(t, "in memory a second after its death", inMemory(), false)
		})
	}
}

func TestPassThroughAllocatesNoStore(t *testing.T) {
	before := measure.LiveHeap()
	c := open(t, cache.Config[int, int]{Load: knownIfPositive, Settings: cache.Settings{Disabled: true, MaxEntries: 1_000_000}})
	readRange(t, c, 0, 1000)
	if growth := measure.LiveHeap() - before; growth > 256<<10 {
		t.Errorf("the heap grew by %d bytes", growth)
	}
}

func TestHitAllocatesNothing(t *testing.T) {
	type key struct{ account, name string }
	var loads atomic.Int32
	domain := cache.NewDomain()
	provider, _ := newMeter()
	c := open(t, cache.Config[key, string]{
		Name: "users", Domain: domain, MeterProvider: provider,
		Settings: cache.Settings{TTL: time.Hour, NegativeTTL: time.Hour},
		Tags:     func(k key) []string { return []string{"account:" + k.account} },
		Load: func(_ context.Context, k key, _ *cache.Entry) (string, error) {
			loads.Add(1)
			if k.name == "" {
				return "", cache.ErrNotFound
			}
			return k.name, nil
		},
	})
	ctx, known, unknown := t.Context(), key{"acme", "deploy"}, key{"acme", ""}
	allocations := testing.AllocsPerRun(1000, func() {
		_, _ = c.Get(ctx, unknown)
		_, _ = c.Get(ctx, known)
		domain.Invalidate("unrelated") // so that the next hit must look at its stamps
		_, receipt, _ := c.Read(ctx, known)
		if _, _, ok := c.Peek(t.Context(), known); !ok || !receipt.Current() {
			t.Error("not a hit")
		}
	})
	must.Equal(t, "allocations", allocations, 0)
	must.Equal(t, "loads", loads.Load(), 2)
}
