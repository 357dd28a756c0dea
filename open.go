package lockstep

import (
	"context"
	"net/http"
	"net/url"
	"sync"

	"github.com/lockstep-cache/lockstep/internal/decision/auth"
	"github.com/lockstep-cache/lockstep/internal/transport/edge"
)

// An openRequest is an admitted request whose handler is still running. It is that
// handler's context, and is cancelled once the request would be refused. Most handlers
// never look at their context, so the cancellable one is derived only on first use.
type openRequest struct {
	admission
	action, resource, alias string // those of the route's edge.Need
	sent                    requestHead

	derive      sync.Once
	cancellable context.Context
	cancel      context.CancelCauseFunc
}

func (o *openRequest) context() context.Context {
	o.derive.Do(func() { o.cancellable, o.cancel = context.WithCancelCause(&o.admission) })
	return o.cancellable
}

func (o *openRequest) Done() <-chan struct{} { return o.context().Done() }
func (o *openRequest) Err() error            { return o.context().Err() }

func (o *openRequest) Value(key any) any {
	if key == (admissionKey{}) {
		return &o.admission
	}
	return o.context().Value(key) // Package context finds the cause this way.
}

// Decide implements auth.Opener.
func (o *openRequest) Decide(ctx context.Context, again func(auth.Request) auth.Request) error {
	r := again(o.caller.Request())
	r.HTTP = o.sent.request()
	_, err := o.frontend.guard.Check(ctx, r, edge.Need{Query: auth.Query{Action: o.action, Resource: o.resource}, Alias: o.alias})
	return err
}

// End implements auth.Opener.
func (o *openRequest) End(refusal error) {
	o.context()
	o.cancel(publicError(refusal))
}

func (o *openRequest) finish(open *auth.Open) {
	open.Close()
	o.derive.Do(func() { o.cancellable = &o.admission })
	if o.cancel != nil {
		o.cancel(nil)
	}
}

// A requestHead is a copy of what a decision reads of a request, since the handler
// may change the original while the request is being decided again.
type requestHead struct {
	method, host string
	target       url.URL
	length       int64
	encoding     []string
	fields       []field
}

type field struct {
	name   string
	values []string
}

func (h *requestHead) copyFrom(r *http.Request) {
	*h = requestHead{r.Method, r.Host, *r.URL, r.ContentLength, r.TransferEncoding, make([]field, 0, len(r.Header))}
	for name, values := range r.Header {
		h.fields = append(h.fields, field{name, values})
	}
}

func (h *requestHead) request() *http.Request {
	r := &http.Request{Method: h.method, Host: h.host, URL: &h.target, ContentLength: h.length, TransferEncoding: h.encoding, Header: http.Header{}}
	for _, f := range h.fields {
		r.Header[f.name] = f.values
	}
	return r
}
