package fanout

import (
	"context"
	"errors"
	"fmt"
	"time"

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

// follow reads the log, applies it, and only then acknowledges.
func (s *syncLoop) follow(ctx context.Context) error {
	if err := s.applyLog(ctx); err != nil {
		return err
	}
	return s.acknowledge(ctx)
}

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

// acknowledge also makes the rows durable, if this is the node that lockstep.acknowledge picks.
func (s *syncLoop) acknowledge(ctx context.Context) error {
	if !s.unacked {
		return nil
	}
	const sql = `SELECT lockstep.acknowledge($1, $2, $3, $4)`
	var needsBeat bool
	err := s.conn.QueryRow(ctx, sql, s.instance, s.joined, s.cursor.Snapshot, false).Scan(&needsBeat)
	if err == nil && needsBeat && len(s.notified) > 0 && time.Since(s.ackBeat) < beatEvery {
		return nil // Another read follows, and its acknowledgement will do.
	}
	if err == nil && needsBeat {
		s.ackBeat = time.Now()
		if err = s.beat(ctx, s.joined); err == nil {
			err = s.conn.Exec(ctx, sql, s.instance, s.joined, s.cursor.Snapshot, true)
		}
	}
	if err != nil {
		return fmt.Errorf("acknowledge: %w", err)
	}
	s.unacked = false
	return nil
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
