package gateway

import (
	"context"
	"errors"
	"maps"
	"net/http"
	"net/http/httputil"
	"sync"
	"sync/atomic"
	"time"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/decision/route"
	"github.com/lockstep-cache/lockstep/internal/transport/edge"
)

// An exchange is one request on its way through a Proxy, and its reply.
type exchange struct {
	*Proxy
	w    http.ResponseWriter
	r    *http.Request
	body *edge.Body
	// rules are those under which the caller was authenticated.
	rules *rules

	isGRPC bool
	// socketToken means that the credential came as a WebSocket subprotocol.
	socketToken bool

	// bodyMethods are the method overrides that the body has had so far, and scanners
	// look for more in a body that streams.
	bodyMethods atomic.Pointer[[]string]
	scanners    []route.Scanner

	requestID string
	ruling
	// reported means that the log knows why the exchange broke off.
	reported bool
	// token is the connection's, and tokenAccount the account that it was taken for.
	token, tokenAccount string

	reverse httputil.ReverseProxy
	// own is our headers for the reply, which ReverseProxy drops after a 1xx.
	own      http.Header
	cancel   context.CancelCauseFunc
	aborting sync.WaitGroup
	// relaying means that the handler may be blocked in a write to the client.
	relaying atomic.Bool
}

// How long a client has once its exchange is aborted.
const (
	// flushTimeout is for the bytes of a reply that are under way.
	flushTimeout = 100 * time.Millisecond
	// refusalTimeout is for reading the refusal, if no reply has begun.
	refusalTimeout = 5 * time.Second
)

// forward sends the request upstream and relays the reply. When ctx ends, both sides
// are closed, however they are blocked. If its cause is an *apierr.Error, the client
// is told that, where the protocol still allows.
func (x *exchange) forward(ctx context.Context) {
	if x.r.Header["Upgrade"] != nil {
		defer context.AfterFunc(x.open, func() { x.cancel(nil) })()
	}
	x.aborting.Add(1)
	stop := context.AfterFunc(ctx, x.abort)
	defer func() {
		if !stop() {
			x.aborting.Wait() // w must not be touched once the handler has returned
		}
	}()

	x.own, x.reverse = maps.Clone(x.w.Header()), x.template
	x.reverse.Rewrite, x.reverse.ModifyResponse, x.reverse.ErrorHandler = x.rewrite, x.relay, x.handleError
	if x.isGRPC {
		x.reverse.Transport = x.grpc
		x.body.AllowIdle()
	}
	x.reverse.ServeHTTP(x.w, x.r.WithContext(ctx))
}

// abort ends the waits for the client. The transport ends those for the upstream.
func (x *exchange) abort() {
	defer x.aborting.Done()
	// The listeners' writers all take deadlines, even once they have been hijacked.
	control, now, timeout := http.NewResponseController(x.w), time.Now(), refusalTimeout
	if x.relaying.Load() {
		timeout = flushTimeout
	}
	_ = control.SetWriteDeadline(now.Add(timeout))
	if x.body != nil {
		_ = x.body.Close()
	}
	_ = control.SetReadDeadline(now.Add(flushTimeout))
}

// relay sees the upstream's reply before any of it goes to the client.
func (x *exchange) relay(reply *http.Response) error {
	if reply.StatusCode == http.StatusUnauthorized && x.token != "" {
		x.connection.Refused(reply.Request.Context(), x.tokenAccount, x.token)
	}
	x.rules.origins.removeHeaders(reply.Header)
	for name, values := range x.own {
		if x.w.Header()[name] = values; name != "Vary" && name != "Connection" {
			delete(reply.Header, name)
		}
	}
	if reply.Header["Content-Type"] == nil {
		x.w.Header()["Content-Type"] = nil // The server would guess, and could make a page of an upload.
	}
	x.body.Replying()
	x.relaying.Store(true)
	if err := reply.Request.Context().Err(); err != nil { // abort may have missed that
		x.relaying.Store(false)
		return err
	}

	switch {
	case reply.StatusCode == http.StatusSwitchingProtocols:
		delete(x.w.Header(), "Connection")
		x.chooseSocketProtocol(reply.Header)
	case reply.ContentLength == 0:
		// gRPC's reply of only a status must be one frame, so its headers cannot go ahead.
		x.reverse.FlushInterval = 0
	case x.isGRPC:
		reply.Body = &grpcStream{ReadCloser: reply.Body, x: x, reply: reply}
	}
	reply.Body = watchReply(reply.Body, x.stallTimeout(), func() { x.cancel(nil) })
	return nil
}

// handleError answers a request that got no reply from the upstream.
func (x *exchange) handleError(_ http.ResponseWriter, r *http.Request, err error) {
	maps.Copy(x.w.Header(), x.own)
	if r.Context().Err() != nil && r.ProtoMajor == 1 { // HTTP/2's connection has other requests.
		x.w.Header().Set("Connection", "close")
	}
	cause := x.failureCause(r.Context(), err)
	x.brokenOff(cause)
	x.refuse(cause)
}

// brokenOff reports, once, why a request that was let through has failed.
func (x *exchange) brokenOff(cause *apierr.Error) {
	// A client that has merely hung up is not worth a line.
	if !x.reported && (x.r.Context().Err() == nil || cause.Status < http.StatusInternalServerError) {
		x.reported = true
		_ = x.report(x.r.Context(), x.describe(), cause) // It returns cause.
	}
}

// failureCause returns why an exchange broke off with err.
func (x *exchange) failureCause(ctx context.Context, err error) *apierr.Error {
	if refusal, ok := errors.AsType[*apierr.Error](context.Cause(ctx)); ok {
		return refusal
	}
	if fault := x.body.Fault(); fault != nil {
		return fault
	}
	return x.upstreamFailure(err)
}

func (x *exchange) refuse(refusal *apierr.Error) {
	if x.isGRPC {
		x.w.Header().Set("Content-Type", grpcContentType)
		writeGRPCStatus(x.w.Header(), refusal)
		return
	}
	x.entrance.Fail(x.w, refusal)
}
