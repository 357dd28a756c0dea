package cache_test

import (
	"context"
	"strings"
	"testing"
	"time"

	"github.com/lockstep-cache/lockstep/internal/testkit/measure"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"

	"github.com/lockstep-cache/lockstep/cache"
)

func limited(bytes int64) *cache.Domain {
	d := cache.NewDomain()
	d.LimitMemory(bytes)
	return d
}

func sized(bytes int) func(int, int) int { return func(int, int) int { return bytes } }

func TestCachesShareTheirDomainsBytes(t *testing.T) {
	const limit = 1 << 20
	within := func(t *testing.T, d *cache.Domain) {
		t.Helper()
		if u := d.Usage(); u.Bytes > limit || u.Bytes < limit*9/10 || u.MaxBytes != limit {
			t.Fatalf("usage = %+v", u)
		}
	}

	bubble(t, "and one with a limit of its own takes no more than that", func(t *testing.T) {
		d := limited(limit)
		others := open(t, bulkConfig{Domain: d, Load: knownIfPositive, Size: sized(1000)})
		greedy := open(t, bulkConfig{Domain: d, Load: knownIfPositive, Size: sized(5000), MaxBytes: limit / 4})
		readRange(t, others, 0, 600)
		for range 20 {
			readRange(t, greedy, 0, 300)
			admitted()
		}
		must.Equal(t, "the others' entries", held(others, 0, 600), 600)
		if n := held(greedy, 0, 300); n < 45 || n > 53 {
			t.Errorf("it holds %d entries of 5 KB", n)
		}
	})

	bubble(t, "and a hot one takes room from a cold one", func(t *testing.T) {
		d := limited(limit)
		cold := open(t, bulkConfig{Domain: d, Load: knownIfPositive, Size: sized(1000)})
		hot := open(t, bulkConfig{Domain: d, Load: knownIfPositive, Size: sized(5000)})
		readRange(t, cold, 0, 2000)
		within(t, d)
		for range 20 {
			readRange(t, hot, 0, 100)
			admitted()
			within(t, d)
		}
		if n := held(hot, 0, 100); n < 95 {
			t.Errorf("%d of 100 hot keys are held", n)
		}
		hot.Close()
		cold.Close()
		must.Equal(t, "usage once closed", d.Usage(), cache.Usage{MaxBytes: limit})
	})

	bubble(t, "with no limit on entries unless one is set", func(t *testing.T) {
		d := limited(100 * limit)
		for maxEntries, want := range map[int]int{0: 12_000, 50: 50} {
			c := open(t, bulkConfig{Domain: d, Load: knownIfPositive, Size: sized(0), Settings: cache.Settings{MaxEntries: maxEntries}})
			readRange(t, c, 0, 12_000)
			must.Equal(t, "entries", c.Stats().EntryCount, want)
		}
	})

	bubble(t, "and a value beyond all of them evicts nothing", func(t *testing.T) {
		c := open(t, bulkConfig{Domain: limited(limit), Load: knownIfPositive, Size: func(key, _ int) int { return key }})
		readRange(t, c, 0, 100)
		readRange(t, c, limit, limit+1)
		must.Equal(t, "held", held(c, 0, 100), 100)
	})

	bubble(t, "and a population that does not fit keeps its hottest", func(t *testing.T) {
		const rows, hot = 5000, 200
		s, d := newSource(rows), limited(limit)
		c := s.preload(t, bulkConfig{Domain: d, Size: sized(1000)})
		within(t, d)
		u := d.Usage()
		must.Equal(t, "keys accounted for", u.Preloaded+u.LeftOut, rows)
		must.Equal(t, "preloaded", u.Preloaded, u.Entries)
		c.logged("does not fit", 1)

		for range 20 {
			for key := rows - hot; key < rows; key++ {
				_, err := c.Get(t.Context(), key)
				must.Equal(t, "error", err, nil)
			}
			admitted()
		}
		before := held(c.Cache, rows-hot, rows)
		if before < hot*95/100 {
			t.Errorf("%d of %d hot keys are held", before, hot)
		}
		// The walker renews what is there, and neither evicts nor loads in vain.
		s.onReply(func(_ context.Context, keys []int) error {
			for _, key := range keys {
				if _, _, ok := c.Peek(t.Context(), key); !ok {
					t.Errorf("key %d was loaded with no room for it", key)
				}
			}
			return nil
		})
		pass(3*ttl + time.Second)
		must.Equal(t, "hot keys held", held(c.Cache, rows-hot, rows), before)
		must.Equal(t, "left out", d.Usage().LeftOut, u.LeftOut)
		c.logged("does not fit", 1)
	})
}

func TestUsageIsCloseToTheHeap(t *testing.T) {
	type value [512]byte
	before, d := measure.LiveHeap(), limited(1<<30)
	c := open(t, cache.Config[int, *value]{
		Domain: d, Settings: cache.Settings{TTL: time.Hour},
		Tags: func(key int) []string { return []string{rowTag(key), "table"} },
		Load: func(context.Context, int, *cache.Entry) (*value, error) { return new(value), nil },
		Size: func(int, *value) int { return len(value{}) },
	})
	for key := range 20_000 {
		_, err := c.Get(t.Context(), key)
		must.Equal(t, "error", err, nil)
	}
	if heap, counted := measure.LiveHeap()-before, d.Usage().Bytes; counted < heap*9/10 || counted > heap*11/10 {
		t.Errorf("%d bytes counted, %d on the heap", counted, heap)
	}
}

func TestBulkConfigsThatAreRefused(t *testing.T) {
	s := newSource(0)
	for want, config := range map[string]bulkConfig{
		"Config.Size is required": {Domain: limited(1), Load: knownIfPositive},
		"LoadMany in its place":   {Domain: cache.NewDomain(), Load: knownIfPositive, LoadMany: s.loadMany},
		"and Config.LoadMany":     {Domain: cache.NewDomain(), Load: knownIfPositive, Preload: &cache.Preload[int]{List: s.list}},
		"needs its List":          {Domain: cache.NewDomain(), LoadMany: s.loadMany, Preload: &cache.Preload[int]{}},
	} {
		if _, err := cache.New(config); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("error = %v, want %q", err, want)
		}
	}
}
