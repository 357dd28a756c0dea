// Package setting holds what a replica's settings and the fleet's rules have in common.
package setting

import (
	"fmt"
	"time"
)

// Seconds is a duration in a setting. Fractions are allowed.
type Seconds float64

// MaxSeconds, a year, keeps every duration far from overflow.
const MaxSeconds = 365 * 24 * 60 * 60

// Duration returns s as a time.Duration.
func (s Seconds) Duration() time.Duration { return time.Duration(float64(s) * float64(time.Second)) }

// Positive refuses a duration that is too short or too long, and names its setting.
func Positive(name string, s Seconds) error {
	if s >= 0.001 && s <= MaxSeconds {
		return nil
	}
	return fmt.Errorf("%s must be more than zero and at most a year, not %v", name, s)
}
