package oidc

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/lockstep-cache/lockstep/internal/base/jwt"
	"github.com/lockstep-cache/lockstep/internal/base/wait"
)

// States of the breaker, as the metric reports them.
const (
	breakerClosed = iota
	breakerHalfOpen
	breakerOpen
)

// A worker is the state that only an issuer's goroutine touches.
type worker struct {
	*issuer
	location   location
	failed     int       // fetches in a row
	quietUntil time.Time // the end of the issuer's cooldown
}

func (is *issuer) work(ctx context.Context) {
	w := worker{issuer: is}
	pause := w.refresh(ctx)
	close(is.tried)
	for w.wait(ctx, pause) {
		pause = w.refresh(ctx)
	}
}

// wait returns true when it is time to fetch, and false when the verifier is
// closed. Nothing cuts short a backoff or an open breaker.
func (w *worker) wait(ctx context.Context, pause time.Duration) bool {
	timer := time.NewTimer(pause)
	defer timer.Stop()
	missed, dropped := w.keyMissed, w.keysDropped
	if w.failed > 0 {
		missed, dropped = nil, nil
	}
	var cooled <-chan time.Time
	for {
		select {
		case <-ctx.Done():
			return false
		case <-timer.C:
			return true
		case <-dropped:
			return true
		case <-missed:
			missed, cooled = nil, time.After(time.Until(w.quietUntil))
		case <-cooled:
			w.quietUntil = time.Now().Add(w.IssuerCooldown)
			return true
		case <-w.storeChanged:
			if _, err := w.record(ctx); err != nil {
				w.logger.Debug("cannot read the shared OIDC keys; the next request will", "error", err)
			}
		}
	}
}

func (w *worker) record(ctx context.Context) (SharedKeys, error) {
	ctx, cancel := context.WithTimeout(ctx, w.FetchTimeout)
	defer cancel()
	return w.catchUp(ctx, time.Now())
}

// refresh fetches the keys once, and returns the time until the next fetch.
func (w *worker) refresh(ctx context.Context) time.Duration {
	record, err := w.record(ctx)
	if err != nil {
		w.logger.Debug("cannot read the shared OIDC keys; putting off the fetch", "error", err)
		return w.jittered(min(time.Second, w.MaxBackoff))
	}
	// The fetch that follows answers all that was asked for before it.
	for _, s := range []signal{w.keyMissed, w.keysDropped} {
		select {
		case <-s:
		default:
		}
	}
	w.breaker.CompareAndSwap(breakerOpen, breakerHalfOpen)
	base := w.keys.Load().version
	document, set, err := w.fetch(ctx, &w.location)
	if err == nil {
		set.Keys, err = w.admit(set)
	}
	if ctx.Err() != nil {
		return w.RefreshInterval
	}
	if err != nil {
		return w.fail(err)
	}
	w.failed = 0
	w.breaker.Store(breakerClosed)
	w.successes.Add(1)
	if !w.install(set, base) {
		return w.jittered(w.MinBackoff)
	}
	if err := w.share(ctx, record, document, set.Keys); err != nil {
		w.logger.Warn("cannot share an OIDC issuer's keys with the other replicas", "error", err)
		return min(w.BreakerTimeout, w.RefreshInterval)
	}
	return w.RefreshInterval
}

// admit returns the keys of a fetched set that have not been withdrawn.
func (w *worker) admit(set jwt.KeySet) ([]*jwt.Key, error) {
	out := w.keys.Load().withdrawn
	if i := slices.IndexFunc(set.Keys, out.has); i >= 0 {
		w.logger.Warn("an OIDC issuer's answer has a key that was withdrawn, which stays out", "kid", set.Keys[i].ID)
		set.Keys, set.Skipped = out.without(set.Keys), append(set.Skipped, errors.New("a key was withdrawn"))
	}
	if len(set.Keys) == 0 {
		return nil, noUsableKey(set)
	}
	return set.Keys, nil
}

// install makes a fetched set current, unless it was overtaken:
//
//  1. The worker reads a set that holds key K.
//  2. The provider withdraws K, and an operator drops it from the fleet.
//  3. The worker's answer arrives, and would bring K back.
func (w *worker) install(set jwt.KeySet, base int64) bool {
	before, after := w.update(func(s *snapshot) *snapshot {
		if s.version != base && !sameKeys(s.current, set.Keys) {
			return s
		}
		now := time.Now()
		next := s.rotate(set.Keys, now, w.KeyOverlap)
		next.fetched = now
		return next
	})
	if !sameKeys(before.current, after.current) {
		w.logger.Info("took new keys from an OIDC issuer",
			"keys", len(after.current), "retired", len(after.retired), "skipped", set.Skipped)
	}
	return before != after
}

func (w *worker) fail(err error) time.Duration {
	w.failed++
	w.failures.Add(1)
	w.location = location{}
	pause := w.BreakerTimeout
	if w.failed >= w.BreakerFailures {
		w.breaker.Store(breakerOpen)
	} else {
		pause = w.jittered(wait.Backoff{Min: w.MinBackoff, Max: w.MaxBackoff}.Delay(w.failed))
	}
	w.logger.Warn("cannot fetch an OIDC issuer's keys", "error", err, "failures", w.failed, "retry_in", pause)
	return pause
}

// jittered varies d either way by the fraction that [Issuer.Jitter] sets.
func (w *worker) jittered(d time.Duration) time.Duration {
	return time.Duration(float64(d) * (1 + w.Jitter*(2*rand.Float64()-1)))
}
