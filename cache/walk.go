package cache

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/lockstep-cache/lockstep/internal/base/tags"
	"github.com/lockstep-cache/lockstep/internal/base/wait"
)

const (
	// reloadDelay gathers the tags of a burst, and keeps the reload out of the
	// way of the writer's confirmation.
	reloadDelay = 20 * time.Millisecond

	// A page that fails is tried again after a pause that grows, and with half
	// as many keys, in case the source gave up on its size.
	minRetry, maxRetry = 100 * time.Millisecond, 5 * time.Second
	minPage            = 50

	// pageTimeouts is how many load timeouts a page gets. Nobody waits for it.
	pageTimeouts = 4

	// maxClasses bounds the classes that a walker remembers.
	maxClasses = 1000
)

var errNoLease = errors.New("the domain holds no lease")

// A walker keeps a cache's listed keys in memory. It walks the list in pages,
// and between pages reloads the keys that it is asked for. The walkers of a
// domain take turns, so together they use one connection to the source.
type walker[K comparable, V any] struct {
	*Cache[K, V]
	inbox[K]
	verifier[K]
	walks    uint32 // how many have begun
	pageSize int
	busy     time.Duration // spent at the source since the last pause

	classes    sync.Map // of its entries' tags, as keys
	classCount int
}

func (c *Cache[K, V]) startWalker() {
	w := &walker[K, V]{Cache: c, pageSize: maxBatch}
	w.wake = make(chan struct{}, 1)
	w.state.filling.Store(true)
	c.walker = w
	remove := c.config.Domain.walkers.add(w)
	c.work.Go(func() {
		defer remove()
		w.run()
	})
}

func (w *walker[K, V]) heard(tag string) {
	if tags.IsClass(tag) {
		if _, concerned := w.classes.Load(tag); concerned {
			w.startOver()
		}
	} else if keyOf := w.config.Preload.KeyOf; keyOf != nil {
		if key, ok := keyOf(tag); ok {
			w.want(key)
		}
	} else if _, concerned := w.classes.Load(tags.Class(tag)); concerned {
		w.mayHaveGrown.Store(true)
	}
}

func (w *walker[K, V]) entries() int64 { return w.store.entries.Load() }

// noteClasses takes the tags of one entry as a sample of all. A class that the sample
// lacks starts no walk, and sweeps bring back what it drops.
func (w *walker[K, V]) noteClasses(lists ...[]string) {
	for _, tag := range slices.Concat(lists...) {
		if w.classCount < maxClasses {
			if _, known := w.classes.LoadOrStore(tags.Class(tag), nil); !known {
				w.classCount++
			}
		}
	}
}

func (w *walker[K, V]) now() instant { return w.config.Domain.now() }

// run begins a walk every two thirds of a TTL, which leaves a third for a walk
// that is slower than the one before. If entries do not expire, a walk loads only
// those that are missing, and the time between walks goes to verifying.
func (w *walker[K, V]) run() {
	for w.life.Err() == nil {
		began, period := w.now(), w.config.TTL/3*2
		if w.state.filling.Load() {
			w.sweep() // What a flush killed must not take up the room.
			w.state.held.Store(0)
			// A fill is quicker than the next walk will be, and replicas that
			// filled together should not renew together.
			period = w.config.TTL/2 - rand.N(w.config.TTL/4+1)
		}
		if !w.walk() {
			continue
		}
		if w.filled(); w.limits.lasting {
			w.verify()
		} else {
			w.pause(began.add(max(period, minRetry)))
		}
	}
}

// walk loads or renews every listed key. It reports false if it was cut short,
// by a flush or by Close.
func (w *walker[K, V]) walk() bool {
	var (
		after    *K
		sum      tally
		unbroken = w.now()
		retry    = wait.Backoff{Min: minRetry, Max: maxRetry}
	)
	w.walks++
	w.mayHaveGrown.Store(false)
	for {
		limit := w.pageSize
		keys, t, err := w.page(after, limit)
		if err != nil {
			delay := minRetry
			if w.setBack(err) {
				delay = retry.Next()
			}
			if !w.pause(w.now().add(delay)) {
				return false
			}
			unbroken = w.now() // An outage is not the TTL's fault.
			continue
		}
		sum.add(t)
		last := len(keys) < limit
		w.publish(sum, time.Duration(w.now()-unbroken), last)
		if last {
			w.releaseUnlisted()
			return true
		}
		retry.Reset()
		after = &keys[len(keys)-1]
		if !w.pause(w.now().add(w.rest(t))) {
			return false
		}
	}
}

func (w *walker[K, V]) list(after *K, limit int) (keys []K, err error) {
	err = w.call(func(ctx context.Context) (err error) {
		keys, err = w.config.Preload.List(ctx, after, limit)
		return err
	})
	if err == nil && after != nil && slices.Contains(keys, *after) {
		return nil, errors.New("Preload.List returned the key that it was to start after")
	}
	return keys, err
}

func (w *walker[K, V]) page(after *K, limit int) (keys []K, t tally, err error) {
	if keys, err = w.list(after, limit); err != nil {
		return nil, t, err
	}
	wanted, held := keys, 0
	if w.limits.lasting {
		wanted, held = w.adopt(keys)
	}
	t, err = w.fetch(wanted, w.walks)
	t.held += held
	return keys, t, err
}

// adopt notes that the keys are listed, and returns those that are not in memory and
// how many have a value there.
func (w *walker[K, V]) adopt(keys []K) (missing []K, held int) {
	for _, key := range keys {
		if e, _ := w.lookup(w.hash(key), key); e == nil {
			missing = append(missing, key)
		} else if !e.negative {
			e.listedIn.Store(w.walks)
			held++
		}
	}
	return missing, held
}

// rest is how long to leave the source alone after a page. Renewing takes a
// quarter of the time. Filling, or renewing entries that are near their end,
// takes all of it, or half while callers wait for loads of their own.
func (w *walker[K, V]) rest(t tally) time.Duration {
	busy := w.busy
	w.busy = 0
	switch {
	case !w.state.filling.Load() && t.added == 0 && t.oldest < w.config.TTL/4*3:
		return 3 * busy
	case w.config.Domain.loads.Load() > 0:
		return busy
	}
	return 0
}

// setBack notes a page's failure, and reports whether the source is to blame.
func (w *walker[K, V]) setBack(err error) bool {
	w.busy = 0
	if errors.Is(err, errNoLease) || w.life.Err() != nil {
		return false
	}
	w.counters.add(refreshFailed)
	w.config.Logger.Warn("cache preload failed and will be tried again", "error", err)
	w.pageSize = max(w.pageSize/2, min(w.pageSize, minPage))
	return true
}

// publish makes a walk's progress known, and logs what an operator must act on.
func (w *walker[K, V]) publish(sum tally, took time.Duration, last bool) {
	p, log := &w.state, w.config.Logger
	if last || p.filling.Load() {
		p.held.Store(int64(sum.held))
	}
	if last {
		p.filled.Store(new(int64(sum.held)))
	}
	if last || int64(sum.leftOut) > p.leftOut.Load() {
		if p.leftOut.Swap(int64(sum.leftOut)) == 0 && sum.leftOut > 0 {
			log.Warn("the cache does not fit in its memory or its limit on entries; the keys left out are loaded on demand")
		}
	}
	if late := took > w.config.TTL && !w.limits.lasting; (last || late) && !p.late.Swap(late) && late {
		log.Warn("renewing the cache takes longer than its TTL, so entries expire first; raise the TTL (ttl_seconds)", "ttl", w.config.TTL)
	}
	if last && sum.failure != nil {
		log.Warn("some keys could not be preloaded", "first_error", sum.failure)
	}
}

// releaseUnlisted loads once more the entries that the list no longer has. One
// that was deleted behind the triggers' backs is found out; the others age like
// any entry from now on.
func (w *walker[K, V]) releaseUnlisted() {
	var unlisted []K
	for e := range w.store.index.all() {
		if e.listed() && e.listedIn.Load() != w.walks {
			unlisted = append(unlisted, e.key)
		}
	}
	_, _ = w.fetch(unlisted, 0) // What fails is left to the next walk, or to the TTL.
}

// pause waits until a time, and meanwhile reloads what is wanted. It reports
// false as soon as the walk must stop or start over.
func (w *walker[K, V]) pause(until instant) bool {
	timer := time.NewTimer(time.Duration(until - w.now()))
	defer timer.Stop()
	for {
		due := false
		select {
		case <-w.wake:
			wait.For(w.life, min(reloadDelay, time.Duration(until-w.now())))
		case <-timer.C:
			due = true
		case <-w.life.Done():
			return false
		}
		wanted, restart := w.take()
		if restart {
			return false
		}
		if w.reload(wanted); due {
			return true
		}
	}
}

// reload loads those of the keys that no caller has loaded meanwhile. What
// fails is left to the next walk.
func (w *walker[K, V]) reload(wanted []K) {
	busy := w.busy
	defer func() { w.busy = busy }()
	wanted, _ = w.adopt(wanted)
	if _, err := w.fetch(wanted, w.walks); errors.Is(err, errNoLease) { // The tags of a catch-up come just before the lease does.
		for _, key := range wanted {
			w.want(key)
		}
		wait.For(w.life, minRetry)
	} else if err != nil {
		w.setBack(err)
		w.reloadFailed = true
	}
}
