// Package throttle limits how many wrong passwords the fleet checks.
//
// Guesses are counted by where they come from and never by name alone, so a guesser
// cannot lock out an operator elsewhere. Postgres holds the fleet's counts. Each
// replica also keeps what it last saw of them, which is all that it needs to refuse
// a known guesser or admit a known operator, and all that it has in an outage.
package throttle

import (
	"context"
	"crypto/sha256"
	"log/slog"
	"net/http"
	"net/netip"
	"time"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/base/password"
	"github.com/lockstep-cache/lockstep/internal/catalog"
)

// The wrong passwords that the whole fleet takes in one window.
const (
	window = time.Minute

	perName    = 5  // from one address, or one known browser, for one name
	perAddress = 30 // from one address, for any names
)

// Attempt is one try at an operator's password.
type Attempt struct {
	Name, Password string
	Source         netip.Addr
	// Browser, if set, identifies a browser in which that operator has signed in. It
	// has an allowance of its own, which others at its address cannot use up.
	Browser string
}

// Ledger is the fleet's counts.
type Ledger interface {
	CountGuess(ctx context.Context, buckets [][]byte, window time.Duration) ([]catalog.Guesses, error)
	Guesses(ctx context.Context, buckets [][]byte) ([]catalog.Guesses, error)
}

// Throttle is one replica's part. It is safe for concurrent use.
type Throttle struct {
	Hasher *password.Hasher
	Ledger Ledger
	// Patience is how long to wait for the ledger before going on without it.
	Patience time.Duration
	Logger   *slog.Logger

	sources sources
}

type bucket struct {
	key   string
	limit int
}

// buckets returns what an attempt is counted in. The first is its source's own.
func (a Attempt) buckets() []bucket {
	if a.Browser != "" {
		return []bucket{{"browser " + a.Browser, perName}}
	}
	address := a.Source.String()
	if a.Source.Is6() { // One subscriber has a whole /64.
		network, _ := a.Source.Prefix(64)
		address = network.String()
	}
	return []bucket{{"address " + address, perAddress}, {"guesser " + address + " " + a.Name, perName}}
}

// Matches reports whether hash is of the attempt's password. Once the source has
// used up its allowance the answer is a 429, also to the right password: anything
// else would tell a guesser which one that is.
//
// A source's attempts take turns. So guesses made in parallel get no more checks than
// guesses made one by one, and a source has one place in the hasher's queue.
func (t *Throttle) Matches(ctx context.Context, a Attempt, hash string) (bool, error) {
	buckets := a.buckets()
	s, err := t.sources.lock(ctx, buckets[0].key)
	if err != nil {
		return false, err
	}
	defer t.sources.unlock(s)
	if wait := s.spent(buckets); wait > 0 {
		return false, refusal(wait)
	}
	matches := t.Hasher.Matches
	if s.count(buckets[0]) > 0 {
		matches = t.Hasher.MatchesSuspect
	}
	right, err := matches(ctx, hash, a.Password)
	if err != nil || right && s.admitted[a.Name] {
		return right, err
	}

	s.learn(buckets, t.syncLedger(ctx, buckets, right))
	wait := s.spent(buckets) // by other replicas, or by this one before it restarted
	if !right {
		s.addGuess(buckets)
		t.logGuess(ctx, a, hash != "", s.spent(buckets))
	}
	if wait > 0 {
		return false, refusal(wait)
	}
	if right {
		s.admitted[a.Name] = true
	}
	return right, nil
}

// syncLedger counts a wrong password in the ledger, and returns the counts from before
// this attempt. It returns none if the ledger is out of reach.
func (t *Throttle) syncLedger(ctx context.Context, buckets []bucket, right bool) []catalog.Guesses {
	// A guess counts even if its sender hangs up.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), t.Patience)
	defer cancel()
	digests := make([][]byte, len(buckets))
	for i, b := range buckets {
		sum := sha256.Sum256([]byte(b.key)) // People type passwords into name fields.
		digests[i] = sum[:]
	}
	if right {
		counts, _ := t.Ledger.Guesses(ctx, digests) // The node reports an outage.
		return counts
	}
	counts, _ := t.Ledger.CountGuess(ctx, digests, window)
	for i := range counts {
		counts[i].Count--
	}
	return counts
}

// logGuess is bounded by the throttle itself.
func (t *Throttle) logGuess(ctx context.Context, a Attempt, exists bool, wait time.Duration) {
	if !exists {
		a.Name = "" // It may be a password.
	}
	t.Logger.WarnContext(ctx, "wrong password", "operator", a.Name, "source", a.Source)
	if wait > 0 {
		t.Logger.WarnContext(ctx, "throttled after too many wrong passwords", "operator", a.Name, "source", a.Source, "for", wait.Round(time.Second))
	}
}

func refusal(wait time.Duration) error {
	seconds := int((wait + time.Second - 1) / time.Second)
	e := apierr.New(http.StatusTooManyRequests, apierr.CodeThrottling, "Too many wrong passwords from this address. Try again in %d s.", seconds)
	e.RetryAfter = seconds
	return e
}
