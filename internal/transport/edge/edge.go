// Package edge is what every HTTP entrance shares: the API, the console, the gateways
// and a service that embeds the frontend.
//
//   - [Edge] describes a request for package auth, authenticates it, and reports errors.
//   - [Body] reads a request's body within size limits and deadlines, and [Budget]
//     bounds the memory of all bodies together.
//   - [Admission] is the one check of the proxy, forward-auth, /v1/authorize and an
//     embedding service, and [Guard] applies it inside such a service.
//
// An embedding service links this package, so it must import no operation.
package edge

import (
	"context"
	"encoding/json"
	"errors"
	"log/slog"
	"net/http"
	"strconv"
	"time"

	"go.opentelemetry.io/otel/propagation"
	"golang.org/x/time/rate"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/base/origin"
	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
)

// MaxBody is the largest request body, in bytes.
const MaxBody = 1 << 20

// Edge learns who is calling and from where, and answers requests that fail.
// A process has one, which its transports share.
type Edge struct {
	Auth    *auth.Authority
	Proxies origin.Proxies

	budget *Budget
	log    *slog.Logger
	// outages keeps a database outage from logging once for every request.
	outages rate.Sometimes
}

// New returns an Edge that believes the forwarding headers of proxies, and holds
// bodies within budget.
func New(a *auth.Authority, proxies origin.Proxies, budget *Budget, log *slog.Logger) *Edge {
	return &Edge{Auth: a, Proxies: proxies, budget: budget, log: log, outages: rate.Sometimes{Interval: time.Second}}
}

// BaseURL returns the scheme and host by which r's sender reached the fleet.
func (e *Edge) BaseURL(r *http.Request) string {
	if _, secure := e.Proxies.Of(r); secure {
		return "https://" + r.Host
	}
	return "http://" + r.Host
}

// Traced returns r's context, continuing the trace that its headers name.
func Traced(r *http.Request) context.Context {
	return propagation.TraceContext{}.Extract(r.Context(), propagation.HeaderCarrier(r.Header))
}

// Explain returns what the caller of one of the fleet's own routes may see of err, and logs the rest.
func (e *Edge) Explain(w http.ResponseWriter, r *http.Request, err error) *apierr.Error {
	refusal := apierr.From(err)
	switch status := refusal.Status; {
	case status == http.StatusUnauthorized, status == http.StatusForbidden, status == http.StatusTooManyRequests, status >= http.StatusInternalServerError:
		return e.ExplainAbout(r.Context(), auth.About{Request: e.Describe(r, "", nil), ID: RequestID(w, r), HidePath: true}, err)
	}
	return refusal
}

// ExplainAbout is Explain for a request to a guarded service, whose every refusal is worth a
// line. It does not log that the database is out of reach, since the node has already done so.
func (e *Edge) ExplainAbout(ctx context.Context, about auth.About, err error) *apierr.Error {
	refusal := apierr.From(err)
	if refusal.Status < http.StatusInternalServerError {
		e.Auth.LogRefusal(ctx, about, refusal)
	} else if ctx.Err() == nil && !errors.Is(err, catalog.ErrCutOff) {
		e.outages.Do(func() {
			entry := about.Entry(nil)
			entry.Code = refusal.Code
			e.log.LogAttrs(ctx, slog.LevelError, "cannot answer", append(entry.Attrs(), slog.Any("error", refusal.Cause))...)
		})
	}
	return refusal
}

// LogError logs an error with r's route. It drops all but one line a second.
func (e *Edge) LogError(r *http.Request, message string, attrs ...slog.Attr) {
	e.outages.Do(func() {
		e.log.With("route", r.Pattern).LogAttrs(r.Context(), slog.LevelError, message, attrs...)
	})
}

// Fail answers with err as {"error": code, "message": text}.
func (e *Edge) Fail(w http.ResponseWriter, r *http.Request, err error) {
	refusal := e.Explain(w, r, err)
	switch {
	case refusal.RetryAfter > 0:
		w.Header().Set("Retry-After", strconv.Itoa(refusal.RetryAfter))
	case refusal.Code == apierr.CodeInvalidToken:
		w.Header().Set("WWW-Authenticate", `Bearer realm="lockstep", error="invalid_token"`)
	case refusal.Status == http.StatusUnauthorized:
		w.Header()["Www-Authenticate"] = []string{`Basic realm="lockstep"`, `Bearer realm="lockstep"`}
	case refusal.Status == http.StatusServiceUnavailable:
		w.Header().Set("Retry-After", "1")
	}
	WriteJSON(w, refusal.Status, refusal)
}

// WriteJSON answers with v. Answers may hold secrets, so none may be cached.
func WriteJSON[T any](w http.ResponseWriter, status int, v T) {
	w.Header().Set("Cache-Control", "no-store")
	if status == http.StatusNoContent {
		w.WriteHeader(status)
		return
	}
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(v) // The caller has gone.
}
