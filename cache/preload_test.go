package cache_test

import (
	"context"
	"strconv"
	"sync/atomic"
	"testing"
	"time"

	"github.com/lockstep-cache/lockstep/internal/testkit/must"

	"github.com/lockstep-cache/lockstep/cache"
)

func TestPreload(t *testing.T) {
	bubble(t, "fills in pages, and says how far it is", func(t *testing.T) {
		s := newSource(4500)
		s.onReply(func(context.Context, []int) error { time.Sleep(time.Second); return nil })
		c := s.preload(t, bulkConfig{})
		for _, want := range []int64{0, 2000, 4000} {
			u := c.domain.Usage()
			must.Equal(t, "preloading", u.Preloading, true)
			must.Equal(t, "preloaded", u.Preloaded, want)
			pass(time.Second)
		}
		u := c.domain.Usage()
		must.Equal(t, "usage", u, cache.Usage{Bytes: u.Bytes, Entries: 4500, Preloaded: 4500})
		must.Equal(t, "calls", s.taken(), "[2000 2000 500]")
		must.Equal(t, "held", held(c.Cache, 0, 4500), 4500)
	})

	bubble(t, "renews ahead of the TTL, in place, with no load for any hit", func(t *testing.T) {
		s := newSource(10)
		c := s.preload(t, bulkConfig{Settings: cache.Settings{SoftTTL: time.Second}})
		_, first, _ := c.Peek(t.Context(), 3)
		for range (4*ttl + ttl/2 + 10*time.Second) / time.Second {
			pass(time.Second)
			must.Equal(t, "held", held(c.Cache, 0, 10), 10)
		}
		_, last, _ := c.Peek(t.Context(), 3)
		must.Equal(t, "the same entry", first == last, true)
		must.Equal(t, "calls", s.taken(), "[10 10 10 10 10 10 10 10]")
		must.Equal(t, "stale hits", c.Stats().StaleHits, 0)
	})

	bubble(t, "loads what is created, and reloads what is dropped", func(t *testing.T) {
		s := newSource(10)
		c := s.preload(t, bulkConfig{})
		s.taken()
		s.set(3, 2)
		s.set(10, 1)
		c.domain.Invalidate(rowTag(3), rowTag(10), rowTag(11), "unrelated")
		c.Invalidate(4)
		c.holds(3, 0)
		pass(moment)
		must.Equal(t, "calls", s.taken(), "[4]")
		c.holds(3, 2)
		c.holds(4, 1)
		c.holds(10, 1)
		must.Equal(t, "entries", c.Stats().EntryCount, 11)

		c.domain.Invalidate("table") // It names no key, so the sweep must find them.
		pass(time.Second + moment)
		must.Equal(t, "calls", s.taken(), "[11]")
		must.Equal(t, "held", held(c.Cache, 0, 11), 11)
	})

	for name, flush := range map[string]func(*preloaded){
		"a flush": func(c *preloaded) { c.domain.Flush() }, "InvalidateAll": func(c *preloaded) { c.InvalidateAll() },
	} {
		bubble(t, "refills after "+name, func(t *testing.T) {
			s := newSource(10)
			c := s.preload(t, bulkConfig{Settings: cache.Settings{MaxEntries: 10}})
			s.taken()
			flush(c)
			must.Equal(t, "preloading", c.domain.Usage().Preloading, true)
			pass(moment)
			must.Equal(t, "held", held(c.Cache, 0, 10), 10)
			must.Equal(t, "preloading", c.domain.Usage().Preloading, false)
			pass(2 * time.Second)
			must.Equal(t, "calls", s.taken(), "[10]")
		})
	}

	bubble(t, "gets past a key that fails, and a page that is too large", func(t *testing.T) {
		s := newSource(1500)
		s.set(7, -1)
		s.onReply(func(_ context.Context, keys []int) error {
			if len(keys) > 600 {
				return errDown
			}
			return nil
		})
		c := s.preload(t, bulkConfig{})
		pass(2 * time.Second)
		must.Equal(t, "held", held(c.Cache, 0, 1500), 1499)
		must.Equal(t, "preloading", c.domain.Usage().Preloading, false)
		c.logged("could not be preloaded", 1)
	})

	bubble(t, "says when a walk outlasts the TTL", func(t *testing.T) {
		s := newSource(8000)
		s.onReply(func(context.Context, []int) error { time.Sleep(time.Second); return nil })
		c := s.preload(t, bulkConfig{Settings: cache.Settings{TTL: 3 * time.Second}})
		pass(20 * time.Second)
		must.Equal(t, "late", c.domain.Usage().Late, true)
		c.logged("raise the TTL", 1)
		s.onReply(nil)
		pass(10 * time.Second)
		must.Equal(t, "late", c.domain.Usage().Late, false)
	})

	bubble(t, "has one call at the source for a whole domain, and rests while renewing", func(t *testing.T) {
		domain := cache.NewDomain()
		var atSource, busy atomic.Int32
		for range 2 {
			s := newSource(6000)
			s.onReply(func(context.Context, []int) error {
				if atSource.Add(1) > 1 {
					t.Error("two pages at once")
				}
				defer atSource.Add(-1)
				time.Sleep(100 * time.Millisecond)
				return nil
			})
			s.preload(t, bulkConfig{Domain: domain})
		}
		pass(time.Second)
		must.Equal(t, "preloaded", domain.Usage().Preloaded, 12000)
		for range 10 * ttl / 2 / time.Second { // Three pages in a row would be no rest.
			pass(100 * time.Millisecond)
			if atSource.Load() == 0 {
				busy.Store(0)
			} else if busy.Add(1) == 3 {
				t.Fatal("renewing without a rest")
			}
		}
	})
}

// Each case has a page read version 1, and return it only after version 2 is in force.
func TestPageThatIsOvertakenStoresNothingStale(t *testing.T) {
	overtake := map[string]func(*cache.Domain, *cache.Lease, func()){
		"the key's tag": func(d *cache.Domain, _ *cache.Lease, release func()) { d.Invalidate(rowTag(0)); release() },
		"a learnt tag":  func(d *cache.Domain, _ *cache.Lease, release func()) { d.Invalidate("table"); release() },
		"a new epoch":   func(d *cache.Domain, _ *cache.Lease, release func()) { d.Flush(); release() },
		"a catch-up after a lost lease": func(d *cache.Domain, l *cache.Lease, release func()) {
			l.Release()
			d.Invalidate("table")
			l.Renew(time.Now().Add(time.Hour))
			release()
		},
		// The page may be from a history that no invalidation will describe.
		"a lost lease": func(_ *cache.Domain, l *cache.Lease, release func()) {
			l.Release()
			release()
			l.Renew(time.Now().Add(time.Hour))
		},
	}
	// Each of these has the walker begin a page.
	pages := map[string]func(*preloaded){
		"preload": nil,
		"renewal": func(*preloaded) { pass(ttl / 2) },
		"reload":  func(c *preloaded) { c.Invalidate(0); pass(moment) },
		"refill":  func(c *preloaded) { c.domain.Flush(); pass(moment) },
	}
	for by, overtake := range overtake {
		for page, begin := range pages {
			if page == "renewal" && by == "a lost lease" {
				continue // The entry that was there is the catch-up's to drop.
			}
			bubble(t, page+" by "+by, func(t *testing.T) {
				domain, lease := cache.NewLeasedDomain()
				lease.Renew(time.Now().Add(time.Hour))
				s, config := newSource(1), bulkConfig{Domain: domain, Settings: cache.Settings{LoadTimeout: time.Hour}}
				var c *preloaded
				if begin != nil {
					c = s.preload(t, config)
					s.taken()
				}
				release := s.hold()
				if begin == nil {
					c = s.preload(t, config)
				} else {
					begin(c)
				}
				must.Equal(t, "pages under way", s.taken(), "[1]")
				s.set(0, 2)
				overtake(domain, lease, release)
				if version, _, _ := c.Peek(t.Context(), 0); version == 1 {
					t.Fatal("the page's version is in memory")
				}
				pass(moment)
				c.holds(0, 2)
			})
		}
	}
}

func TestNothingIsPreloadedWithoutALease(t *testing.T) {
	bubble(t, "until there is one", func(t *testing.T) {
		domain, lease := cache.NewLeasedDomain()
		s := newSource(3)
		c := s.preload(t, bulkConfig{Domain: domain})
		pass(2 * ttl)
		must.Equal(t, "calls", s.taken(), "[]")
		lease.Renew(time.Now().Add(time.Hour))
		pass(moment)
		must.Equal(t, "held", held(c.Cache, 0, 3), 3)
		must.Equal(t, "late", domain.Usage().Late, false)
	})
}

func TestRenewalFindsAWriteThatNoTriggerSaw(t *testing.T) {
	run := func(name string, write func(*source), version int, invalidation bool) {
		bubble(t, name, func(t *testing.T) {
			domain, lease := cache.NewLeasedDomain()
			renew := func() { lease.Renew(time.Now().Add(time.Hour)); pass(time.Second) }
			renew()
			s := newSource(2)
			c := s.preload(t, bulkConfig{Domain: domain})
			write(s)
			pass(ttl/2 + 2*time.Second)
			c.holds(0, version)
			renew()
			must.Equal(t, "missed before the log is known to be applied", c.Stats().MissedWrites, 0)
			want := 1
			if invalidation {
				domain.Invalidate(rowTag(0))
				want = 0
			}
			renew()
			must.Equal(t, "missed", int(c.Stats().MissedWrites), want)
			c.logged("bypassed the triggers", want)
		})
	}
	run("an update", func(s *source) { s.set(0, 2) }, 2, false)
	run("a deletion", func(s *source) { s.with(func() { delete(s.rows, 0) }) }, 0, false)
	run("but not one whose invalidation is on its way", func(s *source) { s.set(0, 2) }, 2, true)
}

func TestUnreadEntriesOutliveUnrelatedInvalidations(t *testing.T) {
	bubble(t, "200,000 in 20 s", func(t *testing.T) {
		s := newSource(5000)
		c := s.preload(t, bulkConfig{})
		for i := range 200_000 {
			if c.domain.Invalidate("other:" + strconv.Itoa(i)); i%10_000 == 0 {
				pass(time.Second)
			}
		}
		// A tag's 30 bits are another's about twice in such a run.
		if n := c.Stats().Invalidations; n > 20 {
			t.Errorf("%d entries were dropped", n)
		}
	})
}
