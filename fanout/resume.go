package fanout

import (
	"context"
	"slices"
	"time"

	"github.com/lockstep-cache/lockstep/backstop"
	"github.com/lockstep-cache/lockstep/fanout/internal/confirm"
)

const (
	// A node keeps this many checkpoints, and this many tags in all of them.
	maxCheckpoints, maxCheckpointTags = 1024, 100_000
	checkpointEvery                   = 100 * time.Millisecond
)

// lostEpoch is that of a cursor which no history continues.
const lostEpoch = "lost"

// A checkpoint is the node's cursor at the time that it sent a beat. The write-ahead log
// survives as a prefix, so a history that has the beat, or a later one, has all that the
// cursor sees, and uses none of those transaction ids again.
type checkpoint struct {
	beat     int64
	snapshot string
	takenAt  time.Time
	tags     []string // all that was invalidated from then until the next checkpoint
}

// checkpoints are oldest first. All are part of the history that the node follows, and
// the node has flushed nothing since the first.
type checkpoints struct {
	list []checkpoint
	tags int
}

func (c *checkpoints) add(beat int64, snapshot string) {
	if n := len(c.list); n == 0 || time.Since(c.list[n-1].takenAt) >= checkpointEvery {
		c.list = append(c.list, checkpoint{beat: beat, snapshot: snapshot, takenAt: time.Now()})
		c.trim()
	}
}

func (c *checkpoints) invalidated(tags []string) {
	if n := len(c.list); n > 0 {
		c.list[n-1].tags = append(c.list[n-1].tags, tags...)
		c.tags += len(tags)
		c.trim()
	}
}

func (c *checkpoints) trim() {
	for len(c.list) > maxCheckpoints || c.tags > maxCheckpointTags {
		c.tags -= len(c.list[0].tags)
		c.list[0], c.list = checkpoint{}, c.list[1:]
	}
}

// rewind forgets all that came after the latest checkpoint up to a beat. It returns that
// checkpoint's snapshot, or "" if there is none, and the tags that it forgot.
func (c *checkpoints) rewind(beat int64) (snapshot string, tags []string) {
	kept := len(c.list)
	for kept > 0 && c.list[kept-1].beat > beat {
		kept--
	}
	if kept == 0 {
		return "", nil
	}
	for _, later := range c.list[kept-1:] {
		tags = append(tags, later.tags...)
	}
	c.list = slices.Delete(c.list, kept, len(c.list))
	c.list[kept-1].tags = nil
	c.tags -= len(tags)
	return c.list[kept-1].snapshot, tags
}

// nextBeat numbers a beat that is about to be sent in an epoch.
func (s *syncLoop) nextBeat(epoch string) int64 {
	if s.beats++; s.cursor.Epoch == epoch {
		s.checkpoints.add(s.beats, s.cursor.Snapshot)
	}
	return s.beats
}

// resume carries the caches into a new epoch, before the node has written a beat there.
//
//  1. Loads that are under way are not kept, since they may have read what was lost.
//  2. The node finds its latest checkpoint that this history has.
//  3. It invalidates again every tag since. An entry is kept only once the log has been
//     applied past all that its load saw, so what remains was true at the checkpoint.
//     This waits for the first heartbeat, since until then nothing could be loaded again.
//  4. Its cursor goes back to the checkpoint, and the next read of the log tells what this
//     history has done since. The last cursor would miss a transaction id that is used again.
//
// If that cannot be done, the node gives up its cursor, and the next read flushes.
func (s *syncLoop) resume(ctx context.Context, epoch string) error {
	if s.cursor.Epoch == epoch { // An earlier attempt to join got this far.
		return nil
	}
	var (
		found, watermark, platform string
		beat                       int64
		emptied                    []string
	)
	err := s.conn.QueryRow(ctx, `SELECT * FROM lockstep.survivors($1)`, s.instance).Scan(&found, &beat, &watermark, &platform, &emptied)
	if err != nil {
		return err
	} else if found != epoch {
		return confirm.ErrEpochChanged
	}
	samePlatform := platform == s.platform
	if s.platform = platform; s.cursor.Epoch == "" {
		return nil
	}

	s.pool.Reset()                         // It may still be connected to a former primary.
	s.flushClock.note(backstop.Everything) // A plan may have been made from DDL that was lost.
	s.lease.Rewind()
	snapshot, tags := s.checkpoints.rewind(beat)
	cursor := backstop.Cursor{Epoch: epoch, Snapshot: snapshot}
	pruned := watermark != "" && !cursor.Covers(backstop.Cursor{Epoch: epoch, Snapshot: watermark})
	if snapshot == "" || pruned || !samePlatform || slices.Contains(emptied, backstop.Everything) {
		s.checkpoints, s.cursor = checkpoints{}, backstop.Cursor{Epoch: lostEpoch}
		return nil
	}
	s.doubtful = slices.Concat(s.doubtful, tags, emptied)
	s.cursor = cursor
	s.cfg.Logger.Info("kept the caches through a new epoch", "epoch", epoch, "tags_invalidated", len(tags)+len(emptied))
	return nil
}
