// Package confirm follows calls to Confirm from their snapshot until every replica
// may be passed. migrations/functions/confirm.sql has the rule for passing one.
//
// Callers wait in a [Queue]. The node's sync loop drives the [Tracker], which takes a
// [Confirmation] through these states:
//
//	queued ──(snapshot)──→ waiting ──(durable, and every leaseholder passed)──→ confirmed
//	   ↑                      │
//	   └─────(new epoch)──────┴──(the new history lacks a change, or may)──→ failed
package confirm

import (
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/lockstep-cache/lockstep/internal/base/wait"
)

var (
	// ErrLost is for a confirmation whose snapshot saw a change that a later history lacks.
	ErrLost = errors.New("the database crashed, failed over or was restored, and has lost the change")

	// ErrInDoubt is for a confirmation whose change the node never got to see.
	ErrInDoubt = errors.New("the database restarted or failed over before this node had seen the change; " +
		"check that the change is still there before you confirm again")
)

// A Confirmation is the calls to Confirm that share one snapshot.
type Confirmation struct {
	callers  atomic.Int32
	progress atomic.Pointer[Progress]
	done     chan struct{}
	err      error // set before done is closed

	// The rest belongs to the tracker.
	snapshot
	holders     []leaseholder // those that may not be passed yet
	notified    bool
	interrupted bool // Postgres could not be reached while it was queued
}

// Progress is whom a confirmation waits for the longest, and until when at the latest.
type Progress struct {
	// Replica is an ID, or empty for the replicas that the roster has lost.
	Replica string
	Until   time.Time
}

// Done is closed when the confirmation has succeeded or failed.
func (c *Confirmation) Done() <-chan struct{} { return c.done }

// Result returns the epoch in which a confirmation that is done has succeeded, or why it has not.
func (c *Confirmation) Result() (epoch string, err error) { return c.cursor.Epoch, c.err }

// Progress returns nil unless the confirmation is waiting for a replica.
func (c *Confirmation) Progress() *Progress { return c.progress.Load() }

// Leave tells the tracker that one of the callers has stopped waiting.
func (c *Confirmation) Leave() { c.callers.Add(-1) }

func (c *Confirmation) finish(err error) {
	c.err = err
	close(c.done)
}

// over reports whether the tracker can forget c. Nobody joins a confirmation that it has taken.
func (c *Confirmation) over() bool {
	select {
	case <-c.done:
		return true
	default:
		return c.callers.Load() == 0
	}
}

// A Queue holds the confirmation that new calls join. The tracker takes it before
// it takes a snapshot, so the snapshot is later than every call in it.
type Queue struct {
	// Joined is raised when there is a confirmation to take.
	Joined wait.Signal

	mu   sync.Mutex
	open *Confirmation
}

// Join returns the confirmation to wait for. Call its Leave afterwards.
func (q *Queue) Join() *Confirmation {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.open == nil {
		q.open = &Confirmation{done: make(chan struct{})}
		q.Joined.Raise()
	}
	q.open.callers.Add(1)
	return q.open
}

func (q *Queue) take() *Confirmation {
	q.mu.Lock()
	defer q.mu.Unlock()
	c := q.open
	q.open = nil
	q.Joined.Take()
	return c
}
