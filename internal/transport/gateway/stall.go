package gateway

import (
	"io"
	"net/http"
	"time"

	"github.com/lockstep-cache/lockstep/internal/transport/edge"
)

// stallTimeout is how long a client may leave a piece of its reply unread.
func (p *Proxy) stallTimeout() time.Duration { return max(p.cfg.UpstreamTimeout, edge.StallTimeout) }

// limitLastWrite bounds the server's write of what the handler leaves in its buffer.
func (x *exchange) limitLastWrite() {
	_ = http.NewResponseController(x.w).SetWriteDeadline(time.Now().Add(x.stallTimeout())) // The listeners' writers all take one.
}

// A watchedReply is the body of an upstream's reply. Between two reads of it the proxy
// is writing to the client, so a long gap means that the client has stopped reading.
// A write deadline would not do, because renewing it could undo an abort.
type watchedReply struct {
	io.ReadCloser
	timeout time.Duration
	stalled *time.Timer
}

// watchReply returns body, and calls end if its reader pauses for longer than timeout.
func watchReply(body io.ReadCloser, timeout time.Duration, end func()) io.ReadCloser {
	watched := &watchedReply{body, timeout, time.AfterFunc(timeout, end)}
	if socket, ok := body.(halfCloser); ok {
		return struct {
			*watchedReply
			halfCloser
		}{watched, socket}
	}
	return watched
}

// A halfCloser is the sending side of an upgraded connection.
type halfCloser interface {
	io.Writer
	CloseWrite() error
}

func (r *watchedReply) Read(p []byte) (int, error) {
	r.stalled.Stop()
	n, err := r.ReadCloser.Read(p)
	if n > 0 {
		r.stalled.Reset(r.timeout)
	}
	return n, err
}

func (r *watchedReply) Close() error {
	r.stalled.Stop()
	return r.ReadCloser.Close()
}
