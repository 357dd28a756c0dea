package cache

import (
	"sync/atomic"
	"time"

	"github.com/lockstep-cache/lockstep/internal/base/wait"
)

const (
	// verifyRate is how many entries a second the caches of a domain verify together.
	verifyRate = 200
	// A page has at most verifyPage entries, and counts as at least minVerifyCost.
	verifyPage, minVerifyCost = 400, 100
	longList                  = 20 * verifyPage
	// minRound keeps a few entries from being read again and again.
	minRound = 5 * time.Second

	// listEvery is the least time between two walks, and the most between two pages.
	listEvery = 40 * time.Second
)

// A verifier is what the walker of a cache whose entries do not expire keeps between walks.
type verifier[K comparable] struct {
	due  instant // of the next page
	next uint64  // the hash from which that begins. Each process hashes differently.
	// For a cache that goes by its list: the key after which the next page begins, and how
	// many more this round may take. Rows may be appended faster than they are verified.
	after *K
	left  int64

	// Either brings the next walk forward.
	reloadFailed bool
	mayHaveGrown atomic.Bool // a tag has come that may be a new key's
}

// verifyCost is the cache's share of a round, in entries.
func (w *walker[K, V]) verifyCost() int64 {
	if n := w.entries(); n > 0 && w.limits.lasting {
		return max(n, minVerifyCost)
	}
	return 0
}

// verify reads the cache's entries again, a page at a time, until another walk is due.
// keep compares each with what is held. So what the source does for an idle cache does
// not grow with the cache, and neither does it for walks, which are that much rarer.
func (w *walker[K, V]) verify() {
	walked := w.now()
	w.reloadFailed = false
	if w.due == 0 {
		w.due, w.left = walked.add(wait.Jitter(w.pageInterval())), w.entries()
		if keys := w.nextHeld(1); len(keys) > 0 {
			w.after = &keys[0]
		}
	}
	for w.pause(w.due) {
		if err := w.verifyNext(); err != nil {
			w.setBack(err)
		}
		w.busy, w.due = 0, w.now().add(w.pageInterval())
		since := time.Duration(w.now() - walked)
		if w.reloadFailed || since >= listEvery && (w.mayHaveGrown.Load() || since >= timeToVerify(w.entries())) {
			return
		}
	}
}

func timeToVerify(entries int64) time.Duration {
	return time.Duration(entries) * time.Second / verifyRate
}

// pageInterval has the cache go round its entries while the domain goes round all of them.
func (w *walker[K, V]) pageInterval() time.Duration {
	var cost int64
	for _, other := range w.config.Domain.walkers.all() {
		cost += other.verifyCost()
	}
	pages := max(float64(w.entries())/float64(min(verifyPage, w.pageSize)), 1)
	return min(time.Duration(float64(max(timeToVerify(cost), minRound))/pages), listEvery)
}

// verifyNext takes a long list that is all in memory in its own order. The source then
// reads far less of its indexes than for keys at random.
func (w *walker[K, V]) verifyNext() (err error) {
	var keys []K
	if limit := min(verifyPage, w.pageSize); w.state.held.Load() < longList || w.state.leftOut.Load() > 0 {
		keys = w.nextHeld(limit)
	} else if keys, err = w.nextListed(limit); err != nil {
		return err
	}
	_, err = w.fetch(keys, w.walks)
	return err
}

func (w *walker[K, V]) nextListed(limit int) ([]K, error) {
	keys, err := w.list(w.after, limit)
	if err != nil {
		return nil, err
	}
	if w.left -= int64(limit); len(keys) < limit || w.left <= 0 {
		w.after, w.left = nil, 2*w.entries()
	} else {
		w.after = &keys[len(keys)-1]
	}
	return keys, nil
}

func (w *walker[K, V]) nextHeld(limit int) (keys []K) {
	for place, e := range w.store.index.from(w.next) {
		if len(keys) == limit {
			w.next = place
			break
		}
		if e.listed() {
			keys = append(keys, e.key)
		}
	}
	return keys
}
