package server

import (
	"container/list"
	"crypto/tls"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/transport/edge"
)

const (
	// headerBudgetBytes bounds the unfinished headers of all connections together. Short
	// headers take up to twenty times their length once they are parsed.
	headerBudgetBytes = 2 << 20
	// freeHeaderBytes of each connection are outside the budget, so most requests take no lock.
	freeHeaderBytes = 2 << 10
	// maxHeaderFields bounds what finished headers take while a slow body keeps them in memory.
	maxHeaderFields = 256
)

func limitHeaderFields(h http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fields := 0
		for _, values := range r.Header {
			fields += len(values)
		}
		if fields <= maxHeaderFields {
			h.ServeHTTP(w, r)
			return
		}
		w.Header().Set("Connection", "close") // or the server would wait for the body
		_ = http.NewResponseController(w).SetReadDeadline(time.Now())
		edge.WriteJSON(w, http.StatusRequestHeaderFieldsTooLarge,
			apierr.New(http.StatusRequestHeaderFieldsTooLarge, "TooManyHeaders", "the request has %d header fields, and the limit is %d", fields, maxHeaderFields))
	})
}

// A headerBudget counts what connections have sent while they have no request to serve.
// When it is spent, it closes the connection that has been sending for longest: an
// honest client's headers come all at once. It counts below TLS, for HTTP/1 and HTTP/2 alike.
type headerBudget struct {
	mu      sync.Mutex
	bytes   int64
	sending list.List // of *meteredConn, the oldest first
}

// A meteredListener's connections are charged to a headerBudget.
type meteredListener struct {
	net.Listener
	budget *headerBudget
}

func (l meteredListener) Accept() (net.Conn, error) {
	c, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	return &meteredConn{TCPConn: c.(*net.TCPConn), budget: l.budget}, nil
}

type meteredConn struct {
	*net.TCPConn
	budget *headerBudget

	serving atomic.Bool  // it has a request whose headers are complete
	read    atomic.Int64 // since it last had one

	// These are guarded by budget.mu.
	charged int64
	place   *list.Element
}

func (c *meteredConn) Read(p []byte) (int, error) {
	n, err := c.TCPConn.Read(p)
	if n > 0 && !c.serving.Load() && c.read.Add(int64(n)) > freeHeaderBytes {
		for _, oldest := range c.budget.charge(c, int64(n)) {
			_ = oldest.Close() // Its own Read fails, and the server then drops it.
		}
	}
	return n, err
}

// charge returns the connections that must be closed to make up for n more bytes of c.
func (b *headerBudget) charge(c *meteredConn, n int64) (evicted []*meteredConn) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if c.serving.Load() { // HTTP/2 reads in a goroutine of its own.
		return nil
	}
	if c.place == nil {
		c.place = b.sending.PushBack(c)
	}
	c.charged += n
	b.bytes += n
	for b.bytes > headerBudgetBytes {
		oldest := b.sending.Front().Value.(*meteredConn)
		b.release(oldest)
		evicted = append(evicted, oldest)
	}
	return evicted
}

func (b *headerBudget) release(c *meteredConn) {
	if c.place != nil {
		b.sending.Remove(c.place)
	}
	b.bytes -= c.charged
	c.charged, c.place = 0, nil
}

// noteState is an http.Server's ConnState.
func (b *headerBudget) noteState(conn net.Conn, state http.ConnState) {
	if secure, ok := conn.(*tls.Conn); ok {
		conn = secure.NetConn()
	}
	c, ok := conn.(*meteredConn)
	if !ok {
		return
	}
	c.serving.Store(state != http.StateNew && state != http.StateIdle)
	if c.read.Swap(0) > freeHeaderBytes {
		b.mu.Lock()
		defer b.mu.Unlock()
		b.release(c)
	}
}
