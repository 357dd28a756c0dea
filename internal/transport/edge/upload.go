package edge

import (
	"errors"
	"io"
	"net/http"
	"os"
	"sync"
	"time"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
)

const (
	// StallTimeout is how long a body may keep its reader waiting.
	StallTimeout = 20 * time.Second
	// waitPerByte is the waiting time that each byte earns an unauthenticated sender, who
	// could otherwise hold a connection for ever by sending a byte now and then.
	waitPerByte = time.Millisecond
	// drainTimeout is how long the server goes on reading a body that nobody wants,
	// so that closing the connection does not destroy the reply.
	drainTimeout = 5 * time.Second
)

var errStalled = apierr.New(http.StatusRequestTimeout, "RequestTimeout", "the body stalled, or came too slowly")

// An upload reads a request's body within deadlines. Only time spent waiting for
// the client counts, so a slow upstream cannot make it stall.
//
// A proxy's transport reads it in a goroutine that may outlive the handler, after
// which the ResponseWriter must not be touched.
type upload struct {
	w      http.ResponseWriter // nil where there are no deadlines to be had
	source io.ReadCloser
	http1  bool

	reading sync.Mutex // held through a Read

	mu       sync.Mutex
	waitLeft time.Duration // what is left of StallTimeout
	// If either of these is set, any byte renews the whole StallTimeout. If both are, there is no deadline.
	authenticated bool
	duplex        bool  // the body is one direction of a two-way stream
	waiting       bool  // in a Read
	end           error // io.EOF, or why there is no more
}

// setDeadline gives the client d from now, or for ever if d is zero.
func (u *upload) setDeadline(d time.Duration) {
	var deadline time.Time
	if d != 0 {
		deadline = time.Now().Add(d)
	}
	if u.w != nil {
		_ = http.NewResponseController(u.w).SetReadDeadline(deadline) // A service's own writer may have none.
	}
}

func (u *upload) resetDeadline() {
	if u.authenticated && u.duplex {
		u.setDeadline(0)
	} else {
		u.setDeadline(max(u.waitLeft, time.Millisecond))
	}
}

func (u *upload) Read(p []byte) (int, error) {
	u.reading.Lock()
	defer u.reading.Unlock()
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.end != nil {
		return 0, u.end
	}
	u.resetDeadline()
	u.waiting = true
	u.mu.Unlock()
	start := time.Now()
	n, err := u.source.Read(p)
	u.mu.Lock()
	u.waiting = false

	switch {
	case u.end != nil: // closed meanwhile
	case errors.Is(err, os.ErrDeadlineExceeded):
		u.end = errStalled
	case err != nil && !errors.Is(err, io.EOF):
		u.end = apierr.Invalid("the body could not be read: %v", err)
	default:
		u.end = err
		u.setDeadline(0) // HTTP/2 would end the body even with no Read waiting
		if u.authenticated || u.duplex {
			u.waitLeft = StallTimeout
		} else {
			u.waitLeft = min(u.waitLeft-time.Since(start)+time.Duration(n)*waitPerByte, StallTimeout)
		}
	}
	return n, u.end
}

// Close ends a Read that is waiting, and leaves the server little time for the rest.
func (u *upload) Close() error {
	u.mu.Lock()
	if u.end != nil {
		u.mu.Unlock()
		return nil
	}
	u.end = http.ErrBodyReadAfterClose
	if !u.http1 {
		u.mu.Unlock()
		return u.source.Close()
	}
	if u.waiting {
		u.setDeadline(-time.Second)
	}
	u.mu.Unlock()
	// If the server found a Read waiting, it would end that and then drain with no deadline.
	u.reading.Lock()
	defer u.reading.Unlock()
	u.setDeadline(drainTimeout)
	return nil
}

func (u *upload) setAuthenticated() {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.authenticated = true
}

func (u *upload) allowIdle() {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.duplex, u.waitLeft = true, StallTimeout
	if u.waiting && u.end == nil {
		u.resetDeadline()
	}
}

func (u *upload) ending() error {
	u.mu.Lock()
	defer u.mu.Unlock()
	return u.end
}

// discardBody is for a request that is refused with its body unread, and that was not
// received as a Body. The reply then goes at once, and the connection ends soon after.
func discardBody(w http.ResponseWriter, r *http.Request) {
	if r.ContentLength != 0 && r.ProtoMajor == 1 {
		w.Header().Set("Connection", "close")
		(&upload{w: w}).setDeadline(drainTimeout)
	}
}
