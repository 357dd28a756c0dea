package fanout

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/lockstep-cache/lockstep/fanout/internal/confirm"
	"github.com/lockstep-cache/lockstep/internal/base/wait"
)

var (
	// ErrUnconfirmed is wrapped by every error from [Node.Confirm] but [ErrLost]. Nothing
	// has undone the change: it takes effect everywhere within one lease, or one grace,
	// and Confirm may be called again.
	ErrUnconfirmed = errors.New("the change is committed but unconfirmed")

	// ErrLost is the error for a change that had committed when the database crashed,
	// failed over or was restored, and that the database now lacks. Make the change again.
	ErrLost = confirm.ErrLost
)

// A WaitError is wrapped too when Confirm gives up with a replica still to hear from.
type WaitError struct {
	// Replica is its ID, or empty for those that a new epoch has lost sight of.
	Replica string
	// AtMost is how much longer it could go on answering from memory.
	AtMost time.Duration
}

func (e *WaitError) Error() string {
	who := "replicas that the roster has lost"
	if e.Replica != "" {
		who = "replica " + e.Replica
	}
	return fmt.Sprintf("waiting for %s, for at most another %v", who, (e.AtMost + time.Second - 1).Truncate(time.Second))
}

const (
	// minPatience is the least time that Confirm tries to reach Postgres for.
	minPatience = 2 * time.Second
	// promptLeases is well over what witnesses need to refuse a replica.
	promptLeases = 4
)

// Confirm waits until every logged change that committed before the call is durable, and in
// force on every replica: each has either applied it or stopped answering from memory. Call
// it after the commit, never inside the transaction.
//
// It takes milliseconds in a healthy fleet, and up to one lease when a replica is
// silent or Postgres has just restarted. With witnesses that is up to two and a half
// leases, or the grace if most of them are silent too. If it cannot reach Postgres it fails
// when this node's lease ends, but not before two seconds. It does not use the
// pool, and concurrent calls share their queries.
//
// Confirm knows nothing of a change that was lost before the call. [Node.Transact] does.
func (n *Node) Confirm(ctx context.Context) error {
	_, err := n.confirm(ctx, false)
	return err
}

// ConfirmPromptly is [Node.Confirm] for a caller who cannot wait out a grace. It
// fails instead, after four of the fleet's longest lease.
func (n *Node) ConfirmPromptly(ctx context.Context) error {
	_, err := n.confirm(ctx, true)
	return err
}

// confirm returns the epoch in which it succeeded.
func (n *Node) confirm(ctx context.Context, promptly bool) (epoch string, err error) {
	ctx, finish := n.telemetry.confirming(ctx)
	c := n.confirmations.Join()
	defer c.Leave()
	if err = n.await(ctx, c, promptly); err == nil {
		epoch, err = c.Result()
	}
	if err != nil && !errors.Is(err, ErrLost) {
		err = fmt.Errorf("%w: %w", ErrUnconfirmed, err)
	}
	finish(err)
	return epoch, err
}

// await returns nil when c is done, or else why it has stopped waiting for that.
func (n *Node) await(ctx context.Context, c *confirm.Confirmation, promptly bool) error {
	began := time.Now()
	leaseEnds, _ := n.state.leases()
	giveUpAt := wait.Latest(began.Add(minPatience), leaseEnds)
	timer := time.NewTimer(time.Until(giveUpAt))
	defer timer.Stop()
	for {
		select {
		case <-c.Done():
			return nil
		case <-ctx.Done():
			if p := c.Progress(); p != nil {
				return fmt.Errorf("%w while %w", context.Cause(ctx), waitError(p))
			}
			return context.Cause(ctx)
		case <-n.stopped:
			return errClosed
		case <-timer.C:
		}

		// Passing the last replica takes Postgres too, so the end of that wait is followed by some patience.
		_, longest := n.state.leases()
		if p := c.Progress(); p != nil {
			if promptly && time.Since(began) >= promptLeases*longest && time.Until(p.Until) > longest {
				return waitError(p)
			}
			giveUpAt = p.Until.Add(minPatience)
		}
		left := time.Until(giveUpAt)
		if left <= 0 {
			if cause := n.state.outOfTouch(); cause != "" {
				return fmt.Errorf("cannot reach Postgres: %s", cause)
			}
			return errors.New("no answer from Postgres")
		}
		timer.Reset(min(left, longest/10))
	}
}

func waitError(p *confirm.Progress) *WaitError {
	return &WaitError{Replica: p.Replica, AtMost: max(time.Until(p.Until), 0)}
}
