package cache

import (
	"slices"
	"sync/atomic"
	"time"

	"github.com/lockstep-cache/lockstep/internal/base/wait"
)

const (
	// verifyRate is how many entries a second the caches of a domain verify together.
	verifyRate = 200
	// A page has at most verifyPage entries, and counts as at least minVerifyCost.
	verifyPage, minVerifyCost = 400, 100
	// minRound keeps a few entries from being read again and again.
	minRound = 5 * time.Second

	// listEvery is the most time between two pages, and how often a small or a growing cache is walked.
	listEvery = 40 * time.Second
)

// A verifier is what the walker of a cache whose entries do not expire keeps between walks.
type verifier[K comparable] struct {
	due          instant // of the next page
	verifiedUpTo *K      // the key after which that begins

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
// not grow with the cache, and neither does it for walks, of which a large cache has one a round.
func (w *walker[K, V]) verify() {
	walked := w.now()
	w.reloadFailed = false
	if w.due == 0 {
		w.due = walked.add(wait.Jitter(w.pageInterval()))
		for key := range w.listedKeys {
			w.verifiedUpTo = &key
			break
		}
	}
	for w.pause(w.due) {
		last, err := w.verifyNext()
		if err != nil {
			w.setBack(err)
		}
		w.busy, w.due = 0, w.now().add(w.pageInterval())
		if last || w.reloadFailed || w.now() >= walked.add(listEvery) && (w.mayHaveGrown.Load() || w.entries() <= verifyPage) {
			return
		}
	}
}

// pageInterval has the cache go round its entries while the domain goes round all of them.
func (w *walker[K, V]) pageInterval() time.Duration {
	var cost int64
	for _, other := range w.config.Domain.walkers.all() {
		cost += other.verifyCost()
	}
	round, pages := max(time.Duration(cost)*time.Second/verifyRate, minRound), w.entries()/int64(min(verifyPage, w.pageSize))+1
	return min(round/time.Duration(pages), listEvery)
}

// verifyNext verifies a page, and reports whether that was the end of the list. A cache of
// several pages goes by the list's order, in which the source reads far less of its indexes
// than for keys at random. The walk that follows each round finds what is no longer listed.
func (w *walker[K, V]) verifyNext() (last bool, err error) {
	var keys []K
	if limit := min(verifyPage, w.pageSize); w.entries() <= int64(limit) {
		keys = slices.Collect(w.listedKeys)
	} else if keys, err = w.list(w.verifiedUpTo, limit); err != nil {
		return false, err
	} else if last = len(keys) < limit; last {
		w.verifiedUpTo = nil
	} else {
		w.verifiedUpTo = &keys[len(keys)-1]
	}
	_, err = w.fetch(keys, w.walks)
	return last, err
}

// listedKeys yields them in an order that differs from process to process.
func (w *walker[K, V]) listedKeys(yield func(K) bool) {
	for e := range w.store.index.all() {
		if e.listed() && !yield(e.key) {
			return
		}
	}
}
