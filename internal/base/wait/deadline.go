package wait

import "time"

// Left returns how long it is from now until a deadline, by whichever of the monotonic
// and the wall clock says less. The monotonic clock stands still while the host is
// suspended, and the wall clock can be set back.
func Left(now, deadline time.Time) time.Duration {
	return min(deadline.Sub(now), deadline.Round(0).Sub(now.Round(0)))
}

// Earliest returns the earlier of two times.
func Earliest(a, b time.Time) time.Time {
	if b.Before(a) {
		return b
	}
	return a
}

// Latest returns the later of two times.
func Latest(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}
