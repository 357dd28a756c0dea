package cache

import (
	"context"
	"errors"
)

// ErrUnsettled is returned by [Domain.View] when it cannot get reads that belong together:
// changes kept overtaking them, they were read through, or the domain has no lease.
// Read what is needed from the database in one transaction instead.
var ErrUnsettled = errors.New("cache: the reads could not be shown to be true at once")

const viewAttempts = 3

// View calls read, and returns its error if all that it read from caches, with the context
// that it was given, was true at one moment. Otherwise View calls it again, so read must
// have no effect that a second call would not replace. After three calls, or without a
// lease, View returns [ErrUnsettled].
func (d *Domain) View(ctx context.Context, read func(context.Context) error) error {
	for attempt := 0; attempt < viewAttempts && d.Leased(); attempt++ {
		var n nest
		err := n.during(ctx, read)
		if reads := n.close(); reads == nil || reads.current() {
			reads.passOn(ctx)
			return err
		}
		if err := ctx.Err(); err != nil {
			return err
		}
	}
	return ErrUnsettled
}
