package fanout

import (
	"context"
	"errors"
	"time"

	"github.com/lockstep-cache/lockstep/backstop"
	"github.com/lockstep-cache/lockstep/cache"
	"github.com/lockstep-cache/lockstep/fanout/internal/confirm"
	"github.com/lockstep-cache/lockstep/fanout/internal/notify"
	"github.com/lockstep-cache/lockstep/fanout/internal/session"
	"github.com/lockstep-cache/lockstep/fanout/internal/witness"
	"github.com/lockstep-cache/lockstep/internal/base/wait"
)

const (
	// pollEvery is how often the log is read while the listener is not working.
	pollEvery = 100 * time.Millisecond
	// minRetry is the least time between two attempts to reach Postgres.
	minRetry = 20 * time.Millisecond
)

// syncLoop does all of a node's talking to Postgres that the promise rests on.
// It is one goroutine on one connection, so its steps happen in the order written.
type syncLoop struct {
	cfg Config
	// instance keys the roster row. Two runs that share an ID must not share a
	// row, or one would acknowledge for the other.
	instance int64
	dialer   session.Dialer
	// predecessors are the instances that are known to be dead, until the roster has been told.
	predecessors []int64

	// What the loop acts on. Other goroutines use these too.
	pool        *session.Reserve
	flushClock  *flushClock
	domain      *cache.Domain
	lease       *cache.Lease
	client      *witness.Client
	server      *witness.Server
	subscribers *subscribers
	state       *state
	telemetry   *telemetry

	// What wakes the loop.
	notified                          wait.Signal // the log may have grown
	catchUps, renewals, notifications *requests
	reads                             *requests // of the log, which unlike catching up do not look for DDL

	conn      *session.Conn // nil when there is none
	tracker   confirm.Tracker
	coalescer notify.Coalescer

	enrolled  bool      // the node may have a row in the roster
	joined    string    // the epoch that the node serves from
	last      heartbeat // as the latest was answered
	beats     int64     // how many have been sent
	durable   int64     // the latest beat that is known to be durable
	countdown countdown

	cursor    backstop.Cursor // all that it sees has been applied
	beatAsked bool            // by the answer to the last acknowledgement
	limit     int             // of the next read, in rows
	unacked   bool            // the roster row lacks something that has been applied
	ackBeat   time.Time       // when an acknowledgement last wrote a beat
	recent    recentChanges

	checkpoints checkpoints
	doubtful    []string // the tags that a new epoch has yet to invalidate
	platform    string   // as lockstep.survivors last described it

	nextHeartbeat, nextRead time.Time
}

// first takes the first lease.
func (s *syncLoop) first(ctx context.Context) (err error) {
	for range startAttempts {
		if err = s.step(ctx); err == nil || ctx.Err() != nil {
			break
		}
		s.disconnect()
	}
	return explain(err)
}

func (s *syncLoop) run(ctx context.Context) {
	retry := wait.Backoff{Min: minRetry, Max: max(min(s.cfg.heartbeatEvery(), 500*time.Millisecond), minRetry)}
	timer := time.NewTimer(0)
	defer timer.Stop()
	for s.awaitWork(ctx, timer) {
		wasConnected := s.conn != nil
		err := s.step(ctx)
		if ctx.Err() != nil {
			return
		}
		s.report(explain(err))
		if err == nil {
			retry.Reset()
			continue
		}
		s.nextHeartbeat = time.Time{}
		if !errors.Is(err, confirm.ErrEpochChanged) {
			s.client.Reached(false)
			s.disconnect()
			// A connection that had died unnoticed says nothing of the server now.
			if !wasConnected || errors.Is(err, context.DeadlineExceeded) {
				s.tracker.Interrupted()
			}
			if !wasConnected {
				s.answer(explain(err))
			}
		}
		s.pause(ctx, retry.Next())
	}
}

// awaitWork reports false when the node is closing.
func (s *syncLoop) awaitWork(ctx context.Context, timer *time.Timer) bool {
	if s.conn != nil && (s.conn.Queued() || s.owesBeat()) {
		return ctx.Err() == nil
	}
	due := wait.Earliest(s.nextHeartbeat, s.nextRead)
	if at, ok := s.tracker.Due(); ok {
		due = wait.Earliest(due, at)
	}
	if at, ok := s.coalescer.Due(); ok {
		due = wait.Earliest(due, at)
	}
	timer.Reset(time.Until(due))
	select {
	case <-ctx.Done():
	case <-timer.C:
	case <-s.notified:
		s.nextRead = time.Time{}
	case <-s.tracker.Queue.Joined:
	case <-s.catchUps.made:
	case <-s.renewals.made:
	case <-s.reads.made:
	case <-s.notifications.made:
	}
	return ctx.Err() == nil
}

// pause waits after a failure, but only briefly if a load is waiting for the lease.
func (s *syncLoop) pause(ctx context.Context, delay time.Duration) {
	if !wait.For(ctx, minRetry) || s.renewals.take() {
		return
	}
	select {
	case <-ctx.Done():
	case <-s.renewals.made:
	case <-time.After(delay - minRetry):
	}
}

// step does whatever is due. While changes keep coming it takes one round trip: what it has
// to tell the database is queued, and goes out with the questions of the next step.
func (s *syncLoop) step(ctx context.Context) error {
	needs, err := s.keepUp(ctx)
	if err != nil {
		return err
	}
	s.acknowledge()
	if needs.Notify {
		notify.Queue(s.conn)
	}
	if s.notifications.take() {
		notify.Queue(s.conn)
		if err := s.conn.Flush(ctx); err != nil {
			return err
		}
		s.notifications.answer(nil)
	}
	if needs.Beat || s.owesBeat() {
		if err := s.makeDurable(ctx); err != nil {
			return err
		}
	}
	// Time spent waiting for a dead replica is counted down, so that the next confirmation need not wait as long.
	if _, waiting := s.tracker.Due(); waiting && s.countdown.overdue() {
		if err := s.countDown(ctx); err != nil {
			return err
		}
	}
	return s.coalescer.Step(ctx, s.conn, s.instance)
}

// keepUp renews the lease, asks after the confirmations and reads the log, as far as each is
// due or has been asked for.
func (s *syncLoop) keepUp(ctx context.Context) (needs confirm.Needs, err error) {
	catchUp, renewal, read := s.catchUps.take(), s.renewals.take(), s.reads.take()
	if err := s.connect(ctx); err != nil {
		return needs, err
	}
	now := time.Now()
	read = s.notified.Take() || read || !now.Before(s.nextRead)
	if !now.Before(s.nextHeartbeat) || renewal && !s.domain.Leased() {
		if err := s.renew(ctx); err != nil {
			return needs, err
		}
		s.answer(nil)
		catchUp, read = false, false
	}
	// A new confirmation's own write is read now, without waiting for its notification.
	confirming := s.tracker.Ask(s.enrolment(), catchUp)
	if confirming && s.coalescer.Active() { // Its writer has sent none.
		notify.Queue(s.conn)
	}
	if read || confirming {
		err = s.applyLog(ctx)
	}
	if err == nil {
		needs, err = s.tracker.Step(ctx, s.enrolment())
	}
	if err == nil && needs.Read {
		err = s.applyLog(ctx)
	}
	if err == nil {
		s.answer(nil)
	}
	return needs, err
}

func (s *syncLoop) answer(err error) {
	s.catchUps.answer(err)
	s.renewals.answer(err)
	s.reads.answer(err)
}

func (s *syncLoop) enrolment() confirm.Node {
	return confirm.Node{Conn: s.conn, Instance: s.instance, Epoch: s.joined}
}

func (s *syncLoop) connect(ctx context.Context) (err error) {
	if s.conn != nil {
		return nil
	}
	if s.conn, err = s.dialer.Dial(ctx); err != nil || s.cursor.Epoch == "" {
		return err
	}
	s.state.update(func(st *state) {
		st.health.Reconnects.Sync++
		st.interrupted = true
	})
	if !time.Now().Before(s.last.LeaseEnds) {
		// After an outage this long the pool's connections are likely dead too,
		// and each would cost a request its timeout.
		s.pool.Reset()
	}
	return nil
}

func (s *syncLoop) disconnect() {
	if s.conn != nil {
		s.conn.Close()
		s.unacked = true // The acknowledgement may not have arrived.
	}
	s.conn, s.nextHeartbeat = nil, time.Time{}
}

// report publishes the outcome of a step, and logs when it changes.
func (s *syncLoop) report(err error) {
	var was, is string
	if err != nil {
		is = err.Error()
	}
	s.state.update(func(st *state) { was, st.syncError = st.syncError, is })
	switch {
	case was == "" && is != "":
		s.cfg.Logger.Warn("lost touch with Postgres; caches stop answering when the lease ends, unless witnesses vouch", "error", err)
	case was != "" && is == "":
		s.cfg.Logger.Info("back in touch with Postgres")
	case was != is:
		s.cfg.Logger.Debug("still out of touch with Postgres", "error", err)
	}
}
