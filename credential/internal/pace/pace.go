// Package pace decides when a token is refreshed and when a failed mint is
// tried again. The in-memory provider and the shared ones follow the same rules.
package pace

import (
	"cmp"
	"fmt"
	"math"
	"math/rand/v2"
	"time"

	"github.com/lockstep-cache/lockstep/internal/base/wait"
)

const (
	// firstRetry is the pause after one failure; it doubles with each further one.
	firstRetry = time.Second
	// minDelay keeps a token that is about to expire from causing a busy loop.
	minDelay = 10 * time.Millisecond
	// maxDoublings bounds the cooldown after refusals in a row.
	maxDoublings = 4
)

// Policy has the fields of credential.Policy, which documents them. Its other
// methods expect the result of Resolve.
type Policy struct {
	RefreshFraction float64
	Jitter          float64
	MintTimeout     time.Duration
	BreakerFailures int
	BreakerCooldown time.Duration
	RefreshFloor    time.Duration
	RefusalCooldown time.Duration
}

// Resolve validates p, fills in the defaults and clamps the fractions.
func (p Policy) Resolve() (Policy, error) {
	switch {
	case math.IsNaN(p.RefreshFraction) || math.IsNaN(p.Jitter):
		return p, fmt.Errorf("RefreshFraction (%v) and Jitter (%v) must be numbers", p.RefreshFraction, p.Jitter)
	case p.MintTimeout < 0:
		return p, fmt.Errorf("MintTimeout is negative (%v)", p.MintTimeout)
	case p.BreakerFailures < 0:
		return p, fmt.Errorf("BreakerFailures is negative (%d)", p.BreakerFailures)
	case p.BreakerCooldown < 0:
		return p, fmt.Errorf("BreakerCooldown is negative (%v)", p.BreakerCooldown)
	case p.RefreshFloor < 0:
		return p, fmt.Errorf("RefreshFloor is negative (%v)", p.RefreshFloor)
	case p.RefusalCooldown < 0:
		return p, fmt.Errorf("RefusalCooldown is negative (%v)", p.RefusalCooldown)
	}
	return Policy{
		RefreshFraction: min(max(cmp.Or(p.RefreshFraction, 0.8), 0), 1),
		Jitter:          min(max(cmp.Or(p.Jitter, 0.1), 0), 1),
		MintTimeout:     cmp.Or(p.MintTimeout, 10*time.Second),
		BreakerFailures: cmp.Or(p.BreakerFailures, 5),
		BreakerCooldown: cmp.Or(p.BreakerCooldown, time.Minute),
		RefreshFloor:    cmp.Or(p.RefreshFloor, 30*time.Second),
		RefusalCooldown: min(cmp.Or(p.RefusalCooldown, 30*time.Second), math.MaxInt64>>maxDoublings),
	}, nil
}

// RefreshAfter says how long to keep a token that has lifetime left. It draws
// the jitter, so call it once per token.
func (p Policy) RefreshAfter(lifetime time.Duration) time.Duration {
	latest := max(lifetime-p.RefreshFloor, lifetime/2)
	wanted := float64(lifetime) * p.RefreshFraction * (1 - p.Jitter*rand.Float64())
	if wanted >= float64(latest) { // as floats, since a far expiry would overflow a Duration
		return max(latest, minDelay)
	}
	return max(time.Duration(wanted), min(time.Second, lifetime/2), minDelay)
}

// Open reports whether that many failures in a row open the breaker.
func (p Policy) Open(failures int) bool { return failures >= p.BreakerFailures }

// Retry gives the pauses after that many failures in a row: until the next
// attempt in the background, and until a caller with no valid token may force
// one. The second keeps a busy service from turning a blip into an open breaker.
func (p Policy) Retry(failures int) (background, onDemand time.Duration) {
	if p.Open(failures) {
		return p.BreakerCooldown, p.BreakerCooldown
	}
	backoff := wait.Backoff{Min: firstRetry, Max: p.BreakerCooldown}
	return backoff.Delay(failures), backoff.Delay(1)
}

// Cooldown is the time during which a refused token is not replaced.
type Cooldown struct {
	Refusals int // those in a row that caused a mint
	Until    time.Time
}

// Cool returns the cooldown that follows last when a refusal causes a mint now.
// It doubles while refusals keep coming, since new tokens are then no cure, and
// starts over once there has been none for as long as the longest cooldown.
func (p Policy) Cool(last Cooldown) Cooldown {
	backoff := wait.Backoff{Min: p.RefusalCooldown, Max: p.RefusalCooldown << maxDoublings}
	if time.Since(last.Until) > backoff.Max {
		last.Refusals = 0
	}
	refusals := min(last.Refusals, maxDoublings) + 1
	return Cooldown{refusals, time.Now().Add(backoff.Delay(refusals))}
}

// Left is the lifetime that remains: zero once expired, or with no expiry.
func Left(expiresAt time.Time) time.Duration { return max(time.Until(expiresAt), 0) }
