package fanout

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/lockstep-cache/lockstep/backstop"
	"github.com/lockstep-cache/lockstep/fanout/internal/confirm"
)

const (
	// maxBacklog is the most log rows that are replayed rather than flushed.
	maxBacklog = 250_000
	minBacklog = 1_000

	// beatEvery spaces the beats of acknowledgements while changes keep coming, since each holds up the next read.
	beatEvery = 100 * time.Millisecond
)

func (s *syncLoop) applyLog(ctx context.Context) error {
	began := time.Now()
	s.notified.Take()
	batch, err := s.read(ctx)
	if err != nil {
		return err
	}
	if batch.Cursor.Epoch != s.joined {
		return confirm.ErrEpochChanged
	}
	if len(batch.Tags) > 0 {
		s.coalescer.SawChanges(began, time.Now().Add(-batch.Age))
	}
	if s.cfg.Journal != nil && hasChanges(batch) {
		if err := s.followJournal(ctx, batch); err != nil {
			return fmt.Errorf("read the journal: %w", err)
		}
	}
	if batch.Flush == backstop.CauseClass && s.cursor.Epoch != "" {
		if err := s.countClassFlushes(ctx, batch.Tags); err != nil {
			return fmt.Errorf("name the flushed tables: %w", err)
		}
	}
	s.apply(batch)
	s.tracker.Applied()
	s.nextRead = s.nextHeartbeat
	if !s.state.hearing() {
		s.nextRead = time.Now().Add(pollEvery)
	}
	return nil
}

func (s *syncLoop) followJournal(ctx context.Context, batch backstop.Batch) error {
	err := s.cfg.Journal.Follow(ctx, s.conn, batch)
	if !errors.Is(err, ErrRestored) {
		return err
	}
	if err := s.conn.Exec(ctx, `DELETE FROM lockstep.epoch WHERE token = $1`, s.joined); err != nil {
		return err
	}
	return fmt.Errorf("%w, so %w", ErrRestored, confirm.ErrEpochChanged)
}

func hasChanges(batch backstop.Batch) bool { return batch.Flush != "" || len(batch.Tags) > 0 }

// acknowledge tells the roster, with the next statement, of what has been applied.
func (s *syncLoop) acknowledge() {
	if s.unacked {
		s.queueAcknowledgement(false)
	}
}

func (s *syncLoop) queueAcknowledgement(afterBeat bool) {
	s.unacked = false
	s.conn.Queue(func(rows pgx.Rows) (err error) {
		if s.beatAsked, err = pgx.CollectOneRow(rows, pgx.RowTo[bool]); err != nil {
			return fmt.Errorf("acknowledge: %w", err)
		}
		return nil
	}, `SELECT lockstep.acknowledge($1, $2, $3, $4)`, s.instance, s.joined, s.cursor.Snapshot, afterBeat)
}

// owesBeat reports whether lockstep.acknowledge has picked this node to make the rows
// durable. That waits a little while further reads follow, since one beat will do for all.
func (s *syncLoop) owesBeat() bool {
	return s.beatAsked && (len(s.notified) == 0 || time.Since(s.ackBeat) >= beatEvery)
}

// makeDurable writes a beat, and says so in the roster if the node was asked to. That
// must wait for the beat's answer, since a commit can succeed without its standby.
func (s *syncLoop) makeDurable(ctx context.Context) error {
	err := s.beat(ctx, s.joined)
	if err == nil && s.beatAsked {
		s.ackBeat = time.Now()
		s.queueAcknowledgement(true)
	}
	return err
}

// read ends in a flush if the rows cannot be read, for whatever reason, rather
// than try the same for ever: each failure quarters the limit. An outage costs one
// failure at most, since the next read comes only after a heartbeat has succeeded.
func (s *syncLoop) read(ctx context.Context) (backstop.Batch, error) {
	since, skip := s.cursor, s.limit < minBacklog
	if skip || since.Epoch != s.joined {
		since = backstop.Cursor{}
	}
	batch, err := backstop.Read(ctx, s.conn, since, s.limit)
	if batch.Flush == backstop.CauseBacklog {
		read := batch.Transactions
		if batch, err = backstop.Summarize(ctx, s.conn, since, s.limit); batch.Cursor.Epoch == since.Epoch {
			batch.Transactions = append(read, batch.Transactions...)
		}
	}
	if err != nil {
		s.limit /= 4
		return batch, err
	}
	s.limit = maxBacklog
	if skip && batch.Cursor.Covers(s.cursor) {
		batch.Flush = backstop.CauseBacklog
	}
	return batch, nil
}

func (s *syncLoop) invalidate(tags []string) {
	s.flushClock.note(tags...)
	s.domain.Invalidate(tags...)
	s.subscribers.notify(tags...)
}

func (s *syncLoop) apply(batch backstop.Batch) {
	began, starting := time.Now(), s.cursor.Epoch == ""
	flush := batch.Flush != "" && batch.Flush != backstop.CauseClass
	s.cursor = batch.Cursor
	s.recent.add(batch, s.beats)
	switch {
	case starting: // nobody has the domain yet
	case flush:
		if batch.Flush == backstop.CauseEpoch {
			// The pool may still be connected to a former primary. A load that
			// starts after the flush must not read from there.
			s.pool.Reset()
		}
		s.checkpoints = checkpoints{}
		s.flushClock.note(backstop.Everything)
		s.domain.Flush()
		s.subscribers.notify(backstop.Everything)
		s.cfg.Logger.Info("flushed every cache", "cause", batch.Flush, "epoch", batch.Cursor.Epoch)
	case len(batch.Tags) > 0:
		s.checkpoints.invalidated(batch.Tags)
		s.invalidate(batch.Tags)
	}
	// Whatever changes which watches are lost also logs their classes, so those have just been dropped.
	s.lease.ReadThrough(batch.ReadThrough)

	changed := !starting && hasChanges(batch)
	s.unacked = s.unacked || changed
	var propagation time.Duration
	if changed {
		if batch.Age > 0 {
			propagation = batch.Age + time.Since(began)
		}
		s.telemetry.applied(batch, began, propagation)
	}
	s.state.update(func(st *state) {
		st.epoch = batch.Cursor.Epoch
		if changed && flush {
			*st.health.Flushes.byCause()[batch.Flush]++
		}
		if propagation > 0 {
			st.health.Propagation = propagation
		}
		if st.interrupted && !flush {
			st.health.CatchUps++
		}
		st.interrupted = false
	})
}
