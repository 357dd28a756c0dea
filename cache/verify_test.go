package cache_test

import (
	"context"
	"fmt"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/lockstep-cache/lockstep/cache"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
)

func lasting(config bulkConfig) bulkConfig {
	config.Preload, config.MaxEntries = &cache.Preload[int]{UntilInvalidated: true, KeyOf: keyOf}, 1_000_000
	return config
}

// loaded counts the keys of the calls since the test last took them.
func (s *source) loaded() (keys int) {
	s.with(func() {
		for _, call := range s.calls {
			keys += len(call)
		}
		s.calls = nil
	})
	return keys
}

func TestEntriesLastUntilInvalidated(t *testing.T) {
	for _, rows := range []int{3000, 12_000} {
		bubble(t, fmt.Sprint("and ", rows, " cost 200 loads a second"), func(t *testing.T) {
			s, other := newSource(rows), newSource(rows/3)
			c := s.preload(t, lasting(bulkConfig{}))
			other.preload(t, lasting(bulkConfig{Domain: c.domain}))
			s.loaded()
			other.loaded()
			pass(100 * time.Second)
			if rate := (s.loaded() + other.loaded()) / 100; rate < 180 || rate > 210 {
				t.Errorf("%d keys were loaded a second", rate)
			}
			must.Equal(t, "held", held(c.Cache, 0, rows), rows)
			must.Equal(t, "stale", c.domain.Usage().Stale, 0)
			must.Equal(t, "all were verified", c.Stats().Verified >= uint64(rows), true)
		})
	}
	bubble(t, "also while the source is down", func(t *testing.T) {
		s := newSource(3)
		c := s.preload(t, lasting(bulkConfig{}))
		s.onReply(func(context.Context, []int) error { return errDown })
		pass(3 * ttl)
		c.holds(0, 1)
	})
	bubble(t, "unless a TTL is set", func(t *testing.T) {
		s := newSource(3)
		c := s.preload(t, lasting(bulkConfig{Settings: cache.Settings{TTL: time.Minute}}))
		s.onReply(func(context.Context, []int) error { return errDown })
		pass(time.Minute)
		c.holds(0, 0)
	})
	bubble(t, "also if a reader loads one again before the walker does", func(t *testing.T) {
		s := newSource(3)
		c := s.preload(t, lasting(bulkConfig{}))
		s.set(7, 1)
		c.domain.Invalidate(rowTag(0), rowTag(7))
		for _, key := range []int{0, 7} {
			_, err := c.Get(t.Context(), key)
			must.OK(t, err)
		}
		pass(moment)
		s.onReply(func(context.Context, []int) error { return errDown })
		pass(3 * ttl)
		c.holds(0, 1)
		c.holds(7, 1)
	})
	bubble(t, "a reload that fails is made up for soon", func(t *testing.T) {
		s := newSource(12_000)
		c := s.preload(t, lasting(bulkConfig{}))
		s.onReply(func(context.Context, []int) error { return errDown })
		c.domain.Invalidate(rowTag(0))
		pass(3 * time.Second)
		s.onReply(nil)
		pass(10 * time.Second)
		c.holds(0, 1)
	})
	bubble(t, "a new key is found without KeyOf", func(t *testing.T) {
		s, config := newSource(12_000), lasting(bulkConfig{})
		config.Preload.KeyOf = nil
		c := s.preload(t, config)
		s.set(-1, 1)
		c.domain.Invalidate(rowTag(-1))
		pass(time.Minute)
		c.holds(-1, 1)
	})
}

// A mender is a feed that notes repairs.
type mender struct {
	mu       sync.Mutex
	down     bool
	repaired []string
}

func (*mender) CatchUp(context.Context) error { return nil }
func (*mender) Renew(context.Context) error   { return nil }

func (m *mender) Repair(_ context.Context, tags []string) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.down {
		m.down = false
		return errDown
	}
	m.repaired = append(m.repaired, tags...)
	return nil
}

func TestVerifyingRepairsWhatNoTriggerSaw(t *testing.T) {
	bubble(t, "even if the first try fails", func(t *testing.T) {
		domain, lease := cache.NewLeasedDomain()
		m, s := &mender{down: true}, newSource(5000)
		lease.SetFeed(m)
		lease.Renew(time.Now().Add(time.Hour))
		c := s.preload(t, lasting(bulkConfig{Domain: domain}))
		s.set(1234, 2)
		s.set(2345, -1) // It can no longer be loaded.
		s.with(func() { delete(s.rows, 4321) })
		for range 35 {
			lease.Renew(time.Now().Add(time.Hour))
			pass(time.Second)
		}
		c.holds(1234, 2)
		c.holds(4321, 0)
		c.holds(2345, 0)
		must.Equal(t, "stale", domain.Usage().Stale, 3)
		m.mu.Lock()
		defer m.mu.Unlock()
		must.Contain(t, fmt.Sprint(m.repaired), "row:1234", "row:4321", "row:2345", "table")
	})
}

func TestABurstOfOneClassCostsAnotherNothing(t *testing.T) {
	bubble(t, "300,000 tags at once", func(t *testing.T) {
		c := newSource(5000).preload(t, bulkConfig{})
		burst := make([]string, 300_000)
		for i := range burst {
			burst[i] = "session:" + strconv.Itoa(i)
		}
		c.domain.Invalidate(burst...)
		if n := held(c.Cache, 0, 5000); n < 4999 { // One of the first thousand may have a tag's 30 bits.
			t.Errorf("%d entries are left", n)
		}
	})
	bubble(t, "and each of its own tags still counts", func(t *testing.T) {
		c := newSource(5000).preload(t, bulkConfig{})
		for key := range 4000 {
			c.domain.Invalidate(rowTag(key))
		}
		must.Equal(t, "held of those", held(c.Cache, 0, 4000), 0)
	})
}

func TestAPageIsBoundedInBytes(t *testing.T) {
	bubble(t, "although small entries came first", func(t *testing.T) {
		const large, memory = 100 << 10, 64 << 20
		domain, s := cache.NewDomain(), newSource(2500)
		domain.LimitMemory(memory)
		c := s.preload(t, bulkConfig{Domain: domain, Size: func(key, _ int) int { return large * (key / 2000) }})
		must.Equal(t, "held", held(c.Cache, 0, 2500), 2500)
		s.with(func() {
			must.Equal(t, "the first calls", fmt.Sprint(len(s.calls[0]), len(s.calls[1]), len(s.calls[2])), "2000 500 62")
			for _, call := range s.calls[3:] {
				must.Equal(t, "a later call fits", len(call)*large <= memory/16, true)
			}
		})
	})
}

func TestALoadThatARewindOvertakesIsNotKept(t *testing.T) {
	bubble(t, "although no tag of its own came", func(t *testing.T) {
		domain, lease := cache.NewLeasedDomain()
		lease.SetFeed(&mender{})
		lease.Renew(time.Now().Add(time.Hour))
		r := newRig(t, rigConfig{Domain: domain})
		r.miss("settled", "kept")
		call := r.read("a")
		lease.Rewind()
		r.load().returns("lost")
		must.Equal(t, "current", call.gave("lost").Current(), false)
		r.miss("a", "surviving")
		r.hit("settled", "kept")
	})
}

func TestColdness(t *testing.T) {
	bubble(t, "goes by the whole domain", func(t *testing.T) {
		large, small := newSource(100), newSource(2)
		release := large.hold()
		c := large.preload(t, lasting(bulkConfig{}))
		must.Equal(t, "cold at first", c.domain.Usage().Cold, true)
		release()
		few := small.preload(t, lasting(bulkConfig{Domain: c.domain}))
		must.Equal(t, "cold once filled", c.domain.Usage().Cold, false)

		for _, s := range []*source{large, small} {
			s.onReply(func(context.Context, []int) error { return errDown })
		}
		few.InvalidateAll()
		pass(moment)
		must.Equal(t, "cold without the small cache", c.domain.Usage().Cold, false)
		c.InvalidateAll()
		pass(moment)
		must.Equal(t, "cold without the large one", c.domain.Usage().Cold, true)
	})
}

func TestVerifyingGoesRoundALongList(t *testing.T) {
	const rows = 10_000
	bubble(t, "although rows are appended faster than it goes", func(t *testing.T) {
		s := newSource(rows)
		c := s.preload(t, lasting(bulkConfig{}))
		s.set(0, 2)
		for key := rows; key < 5*rows; key++ {
			s.set(key, 1)
			if c.domain.Invalidate(rowTag(key)); key%400 == 0 {
				pass(time.Second)
			}
		}
		c.holds(0, 2)
	})
	bubble(t, "or only round what it holds, if that is not all", func(t *testing.T) {
		s, config := newSource(10*rows), lasting(bulkConfig{})
		config.MaxEntries = rows
		c := s.preload(t, config)
		pass(time.Minute)
		must.Equal(t, "all were verified", c.Stats().Verified >= rows, true)
	})
}
