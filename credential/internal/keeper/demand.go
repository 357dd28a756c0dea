package keeper

import (
	"context"
	"fmt"
	"time"

	"github.com/lockstep-cache/lockstep/credential"
)

// recheck is how often a waiting caller looks at the row when no change is heard.
const recheck = 200 * time.Millisecond

// Cause is why a token is minted. The lock's statement spells these too.
type Cause string

// The causes.
const (
	Schedule Cause = "schedule" // the keep-alive
	Expiry   Cause = "expiry"   // a caller found the token expired
	Refusal  Cause = "refusal"  // a server refused the token
	Request  Cause = "request"  // someone wants another, whatever the breaker says
)

// demand is a wish for a mint.
type demand struct {
	cause Cause
	actor string
	seen  record // the row that gave rise to it; zero for Schedule
}

// Token returns a valid token, from memory while the replica holds its lease.
// If the token has expired it waits for the next mint, here or on another replica.
func (k *Keeper) Token(ctx context.Context, key Key, owner Owner) (credential.Token, error) {
	r, err := k.read(ctx, key, owner)
	if err == nil && r.token.Valid() {
		return r.token, nil
	}
	var token credential.Token
	if err == nil {
		token, err = k.await(ctx, key, owner, demand{cause: Expiry, seen: *r})
	}
	return token, wrap(key.String(), err)
}

// Refused is [credential.Refusable]'s, with one mint and one cooldown for the fleet.
func (k *Keeper) Refused(ctx context.Context, key Key, actor, value string) (credential.Token, error) {
	r, err := k.read(ctx, key, Owner{})
	if err != nil {
		return credential.Token{}, wrap(key.String(), err)
	}
	if r.token.Value != value {
		return k.Token(ctx, key, Owner{})
	}
	token, err := k.await(ctx, key, Owner{}, demand{Refusal, actor, *r})
	return token, wrap(key.String(), err)
}

// Refresh returns once a mint has been stored, which may be one that was already
// in flight, and reports whether that changed the token.
func (k *Keeper) Refresh(ctx context.Context, key Key, actor string) (changed bool, err error) {
	k.Forget(key) // A change that this replica has yet to hear of would pass for the mint.
	r, err := k.read(ctx, key, Owner{})
	if err != nil {
		return false, wrap(key.String(), err)
	}
	token, err := k.await(ctx, key, Owner{}, demand{Request, actor, *r})
	if f := k.flight(key); f != nil { // let it report the outcome
		select {
		case <-f.done:
		case <-time.After(statementTimeout):
		case <-ctx.Done():
		}
	}
	return err == nil && token.Value != r.token.Value, wrap(key.String(), err)
}

// await returns the first token, or the first failure, that follows what d has seen.
func (k *Keeper) await(ctx context.Context, key Key, owner Owner, d demand) (credential.Token, error) {
	// Long enough to wait out a dead holder's lock and notice, and then mint.
	giveUp := time.After(2*k.cfg.Policy.MintTimeout + 4*k.margin)
	for {
		changed := k.nextChange()
		r, err := k.read(ctx, key, owner)
		if err != nil {
			return credential.Token{}, err
		}
		failed := r.failures > 0 && r.failures != d.seen.failures
		if !failed && r.version != d.seen.version || d.cause == Refusal && !r.token.Valid() {
			d.cause = Expiry // from here on any valid token will do
		}
		if d.cause == Expiry && r.token.Valid() {
			return r.token, nil
		}
		if token := k.unstored(key, r.version); token.Valid() && d.cause != Request {
			return token, nil
		}

		var refused <-chan struct{}
		var f *flight
		now := time.Now()
		backingOff := now.Before(r.retryAt) && (d.cause != Request || failed)
		switch {
		case !r.mintable && r.lastError != "":
			return credential.Token{}, fmt.Errorf("%w (%s)", ErrNotConnected, r.lastError)
		case !r.mintable:
			return credential.Token{}, ErrNotConnected
		case k.cfg.Policy.Open(r.failures) && backingOff:
			return credential.Token{}, fmt.Errorf("%w: %w: %s", credential.ErrBreakerOpen, ErrMintFailed, r.lastError)
		case failed, d.cause == Refusal && r.failures > 0: // the keep-alive is retrying
			return credential.Token{}, fmt.Errorf("%w: %s", ErrMintFailed, r.lastError)
		case now.Before(r.lockedUntil): // A mint is in flight.
		case d.cause == Refusal && now.Before(r.cooldown.Until):
			return r.token, nil
		case ctx.Err() != nil: // Nobody would wait for the mint.
		case !backingOff:
			if f = k.launch(key, demand{d.cause, d.actor, *r}); f == nil {
				return credential.Token{}, credential.ErrClosed
			}
			refused = f.refused
		}

		select {
		case <-changed:
		case <-time.After(recheck):
		case <-refused:
			return credential.Token{}, f.err
		case <-giveUp:
			return credential.Token{}, fmt.Errorf("%w: timed out waiting for the replica that is refreshing it", ErrMintFailed)
		case <-ctx.Done():
			return credential.Token{}, context.Cause(ctx)
		}
	}
}

// flight returns this replica's attempt on a row, or nil.
func (k *Keeper) flight(key Key) *flight {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.flights[key]
}

// unstored returns the token that this replica minted to replace the given
// version and has not been able to store, if there is one.
func (k *Keeper) unstored(key Key, version string) credential.Token {
	k.mu.Lock()
	defer k.mu.Unlock()
	if f := k.flights[key]; f != nil && f.replaces == version {
		return f.unstored
	}
	return credential.Token{}
}
