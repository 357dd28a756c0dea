package cache

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"
)

// call is one request to the source, in the walkers' turn.
func (w *walker[K, V]) call(request func(context.Context) error) error {
	d := w.config.Domain
	select {
	case d.turn <- struct{}{}:
		defer func() { <-d.turn }()
	case <-w.life.Done():
		return ErrClosed
	}
	if !d.inTouchAt(d.now()) {
		return errNoLease
	}
	ctx, cancel := context.WithTimeout(w.life, min(w.config.LoadTimeout, time.Hour)*pageTimeouts)
	defer cancel()
	began := w.now()
	defer func() { w.busy += time.Duration(w.now() - began) }()
	return w.guard(func() error { return request(ctx) })
}

// A tally is what became of some keys.
type tally struct {
	held, added, leftOut int
	oldest               time.Duration // the age of the oldest entry that was renewed
	failure              error         // of the first key that had one of its own
}

func (t *tally) add(other tally) {
	t.held, t.added, t.leftOut = t.held+other.held, t.added+other.added, t.leftOut+other.leftOut
	t.oldest, t.failure = max(t.oldest, other.oldest), cmp.Or(t.failure, other.failure)
}

// fetch loads keys as listed in a walk, or in none for zero. It takes as many calls as the
// bounds on a batch's keys and bytes require.
func (w *walker[K, V]) fetch(keys []K, listedIn uint32) (sum tally, _ error) {
	for len(keys) > 0 {
		n := min(len(keys), w.pageSize)
		t, err := w.fetchBatch(keys[:n], listedIn)
		switch {
		case errors.Is(err, errBatchTooLarge):
			w.pageSize = max(n/8, 1)
		case err != nil:
			return sum, err
		default:
			sum.add(t)
			keys = keys[n:]
		}
	}
	return sum, nil
}

// fetchBatch loads, in one call, those of the keys that are held or have room.
//
// It obeys the rule for any load: the clock and the lease are noted before the
// source is asked, and an entry is kept only if it has settled and is still current.
func (w *walker[K, V]) fetchBatch(listed []K, listedIn uint32) (t tally, err error) {
	keys, spare := make([]K, 0, len(listed)), w.store.spare()
	for _, key := range listed {
		if w.store.index.find(w.hash(key)) == nil {
			if spare--; spare < 0 {
				t.leftOut++
				continue
			}
		}
		keys = append(keys, key)
	}
	if len(keys) == 0 {
		return t, nil
	}

	var from outset
	var batch *Batch[K, V]
	maxBytes := w.config.Domain.budget.batchBytes()
	err = w.call(func(ctx context.Context) (err error) {
		from = w.config.Domain.outset()
		if batch, err = w.loadMany(ctx, slices.Clone(keys), maxBytes); err == nil {
			from = w.config.Domain.settle(ctx, from)
		}
		return err
	})
	if err != nil {
		return t, err
	}
	// The next batch may be larger, as long as it is likely to take only half of its bytes.
	likely := int64(len(keys)) * maxBytes / 2 / max(batch.bytes, 1)
	w.pageSize = int(max(min(int64(w.pageSize+w.pageSize/4+1), likely, maxBatch), 1))

	w.noteClasses(w.config.Tags(keys[0]), batch.of(keys[0]).tags)
	for _, key := range keys {
		keyTags, o := w.config.Tags(key), batch.of(key)
		e := w.newEntry(from, key, w.hash(key), keyTags, o)
		if !e.negative {
			e.listedIn.Store(listedIn)
		}
		w.place(e, keyTags, o.tags, &t)
	}
	if !from.inTouch || !w.config.Domain.Leased() {
		return t, errNoLease
	}
	return t, nil
}

func (w *walker[K, V]) place(e *entry[K, V], keyTags, learntTags []string, t *tally) {
	var age time.Duration
	old, now := w.lookup(e.hash, e.key)
	if old != nil {
		age = old.age(now)
	}
	switch {
	case e.failed():
		t.failure = cmp.Or(t.failure, e.err)
		if old != nil && w.limits.lasting && e.currentAt(now) { // No TTL would end a value that its row no longer gives.
			w.suspect(old, keyTags, learntTags)
			w.store.drop(old)
		}
	case !w.keepable(e):
		if e.scope != nil && !e.scope.flushedAfter(e.checked.Load()) {
			w.want(e.key) // An invalidation overtook it, and left no entry for a sweep to find.
		}
	case e.negative && old == nil: // Nobody has asked for it.
	case !w.keep(e, false, keyTags, learntTags):
		t.leftOut++
	case old == nil:
		t.held++
		t.added++
	default:
		t.held++
		t.oldest = max(t.oldest, age)
		w.counters.add(refreshSucceeded)
	}
}
