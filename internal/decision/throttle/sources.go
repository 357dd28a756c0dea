package throttle

import (
	"context"
	"maps"
	"sync"
	"time"

	"github.com/lockstep-cache/lockstep/internal/catalog"
)

// remembered is how long an idle source stays admitted.
const remembered = 24 * time.Hour

// sources are the addresses and browsers that this replica has heard from. One is
// kept only if it has cost a hash or knew a password, so a flood cannot fill memory.
type sources struct {
	mu    sync.Mutex
	byKey map[string]*source
	swept time.Time
}

type source struct {
	key     string
	turn    chan struct{}
	callers int       // guarded by sources.mu
	left    time.Time // likewise

	// The rest belongs to whoever has the turn.
	tallies map[string]tally // by bucket
	// admitted are the names whose right password it has given, with the ledger's consent.
	admitted map[string]bool
}

type tally struct {
	count  int
	resets time.Time
}

// lock waits for the source's turn, which unlock ends.
func (all *sources) lock(ctx context.Context, key string) (*source, error) {
	s := all.hold(key)
	select {
	case s.turn <- struct{}{}:
		return s, nil
	case <-ctx.Done():
		all.release(s)
		return nil, ctx.Err()
	}
}

func (all *sources) unlock(s *source) {
	<-s.turn
	all.release(s)
}

func (all *sources) hold(key string) *source {
	all.mu.Lock()
	defer all.mu.Unlock()
	if all.byKey == nil {
		all.byKey = map[string]*source{}
	}
	if time.Since(all.swept) > window {
		all.swept = time.Now()
		maps.DeleteFunc(all.byKey, func(_ string, s *source) bool { return s.forgettable() })
	}
	s := all.byKey[key]
	if s == nil {
		s = &source{key: key, turn: make(chan struct{}, 1), tallies: map[string]tally{}, admitted: map[string]bool{}}
		all.byKey[key] = s
	}
	s.callers++
	return s
}

func (all *sources) release(s *source) {
	all.mu.Lock()
	defer all.mu.Unlock()
	s.callers--
	s.left = time.Now()
	if s.forgettable() {
		delete(all.byKey, s.key)
	}
}

// forgettable drops the windows that have closed, and reports whether nothing is left.
func (s *source) forgettable() bool {
	if s.callers > 0 {
		return false
	}
	s.dropClosed()
	return len(s.tallies) == 0 && (len(s.admitted) == 0 || time.Since(s.left) > remembered)
}

func (s *source) dropClosed() {
	maps.DeleteFunc(s.tallies, func(_ string, t tally) bool { return time.Until(t.resets) <= 0 })
}

func (s *source) count(b bucket) int {
	if t := s.tallies[b.key]; time.Until(t.resets) > 0 {
		return t.count
	}
	return 0
}

// spent returns how long the source must wait, if it has used up an allowance.
func (s *source) spent(buckets []bucket) (wait time.Duration) {
	for _, b := range buckets {
		if s.count(b) >= b.limit {
			wait = max(wait, time.Until(s.tallies[b.key].resets))
		}
	}
	return wait
}

// learn takes the fleet's counts where they are ahead. After an outage they are behind.
func (s *source) learn(buckets []bucket, fleet []catalog.Guesses) {
	for i, g := range fleet {
		if g.Count > s.count(buckets[i]) {
			s.tallies[buckets[i].key] = tally{g.Count, time.Now().Add(min(g.ResetsIn, window))}
		}
	}
}

func (s *source) addGuess(buckets []bucket) {
	s.dropClosed()
	for _, b := range buckets {
		t, open := s.tallies[b.key]
		if !open {
			t.resets = time.Now().Add(window)
		}
		t.count++
		s.tallies[b.key] = t
	}
}
