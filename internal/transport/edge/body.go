package edge

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net/http"
	"sync"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
)

// Body is a request's body on its way in: it is read within deadlines, and what is
// held of it comes out of the budget. A request without one has a nil Body, on which
// every method works.
type Body struct {
	upload
	length int64 // negative if unknown
	// closesEarly means that the connection is to close only if the reply begins
	// before the body has ended. The server would otherwise wait for the body first.
	closesEarly bool

	holding sync.Mutex // Stream's reader frees the body in another goroutine
	share   share
	held    []byte
}

// Receive returns r's body, unread. The handler must Release it. Without w, only
// the server's own deadlines apply.
func (e *Edge) Receive(w http.ResponseWriter, r *http.Request) *Body {
	if r.ContentLength == 0 {
		return nil
	}
	source, _ := e.Proxies.Of(r)
	b := &Body{
		upload: upload{w: w, source: r.Body, http1: r.ProtoMajor == 1, waitLeft: StallTimeout},
		length: r.ContentLength, share: share{budget: e.budget, client: client{network: networkOf(source)}},
	}
	if w != nil && b.http1 && w.Header()["Connection"] == nil {
		b.closesEarly, w.Header()["Connection"] = true, []string{"close"}
	}
	return b
}

// keepAlive must be called in the handler's goroutine, before the reply begins.
func (b *Body) keepAlive() {
	if b.closesEarly && errors.Is(b.ending(), io.EOF) {
		delete(b.w.Header(), "Connection")
	}
}

// Release gives back the body's memory, and gives up on any part that has not come.
func (b *Body) Release() {
	if b != nil {
		_ = b.Close() // HTTP/2's never fails.
		b.free()
	}
}

func (b *Body) free() {
	b.holding.Lock()
	defer b.holding.Unlock()
	b.share.release()
	b.held = nil
}

// Charge takes n more bytes of the budget until Release, for what is made of the body.
func (b *Body) Charge(n int64) error {
	if b == nil {
		return nil
	}
	return b.share.grow(n)
}

// Bytes returns the body, if it is held.
func (b *Body) Bytes() []byte {
	if b == nil {
		return nil
	}
	return b.held
}

func tooLarge(limit int64) error {
	return apierr.New(http.StatusRequestEntityTooLarge, apierr.CodeTooLarge, "the body is larger than %d bytes", limit)
}

// hold reads the whole body. Memory is taken as the bytes come, so that declaring a
// length takes none.
func (b *Body) hold(limit int64) error {
	if b == nil || b.held != nil {
		return nil
	}
	if b.length > limit {
		return tooLarge(limit)
	}
	if b.length > 0 {
		limit = b.length
		if err := b.share.probe(limit); err != nil {
			return err
		}
	}
	var data []byte
	for size := int64(0); ; {
		if len(data) == cap(data) {
			next := min(max(4*size, freeBytes), limit)
			if err := b.share.grow(next - size); err != nil {
				return err
			}
			size, data = next, append(make([]byte, 0, next+1), data...) // the spare byte finds the end
		}
		n, err := b.Read(data[len(data):cap(data)])
		switch data = data[:len(data)+n]; {
		case int64(len(data)) > limit:
			b.closesEarly = false
			return tooLarge(limit)
		case errors.Is(err, io.EOF):
			b.held = data
			b.keepAlive()
			return nil
		case err != nil:
			return err
		}
	}
}

// Stream returns the body and its length for passing on, whether it is held or not.
// A held body is freed once it has been read, since the reply may last for hours.
func (b *Body) Stream() (io.ReadCloser, int64) {
	switch {
	case b == nil, b.held != nil && len(b.held) == 0:
		return http.NoBody, 0
	case b.held == nil:
		return &b.upload, b.length
	}
	return &replay{*bytes.NewReader(b.held), b}, int64(len(b.held))
}

type replay struct {
	rest bytes.Reader
	body *Body
}

func (r *replay) Read(p []byte) (int, error) {
	n, err := r.rest.Read(p)
	if r.rest.Len() == 0 {
		r.rest.Reset(nil)
		r.body.free()
	}
	return n, err
}

func (r *replay) Close() error { return nil }

// HandOver takes the place of Release where a service's own handler goes on with r.
// It leaves r a body to read. A held body counts against the budget until the handler
// has read it, or the context until ends.
func (b *Body) HandOver(until context.Context, r *http.Request) {
	if b.closesEarly {
		delete(b.w.Header(), "Connection")
	}
	if b.held != nil {
		r.Body, r.ContentLength = b.Stream()
	}
	if b.held == nil || until.Done() == nil {
		b.free()
	} else if b.share.taken > 0 {
		context.AfterFunc(until, b.free)
	}
}

// AllowIdle says that the body is one direction of a two-way stream, on which an
// authenticated caller may send nothing for any length of time.
func (b *Body) AllowIdle() {
	if b != nil {
		b.allowIdle()
	}
}

// Replying is for a handler that streams the body, just before it writes its headers.
func (b *Body) Replying() {
	if b != nil {
		b.allowIdle()
		b.keepAlive()
	}
}

// Fault returns what the client did wrong in sending the body, if anything.
func (b *Body) Fault() *apierr.Error {
	if b == nil {
		return nil
	}
	fault, _ := errors.AsType[*apierr.Error](b.ending())
	return fault
}

// Attach returns a copy of r whose body is b, for [ReadBody], [Edge.Authenticate] and
// [Edge.ReadSigned]. Bytes that a handler reads directly are charged to the budget too.
func (b *Body) Attach(r *http.Request) *http.Request {
	if b == nil {
		return r
	}
	r = r.WithContext(r.Context()) // a copy: the server looks at its own request's body
	r.Body = metered{b}
	return r
}

// metered is a Body that charges the budget for each byte read.
type metered struct{ *Body }

func (m metered) Read(p []byte) (int, error) {
	n, err := m.Body.Read(p)
	if refusal := m.Charge(int64(n)); refusal != nil {
		return 0, refusal
	}
	m.keepAlive()
	return n, err
}

// bodyOf returns the body that [Body.Attach] gave to r.
func bodyOf(r *http.Request) *Body {
	m, _ := r.Body.(metered)
	return m.Body
}

// ReadBody reads r's attached body, of at most limit bytes.
func ReadBody(r *http.Request, limit int64) ([]byte, error) {
	body := bodyOf(r)
	err := body.hold(limit)
	return body.Bytes(), err
}
