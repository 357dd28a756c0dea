package notify

import (
	"context"
	"fmt"
	"time"

	"github.com/lockstep-cache/lockstep/fanout/internal/session"
)

const (
	// The log is busy once busyOverlaps reads within busyWindow have each found
	// that writers overlap.
	busyOverlaps = 4
	busyWindow   = 500 * time.Millisecond

	// period is how long coalescing is started for at a time. Writers ignore more
	// than a second.
	period = 400 * time.Millisecond

	// The coalescer notifies every fastest during its period, and then ever more
	// slowly, down to every slowest.
	fastest = 5 * time.Millisecond
	slowest = 50 * time.Millisecond
)

// A Coalescer keeps a busy database's writers from queueing for NOTIFY's lock. One
// node of the fleet notifies in their place:
//
//  1. It publishes a time a little ahead, and renews it while the log stays busy.
//  2. Until then no writer notifies. The node does, at a steady pace.
//  3. It goes on until the transactions that were open at that time have ended.
//
// If that node dies, such a write waits for a heartbeat, or for Confirm to notify.
// The zero value is ready. It is not safe for concurrent use.
type Coalescer struct {
	lastChange time.Time               // when the latest read that found rows began
	overlaps   [busyOverlaps]time.Time // the latest last
	busy       bool                    // a read has just found the log busy
	askAfter   time.Time

	activeUntil time.Time // by this node's clock, whichever node notifies
	published   int64     // the time that this node last published

	periodEnds time.Time // of this node's own period
	due        time.Time // zero when this node has nothing to send
	horizon    int64     // a transaction id from after that period; zero until there is one
}

// SawChanges notes a read that began at began and found rows, the oldest written
// at written. Writers overlap if that was before the previous such read: its
// transaction then was open when another had committed. A single writer that
// confirms each change never looks so, however fast it is.
func (c *Coalescer) SawChanges(began, written time.Time) {
	if written.Before(c.lastChange) {
		copy(c.overlaps[:], c.overlaps[1:])
		c.overlaps[busyOverlaps-1] = began
		c.busy = began.Sub(c.overlaps[0]) < busyWindow
	}
	c.lastChange = began
}

// Active reports whether writers are known to send no notifications.
func (c *Coalescer) Active() bool { return time.Now().Before(c.activeUntil) }

// Due returns when Step next has something to send, or false if it has nothing.
func (c *Coalescer) Due() (time.Time, bool) { return c.due, !c.due.IsZero() }

// Step does whichever of the three steps is due.
func (c *Coalescer) Step(ctx context.Context, conn *session.Conn, instance int64) error {
	busy := c.busy
	c.busy = false
	if busy && time.Now().After(c.askAfter) {
		if err := c.start(ctx, conn, instance); err != nil {
			return fmt.Errorf("coalesce notifications: %w", err)
		}
	}
	switch now := time.Now(); {
	case c.due.IsZero() || now.Before(c.due):
		return nil
	case now.Before(c.periodEnds):
		c.due = now.Add(fastest)
		Queue(conn)
		return nil
	default:
		return c.drain(ctx, conn, now)
	}
}

func (c *Coalescer) start(ctx context.Context, conn *session.Conn, instance int64) error {
	var until, microseconds int64
	err := conn.QueryRow(ctx, `SELECT * FROM lockstep.start_coalescing($1, $2, $3)`,
		instance, c.published, period.Microseconds()).Scan(&until, &microseconds)
	now, left := time.Now(), time.Duration(microseconds)*time.Microsecond
	c.activeUntil, c.askAfter = now.Add(left), now.Add(max(left/2, period/4))
	if until != 0 || err != nil { // The reply may be all that was lost.
		c.published, c.periodEnds, c.horizon, c.due = until, now.Add(period), 0, now
	}
	return err
}

// drain is step 3. The snapshot is older than the notification, so the last
// notification comes after the last commit.
func (c *Coalescer) drain(ctx context.Context, conn *session.Conn, now time.Time) error {
	var own, oldestOpen int64
	err := conn.QueryRow(ctx,
		`SELECT pg_current_xact_id()::text::bigint, pg_snapshot_xmin(pg_current_snapshot())::text::bigint FROM pg_notify('`+channel+`', '')`,
	).Scan(&own, &oldestOpen)
	if err != nil {
		return err
	}
	if c.horizon == 0 || own < c.horizon { // Ids go back in a restored database.
		c.horizon = own
	}
	c.due = now.Add(min(max(now.Sub(c.periodEnds)/8, fastest), slowest))
	if oldestOpen >= c.horizon {
		c.due = time.Time{}
	}
	return nil
}
