package confirm

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/lockstep-cache/lockstep/internal/base/wait"
)

const (
	// notifyAfter is when a confirmation stops trusting the change's own notification.
	notifyAfter = 25 * time.Millisecond
	// eagerFor is how long the roster is polled without a pause. The shortest
	// sleep is about a millisecond, which is longer than a small fleet takes.
	eagerFor     = 2 * time.Millisecond
	maxPollDelay = 25 * time.Millisecond
	// maxPolled is how many confirmations one poll asks about. None can end before an older one.
	maxPolled = 32
)

// A Tracker is the sync loop's share of Confirm. It is not safe for concurrent use.
type Tracker struct {
	Queue *Queue

	ddl      ddlDetector
	queued   []*Confirmation // taken from the queue, and still without a snapshot
	waiting  []*Confirmation // oldest first
	nextPoll time.Time

	unseenDDL bool // the latest snapshot found some, and so was of no use
	behind    bool // the node has yet to apply the latest snapshot
}

// Needs is what the sync loop has to do for the confirmations.
type Needs struct {
	// Read asks for the log to be read, since this node has yet to apply a snapshot.
	Read bool
	// Notify asks for a notification, since other nodes may not have been woken.
	Notify bool
	// Beat asks for a durable commit, and then for a call of [Tracker.Durable].
	Beat bool
}

// Due returns when Ask next has something to do, or false if it has nothing.
func (t *Tracker) Due() (time.Time, bool) { return t.nextPoll, len(t.queued)+len(t.waiting) > 0 }

// Ask queues, on the node's connection, the question of how the waiting confirmations stand,
// and a snapshot for the new ones. For a catch-up it also wants to know whether anything has
// committed, DDL included, that the node has yet to apply. It reports whether there are new
// confirmations. The log may then be read in the same round trip, and Step must follow.
func (t *Tracker) Ask(n Node, catchUp bool) (confirming bool) {
	if n.Conn.Queued() || !time.Now().Before(t.nextPoll) {
		t.queuePoll(n)
	}
	t.takeQueued()
	if confirming = len(t.queued) > 0; confirming || catchUp {
		t.ddl.queueLook(n, confirming, func(l look) {
			if t.unseenDDL = l.changed; !l.changed {
				t.begin(l)
			}
		})
	}
	return confirming
}

// begin gives the queued confirmations their snapshot.
func (t *Tracker) begin(l look) {
	for _, c := range t.queued {
		c.snapshot, c.holders, c.notified, c.interrupted = l.snapshot, slices.Clone(l.holders), false, false
		c.advance(l.takenAt)
	}
	t.waiting, t.queued, t.behind = append(t.waiting, t.queued...), nil, !l.applied
}

// Step awaits the answers to Ask, and says what they call for. If a table has changed
// unseen, it first logs a flush of that table's tags, and takes the snapshot again.
func (t *Tracker) Step(ctx context.Context, n Node) (needs Needs, err error) {
	if err = n.Conn.Flush(ctx); err == nil && t.unseenDDL {
		t.unseenDDL = false
		n.Conn.Queue(nil, `SELECT lockstep.review_watches()`)
		t.ddl.queueLook(n, len(t.queued) > 0, t.begin)
		err = n.Conn.Flush(ctx)
	}
	if err == nil {
		err = t.ddl.check(ctx, n.Conn)
	}
	if err != nil {
		return needs, err
	}
	needs.Read = t.behind

	backlog := len(t.waiting) > maxPolled && t.waiting[maxPolled-1].over()
	if t.waiting = slices.DeleteFunc(t.waiting, (*Confirmation).over); len(t.waiting) == 0 {
		return needs, nil
	}
	now := time.Now()
	t.nextPoll = now
	if age := now.Sub(t.waiting[min(len(t.waiting), maxPolled)-1].takenAt); age > eagerFor && !backlog {
		t.nextPoll = now.Add(min(age/8, maxPollDelay))
	}
	for _, c := range t.waiting {
		needs.Beat = needs.Beat || !c.durable
		if !c.notified && now.Sub(c.takenAt) > notifyAfter {
			c.notified, needs.Notify = true, true
		}
	}
	return needs, nil
}

func (t *Tracker) takeQueued() {
	if c := t.Queue.take(); c != nil {
		t.queued = append(t.queued, c)
	}
	t.queued = slices.DeleteFunc(t.queued, (*Confirmation).over)
}

// Durable notes a durable commit in the node's epoch that was sent after the last Step.
func (t *Tracker) Durable() {
	for _, c := range t.waiting {
		if !c.durable {
			c.durable = true
			c.advance(c.takenAt)
		}
	}
}

// Applied notes that the node has applied a reading of the log that was sent after the last snapshot.
func (t *Tracker) Applied() {
	t.behind = false
	for _, c := range t.waiting {
		c.applied = true
	}
}

const pollSQL = `
	SELECT e.token::text, n - 1, w.wait * 1000
	FROM lockstep.current_epoch e,
	     (SELECT n, t::lockstep.leaseholder FROM unnest($1::text[]) WITH ORDINALITY u(t, n) OFFSET 0) given(n, h),
	     lockstep.wait_for(h, e) w`

// queuePoll passes a silent replica only by a time from before its statement. So no
// confirmation succeeds without having found the database in the same epoch since.
func (t *Tracker) queuePoll(n Node) {
	var (
		polled  = t.waiting[:min(len(t.waiting), maxPolled)]
		texts   []string
		holders []*leaseholder
	)
	for _, c := range polled {
		for i := range c.holders {
			texts, holders = append(texts, c.holders[i].text), append(holders, &c.holders[i])
		}
	}
	if len(texts) == 0 {
		return
	}
	asked := time.Now()
	n.Conn.Queue(func(rows pgx.Rows) error {
		var (
			epoch    string
			i, nanos int64
		)
		_, err := pgx.ForEachRow(rows, []any{&epoch, &i, &nanos}, func() error {
			holders[i].wait = min(holders[i].wait, time.Duration(nanos))
			return nil
		})
		if err != nil {
			return err
		} else if epoch != n.Epoch {
			return ErrEpochChanged
		}
		for _, c := range polled {
			c.advance(asked)
		}
		return nil
	}, pollSQL, texts)
}

// advance drops the leaseholders that may be passed at a time, and finishes c if that is all.
func (c *Confirmation) advance(at time.Time) {
	if c.over() {
		return
	}
	c.holders = slices.DeleteFunc(c.holders, func(h leaseholder) bool { return h.wait <= at.Sub(c.takenAt) })
	if len(c.holders) > 0 {
		slowest := slices.MaxFunc(c.holders, func(a, b leaseholder) int { return cmp.Compare(a.wait, b.wait) })
		c.progress.Store(&Progress{Replica: slowest.id, Until: c.takenAt.Add(slowest.wait)})
		return
	}
	c.progress.Store(nil)
	if c.durable {
		c.finish(nil)
	}
}

// Interrupted notes that no primary could be reached. A confirmation that is queued by
// now is for a change in the history that may be ending, and not in the next.
func (t *Tracker) Interrupted() {
	t.takeQueued()
	for _, c := range t.queued {
		c.interrupted = true
	}
}

// NewEpoch fails the confirmations whose change may be among the lost transactions, or
// was never seen. The others need a new snapshot, since nobody will acknowledge the old.
func (t *Tracker) NewEpoch(lost []uint64) {
	for _, c := range t.queued {
		if c.interrupted && !c.over() {
			c.finish(ErrInDoubt)
		}
	}
	for _, c := range t.waiting {
		switch {
		case c.over():
		case slices.ContainsFunc(lost, c.cursor.Sees):
			c.finish(ErrLost)
		case !c.applied:
			c.finish(ErrInDoubt)
		default:
			t.queued = append(t.queued, c)
		}
	}
	t.waiting, t.nextPoll = nil, wait.Earliest(t.nextPoll, time.Now())
}
