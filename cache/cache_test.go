package cache_test

import (
	"context"
	"fmt"
	"log/slog"
	"math"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/lockstep-cache/lockstep/internal/testkit/must"

	"github.com/lockstep-cache/lockstep/cache"
)

// The defaults.
const (
	ttl         = time.Minute
	softTTL     = 30 * time.Second
	negativeTTL = 5 * time.Second
	loadTimeout = 2 * time.Second
)

func TestAgeing(t *testing.T) {
	bubble(t, "fresh, then stale with one refresh", func(t *testing.T) {
		r := newRig(t, rigConfig{})
		r.miss("k", "v1")
		time.Sleep(softTTL - 1)
		r.hit("k", "v1")
		time.Sleep(time.Nanosecond)
		refresh := r.staleHit("k", "v1")
		r.hit("k", "v1")
		refresh.returns("v2")
		time.Sleep(softTTL - 1)
		r.hit("k", "v2")
		must.Equal(t, "stats", r.Stats(), cache.Stats{
			Hits: 2, StaleHits: 2, Misses: 1, RefreshSuccess: 1, RefreshSkippedInflight: 1, EntryCount: 1,
		})
	})
	bubble(t, "the hard TTL runs from the start of the load", func(t *testing.T) {
		const slow = 1500 * time.Millisecond
		r := newRig(t, rigConfig{Settings: cache.Settings{SoftTTL: ttl}})
		time.Sleep(time.Millisecond) // out of step with the sweeper
		r.read("k")
		time.Sleep(slow)
		r.load().returns("v1")
		time.Sleep(ttl - slow - 1)
		r.hit("k", "v1")
		time.Sleep(time.Nanosecond)
		r.miss("k", "v2")
	})
	bubble(t, "a miss after the hard TTL joins the refresh", func(t *testing.T) {
		r := newRig(t, rigConfig{})
		r.miss("k", "v1")
		time.Sleep(ttl - 1)
		refresh := r.staleHit("k", "v1")
		time.Sleep(time.Nanosecond)
		late := r.read("k")
		r.loads(0)
		refresh.returns("v2")
		late.gave("v2")
	})
	bubble(t, "a short TTL shortens the other defaults", func(t *testing.T) {
		r := newRig(t, rigConfig{Settings: cache.Settings{TTL: 2 * time.Second}})
		r.miss("k", "v1")
		r.missWith("absent", cache.ErrNotFound)
		time.Sleep(time.Second)
		r.staleHit("k", "v1")
		time.Sleep(time.Second)
		r.miss("absent", "v1")
	})
	bubble(t, "the longest TTL does not overflow", func(t *testing.T) {
		r := newRig(t, rigConfig{Settings: cache.Settings{TTL: math.MaxInt64}})
		time.Sleep(time.Second)
		r.miss("k", "v1")
		r.hit("k", "v1")
	})
}

func TestRefresh(t *testing.T) {
	bubble(t, "failure keeps the entry until the hard TTL", func(t *testing.T) {
		var log strings.Builder
		r := newRig(t, rigConfig{Logger: slog.New(slog.NewTextHandler(&log, nil))})
		r.miss("secret-key", "secret-value")
		time.Sleep(softTTL)
		r.staleHit("secret-key", "secret-value").fails(errDown)
		r.hit("secret-key", "secret-value") // too soon to try again
		time.Sleep(softTTL - 1)
		r.staleHit("secret-key", "secret-value").ends(func() (string, error) { panic("boom") })
		time.Sleep(time.Nanosecond)
		r.missWith("secret-key", errDown)
		must.Equal(t, "failures", r.Stats().RefreshFailure, 2)
		if got := log.String(); !strings.Contains(got, errDown.Error()) || !strings.Contains(got, "cache=rig") || strings.Contains(got, "secret") {
			t.Errorf("the log must name the cache and the cause, and no key or value:\n%s", got)
		}
	})
	bubble(t, "finds the key gone", func(t *testing.T) {
		r := newRig(t, rigConfig{})
		r.miss("k", "v1")
		time.Sleep(softTTL)
		r.staleHit("k", "v1").fails(cache.ErrNotFound)
		r.read("k").failed(cache.ErrNotFound)
	})
	bubble(t, "only so many run at once", func(t *testing.T) {
		const keys, limit = 40, 32
		r := newRig(t, rigConfig{})
		for i := range keys {
			r.miss(strconv.Itoa(i), "v1")
		}
		time.Sleep(softTTL)
		for i := range keys {
			r.read(strconv.Itoa(i)).gave("v1")
		}
		r.loads(limit)[0].returns("v2")
		must.Equal(t, "skipped", r.Stats().RefreshSkippedInflight, keys-limit)
		r.staleHit(strconv.Itoa(keys-1), "v1")
	})
}

func TestWhatIsKept(t *testing.T) {
	bubble(t, "not found, for the negative TTL", func(t *testing.T) {
		r := newRig(t, rigConfig{})
		noUser := fmt.Errorf("no such user: %w", cache.ErrNotFound)
		r.missWith("k", noUser)
		time.Sleep(negativeTTL - 1)
		must.Equal(t, "current", r.read("k").failed(noUser).Current(), true)
		time.Sleep(time.Nanosecond)
		r.miss("k", "v1")
		must.Equal(t, "stats", r.Stats(), cache.Stats{NegativeHits: 1, Misses: 2, EntryCount: 1})
	})
	bubble(t, "an empty value, for the negative TTL and with no refresh", func(t *testing.T) {
		r := newRig(t, rigConfig{Settings: cache.Settings{SoftTTL: time.Second}})
		r.read("k")
		l := r.load()
		l.entry.Empty()
		l.returns("nothing")
		time.Sleep(negativeTTL - 1)
		r.hit("k", "nothing")
		time.Sleep(time.Nanosecond)
		r.miss("k", "v1")
	})
	bubble(t, "no other error", func(t *testing.T) {
		r := newRig(t, rigConfig{})
		must.Equal(t, "receipt", r.missWith("k", errDown), cache.Receipt{})
		must.Equal(t, "entries", r.Stats().EntryCount, 0)
		r.miss("k", "v1")
	})
}

func TestPeek(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, rigConfig{})
		r.missWith("absent", cache.ErrNotFound)
		r.miss("k", "v1")
		r.miss("dropped", "v1")
		r.Invalidate("dropped")
		before := r.Stats()
		for _, key := range []string{"cold", "absent", "dropped"} {
			_, receipt, ok := r.Peek(t.Context(), key)
			must.Equal(t, "found "+key, ok || receipt.Current(), false)
		}
		r.loads(0)
		must.Equal(t, "stats", r.Stats(), before)

		time.Sleep(softTTL)
		value, receipt, ok := r.Peek(t.Context(), "k")
		must.Equal(t, "found", ok && value == "v1" && receipt.Current(), true)
		r.load().returns("v2")
		r.hit("k", "v2")
		must.Equal(t, "stale hits", r.Stats().StaleHits, 1)
	})
}

func TestPassThrough(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, rigConfig{Settings: cache.Settings{Disabled: true}})
		first, second := r.read("k"), r.read("k")
		loads := r.loads(2)
		loads[0].returns("v1")
		loads[1].returns("v2")
		first.gave("v1")
		second.gave("v2")
		r.missWith("k", cache.ErrNotFound)
		r.miss("k", "v3")
		_, _, ok := r.Peek(t.Context(), "k")
		must.Equal(t, "Peek found it", ok, false)
		must.Equal(t, "stats", r.Stats(), cache.Stats{Misses: 4, PassThrough: true})
	})
}

func TestKeysOfAnyComparableType(t *testing.T) {
	type pair struct{ a, b string }
	one, other := new(1), new(1)
	keys := []any{pair{"a", "bc"}, pair{"ab", "c"}, 1, 1.5, "1", [2]int{1, 2}, one, other, nil}
	loads := 0
	c := open(t, cache.Config[any, any]{Load: func(_ context.Context, key any, _ *cache.Entry) (any, error) {
		loads++
		return key, nil
	}})
	for _, key := range append(keys, keys...) {
		got, err := c.Get(t.Context(), key)
		must.Equal(t, "error", err, nil)
		must.Equal(t, "value", got, key)
	}
	must.Equal(t, "loads", loads, len(keys))
}

func TestNewNamesTheFieldAtFault(t *testing.T) {
	for want, spoil := range map[string]func(*rigConfig){
		`"users": TTL (-1s) is negative`:    func(c *rigConfig) { c.TTL = -time.Second },
		"SoftTTL (-1s) is negative":         func(c *rigConfig) { c.SoftTTL = -time.Second },
		"NegativeTTL (-1s) is negative":     func(c *rigConfig) { c.NegativeTTL = -time.Second },
		"LoadTimeout (-1s) is negative":     func(c *rigConfig) { c.LoadTimeout = -time.Second },
		"MaxEntries (-1) is negative":       func(c *rigConfig) { c.MaxEntries, c.Disabled = -1, true },
		"MaxEntries (10000001) exceeds":     func(c *rigConfig) { c.MaxEntries = 10_000_001 },
		"SoftTTL (1m1s) exceeds TTL (1m0s)": func(c *rigConfig) { c.SoftTTL = ttl + time.Second },
		"NegativeTTL (2s) exceeds TTL (1s)": func(c *rigConfig) { c.TTL, c.NegativeTTL = time.Second, 2*time.Second },
		"Load is required":                  func(c *rigConfig) { c.Load = nil },
		"Domain is required":                func(c *rigConfig) { c.Domain = nil },
		"Name is required":                  func(c *rigConfig) { c.Name = ""; c.MeterProvider, _ = newMeter() },
	} {
		config := rigConfig{Name: "users", Domain: cache.NewDomain(), Load: echo[string]}
		spoil(&config)
		if _, err := cache.New(config); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("error = %v, want one with %q", err, want)
		}
	}
}

func echo[K any](_ context.Context, key K, _ *cache.Entry) (K, error) { return key, nil }
