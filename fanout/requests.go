package fanout

import (
	"context"
	"errors"
	"sync"

	"github.com/lockstep-cache/lockstep/internal/base/wait"
)

// requests lets any goroutine ask the sync loop for one kind of work. Callers share the
// work, but only work that begins after they have asked.
type requests struct {
	made    wait.Signal
	stopped <-chan struct{}

	mu   sync.Mutex
	open *request // the one that new callers join

	taken []*request // belongs to the loop
}

type request struct {
	done chan struct{}
	err  error // set before done is closed
}

func newRequests(stopped <-chan struct{}) *requests {
	return &requests{made: wait.NewSignal(), stopped: stopped}
}

// ask waits for the loop's answer.
func (r *requests) ask(ctx context.Context) error {
	r.mu.Lock()
	if r.open == nil {
		r.open = &request{done: make(chan struct{})}
		r.made.Raise()
	}
	joined := r.open
	r.mu.Unlock()
	select {
	case <-joined.done:
		return joined.err
	case <-r.stopped:
		return errClosed
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// take closes the open request to new callers, and reports whether any await an answer.
func (r *requests) take() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.open != nil {
		r.taken, r.open = append(r.taken, r.open), nil
		r.made.Take()
	}
	return len(r.taken) > 0
}

// answer releases the callers of the requests that have been taken.
func (r *requests) answer(err error) {
	for _, taken := range r.taken {
		taken.err = err
		close(taken.done)
	}
	r.taken = nil
}

// feed is the node as the caches see it.
type feed struct {
	*repairer
	catchUps, renewals *requests
	state              *state
}

// CatchUp does not keep a load waiting for a loop that is out of touch.
func (f feed) CatchUp(ctx context.Context) error {
	if cause := f.state.outOfTouch(); cause != "" {
		return errors.New(cause)
	}
	return f.catchUps.ask(ctx)
}

// Renew lets the caches of a closed node load on every read.
func (f feed) Renew(ctx context.Context) error {
	if err := f.renewals.ask(ctx); !errors.Is(err, errClosed) {
		return err
	}
	return nil
}
