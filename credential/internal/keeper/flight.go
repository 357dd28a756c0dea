package keeper

import (
	"context"
	"fmt"
	"time"

	"github.com/lockstep-cache/lockstep/credential"
	"github.com/lockstep-cache/lockstep/credential/internal/meter"
	"github.com/lockstep-cache/lockstep/credential/internal/pace"
)

const (
	// storeRetry is well below the notice that the holder of a lapsed lock
	// gets, so that after a database outage the holder stores its token before
	// anyone else can spend the old one.
	storeRetry = 200 * time.Millisecond
	// closePatience is how long Close waits for a token to be stored.
	closePatience = 20 * time.Second
)

// flight is this replica's one attempt on a row. It belongs to no caller.
type flight struct {
	refused chan struct{} // closed when the statement that takes the lock failed
	err     error
	done    chan struct{} // closed when it has ended, however

	// Guarded by Keeper.mu.
	unstored credential.Token
	replaces string
}

// launch starts or joins an attempt to mint. It returns nil when closing, and to
// the keep-alive when too much is in flight.
func (k *Keeper) launch(key Key, d demand) *flight {
	k.mu.Lock()
	defer k.mu.Unlock()
	if f := k.flights[key]; f != nil {
		return f
	}
	if k.running.Err() != nil || d.cause == Schedule && len(k.flights) >= maxFlights {
		return nil
	}
	f := &flight{refused: make(chan struct{}), done: make(chan struct{})}
	k.flights[key] = f
	k.work.Go(func() {
		defer close(f.done)
		f.err = k.attempt(f, key, d)
		k.mu.Lock()
		delete(k.flights, key)
		k.mu.Unlock()
		if f.err != nil {
			k.log.Warn("cannot lock a token for refreshing", "credential", key.String(), "error", f.err)
			close(f.refused)
			return
		}
		k.Forget(key)
	})
	return f
}

// attempt locks the row and, if it wins, mints and stores. It fails only if locking does.
func (k *Keeper) attempt(f *flight, key Key, d demand) error {
	asked := time.Now()
	l, err := k.acquire(key, d)
	if l == nil {
		return err
	}
	// The lock has been running since it was asked for. A replica that was
	// paused meanwhile must not spend a refresh token that another may have
	// spent, nor start a call that could outlast the lock.
	ctx, cancel := context.WithTimeout(context.Background(), k.cfg.Policy.MintTimeout)
	defer cancel()
	if took := time.Since(asked); took > k.margin {
		k.log.Warn("locking a token took too long to refresh it safely; trying again", "credential", key.String(), "took", took)
		return k.release(l)
	}

	breaker := credential.BreakerClosed
	if k.cfg.Policy.Open(l.failures) {
		breaker = k.transition(credential.BreakerOpen, credential.BreakerHalfOpen)
	}
	var r Result
	if l.job.Current, r.Err = k.Open(key, l.sealed); r.Err == nil {
		r = k.cfg.Mint(ctx, l.job)
	}

	var current bool // whether the row took the outcome
	next, kept, outcome := credential.BreakerClosed, r.Grant, meter.Succeeded
	switch {
	case r.Err == nil:
		current = k.persist(f, l, r)
	case r.Drop:
		outcome = meter.Revoked
		current, err = k.drop(l, r.Err)
		k.log.Warn("the grant has ended", "credential", key.String(), "error", r.Err)
	default:
		kept, outcome = l.job.Current, meter.Failed
		if k.cfg.Policy.Open(l.failures + 1) {
			next = credential.BreakerOpen
		}
		if r.Grant.Refresh != "" {
			current = k.persist(f, l, r)
		} else {
			current, err = k.fail(l, r.Err)
		}
		k.log.Warn("refreshing a token failed", "credential", key.String(), "error", r.Err,
			"failures", l.failures+1, "breaker", next, "lifetime_left", pace.Left(kept.ExpiresAt))
	}
	if err != nil { // the lock lapses, and the mint is repeated
		k.log.Warn("cannot record a failed refresh", "credential", key.String(), "error", err)
	}
	if current && r.Done != nil {
		r.Done(context.Background())
	}
	k.meter.Count(outcome)
	k.transition(breaker, next)
	if k.cfg.Observer.OnMint != nil {
		k.cfg.Observer.OnMint(pace.Left(kept.ExpiresAt), r.Err)
	}
	return nil
}

func (k *Keeper) transition(from, to credential.BreakerState) credential.BreakerState {
	if from != to && k.cfg.Observer.OnBreaker != nil {
		k.cfg.Observer.OnBreaker(from, to)
	}
	return to
}

// persist stores a new grant, which may be the only copy of a rotated refresh
// token. It gives up only when the row has moved on, or long after Close began.
func (k *Keeper) persist(f *flight, l *mintLock, r Result) (stored bool) {
	stored, err := k.store(l, r)
	if err == nil {
		return stored
	}
	log := k.log.With("credential", l.job.String())
	log.Error("cannot store a new token; keeping it in memory and retrying", "error", err)
	k.meter.Count(meter.Unstored)
	k.mu.Lock()
	f.unstored, f.replaces = r.Grant.Token(), l.version
	k.mu.Unlock()
	k.notify()

	reported := r.Unstored == nil
	report := func() {
		if !reported {
			ctx, cancel := context.WithTimeout(context.Background(), k.margin/2)
			defer cancel()
			reported = r.Unstored(ctx) == nil
		}
	}
	for lastRunning, lastLogged := time.Now(), time.Now(); err != nil; stored, err = k.store(l, r) {
		switch {
		case k.running.Err() == nil:
			lastRunning = time.Now()
		case time.Since(lastRunning) > closePatience:
			log.Error("shutting down without having stored a new token; the grant may be lost", "error", err)
			return false
		}
		if time.Since(lastLogged) > time.Minute {
			lastLogged = time.Now()
			log.Error("still cannot store a new token", "error", err)
		}
		if k.extend(l) == nil {
			report()
		}
		time.Sleep(storeRetry)
	}
	report()
	log.Info("no longer holding a token in memory", "stored", stored)
	return stored
}

// wrap names the step that failed.
func wrap(step string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s: %w", step, err)
}
