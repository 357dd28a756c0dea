package cache_test

import (
	"context"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/lockstep-cache/lockstep/internal/testkit/must"

	"github.com/lockstep-cache/lockstep/cache"
	"github.com/lockstep-cache/lockstep/internal/testkit/logtest"
)

// A source is a table of versions by key, which a cache reads in batches. A key
// k has the tag "row:k", and learns the tag "table".
type source struct {
	mu    sync.Mutex
	rows  map[int]int
	calls [][]int // of LoadMany, since the test last took them
	// reply, if set, runs between a call's reading of the rows and its return.
	reply func(ctx context.Context, keys []int) error
}

type bulkConfig = cache.Config[int, int]

func rowTag(key int) string { return "row:" + strconv.Itoa(key) }

func keyOf(tag string) (int, bool) {
	key, err := strconv.Atoi(strings.TrimPrefix(tag, "row:"))
	return key, err == nil
}

func newSource(rows int) *source {
	s := &source{rows: map[int]int{}}
	for key := range rows {
		s.rows[key] = 1
	}
	return s
}

func (s *source) with(change func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change()
}

func (s *source) set(key, version int) { s.with(func() { s.rows[key] = version }) }

func (s *source) onReply(reply func(context.Context, []int) error) {
	s.with(func() { s.reply = reply })
}

// hold keeps the replies of calls back, once they have read the rows, until release.
func (s *source) hold() (release func()) {
	released := make(chan struct{})
	s.onReply(func(ctx context.Context, _ []int) error {
		select {
		case <-released:
		case <-ctx.Done():
		}
		return ctx.Err()
	})
	return func() {
		close(released)
		synctest.Wait()
	}
}

// taken returns the sizes of the calls since it was last called.
func (s *source) taken() string {
	synctest.Wait()
	var sizes []int
	s.with(func() {
		for _, keys := range s.calls {
			sizes = append(sizes, len(keys))
		}
		s.calls = nil
	})
	return fmt.Sprint(sizes)
}

func (s *source) loadMany(ctx context.Context, keys []int, b *cache.Batch[int, int]) error {
	var reply func(context.Context, []int) error
	s.with(func() {
		s.calls, reply = append(s.calls, keys), s.reply
		for _, key := range keys {
			switch version, ok := s.rows[key]; {
			case version < 0:
				b.Fail(key, errDown)
			case ok:
				b.Put(key, version, "table")
			}
		}
	})
	if reply == nil {
		return nil
	}
	return reply(ctx, keys)
}

func (s *source) list(_ context.Context, after *int, limit int) (keys []int, _ error) {
	s.with(func() { keys = slices.Sorted(maps.Keys(s.rows)) })
	keys = slices.DeleteFunc(keys, func(key int) bool { return after != nil && key <= *after })
	return keys[:min(limit, len(keys))], nil
}

// batched completes config for a cache that loads in batches.
func (s *source) batched(config bulkConfig) bulkConfig {
	config.LoadMany = s.loadMany
	config.Tags = func(key int) []string { return []string{rowTag(key)} }
	config.Equal = func(a, b int) bool { return a == b }
	return config
}

// A preloaded cache holds all of its source.
type preloaded struct {
	*cache.Cache[int, int]
	t      *testing.T
	domain *cache.Domain
	logs   logtest.Buffer
}

func (s *source) preload(t *testing.T, config bulkConfig) *preloaded {
	if config.Domain == nil {
		config.Domain = cache.NewDomain()
	}
	p := &preloaded{t: t, domain: config.Domain}
	config.Logger = slog.New(slog.NewTextHandler(&p.logs, nil))
	if config.Preload == nil {
		config.Preload = &cache.Preload[int]{KeyOf: keyOf}
	}
	config.Preload.List = s.list
	p.Cache = open(t, s.batched(config))
	synctest.Wait()
	return p
}

// holds asserts what memory has for key; zero stands for nothing.
func (p *preloaded) holds(key, version int) {
	p.t.Helper()
	got, _, _ := p.Peek(context.Background(), key)
	must.Equal(p.t, "the version in memory", got, version)
}

func (p *preloaded) logged(text string, times int) {
	p.t.Helper()
	must.Equal(p.t, "mentions of "+text, strings.Count(p.logs.String(), text), times)
}

// moment is long enough for a reload, and too short for a sweep.
const moment = 200 * time.Millisecond

func pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}
