package wait

import (
	"math/rand/v2"
	"time"
)

// A Backoff gives the delays between attempts at something that keeps failing.
// It is not safe for concurrent use.
type Backoff struct {
	// Min is the first delay, and Max the longest. Both must be positive.
	Min, Max time.Duration

	failures int
}

// Next counts one more failure, and returns its Delay with Jitter applied.
func (b *Backoff) Next() time.Duration {
	b.failures++
	return Jitter(b.Delay(b.failures))
}

// Reset forgets the failures, so that Next starts again from Min.
func (b *Backoff) Reset() { b.failures = 0 }

// Delay returns the delay after that many failures in a row, without jitter:
// Min after the first, and twice as much after each further one, up to Max.
// It serves callers that count failures themselves.
func (b Backoff) Delay(failures int) time.Duration {
	doublings := max(failures-1, 0)
	if b.Min > b.Max>>doublings {
		return b.Max
	}
	return b.Min << doublings
}

// Jitter returns a random duration between d/2 and d, so that replicas which
// failed together do not retry together.
func Jitter(d time.Duration) time.Duration {
	if d <= 0 {
		return 0
	}
	return d - rand.N(d/2+1)
}
