package oidc

import (
	"context"
	"fmt"
	"hash/maphash"
	"log/slog"
	"net/http"
	"sync/atomic"
	"time"
)

// cooldownSlots bounds the unknown key ids remembered for an issuer. One that
// is pushed out early is still held back by the issuer's cooldown.
const cooldownSlots = 1024

// An issuer is the state that requests share with one provider's worker.
type issuer struct {
	Issuer
	store  Store
	client *http.Client
	logger *slog.Logger

	keys      atomic.Pointer[snapshot]
	seed      maphash.Seed
	cooldowns [cooldownSlots]atomic.Pointer[cooldown]

	keyMissed    signal        // a token fitted no key
	keysDropped  signal        // retired keys were dropped
	storeChanged signal        // the Store may have news
	tried        chan struct{} // closed after the first attempt to fetch

	misses, successes, failures atomic.Int64
	breaker                     atomic.Int64
}

type cooldown struct {
	hash  uint64 // of the key id
	until time.Time
}

// A signal wakes the worker. Raising it never blocks, and repeats coalesce.
type signal chan struct{}

func (s signal) raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}

func newIssuer(settings Issuer, config Config) *issuer {
	is := &issuer{
		Issuer:       settings,
		store:        config.Store,
		client:       guarded(config.HTTPClient),
		logger:       config.Logger.With("issuer", settings.URL),
		seed:         maphash.MakeSeed(),
		keyMissed:    make(signal, 1),
		keysDropped:  make(signal, 1),
		storeChanged: make(signal, 1),
		tried:        make(chan struct{}),
	}
	is.keys.Store(&snapshot{})
	return is
}

// usableKeys returns the keys that a request may trust, and the time at which
// that was so.
func (is *issuer) usableKeys(ctx context.Context) (*snapshot, time.Time, error) {
	now := time.Now()
	if _, err := is.catchUp(ctx, now); err != nil {
		return nil, now, fmt.Errorf("%w: %w", ErrUnavailable, err)
	}
	keys := is.keys.Load()
	switch {
	case keys.fetched.IsZero():
		return nil, now, errNeverFetched
	case is.stale(keys.fetched, now):
		return nil, now, errTooStale
	}
	return keys, now, nil
}

func (c *Issuer) stale(fetched, now time.Time) bool { return now.Sub(fetched) > c.MaxStale }

// update replaces the snapshot. It may call change more than once.
func (is *issuer) update(change func(*snapshot) *snapshot) (before, after *snapshot) {
	for {
		before = is.keys.Load()
		after = change(before)
		if is.keys.CompareAndSwap(before, after) {
			return before, after
		}
	}
}

// missed asks for a fetch, unless the same key id did so recently. It returns when
// the fetch was asked for.
func (is *issuer) missed(keyID string, now time.Time) time.Time {
	hash := maphash.String(is.seed, keyID)
	slot := &is.cooldowns[hash%cooldownSlots]
	last := slot.Load()
	if last != nil && last.hash == hash && now.Before(last.until) {
		return last.until.Add(-is.KeyCooldown)
	}
	if slot.CompareAndSwap(last, &cooldown{hash: hash, until: now.Add(is.KeyCooldown)}) {
		is.keyMissed.raise()
	}
	return now
}
