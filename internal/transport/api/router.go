// Package api is the JSON transport: it authenticates a request, decodes it,
// calls one operation and encodes the result. It decides nothing itself.
package api

import (
	"context"
	"net/http"
	"slices"
	"strings"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
	"github.com/lockstep-cache/lockstep/internal/transport/edge"
)

// Route is a pattern and what answers it.
type Route struct {
	Pattern string
	Handler http.Handler
	// Subtree, if set, also hands the handler every path under it exactly as it
	// came. The mux would answer one that holds "//" or ".." with a redirect.
	Subtree string
}

// Router serves a replica's main listener.
type Router struct {
	edge     *edge.Edge
	mux      *http.ServeMux
	patterns []string
	subtrees []Route
}

// NewRouter returns a Router of those routes.
func NewRouter(e *edge.Edge, routes []Route) *Router {
	rt := &Router{edge: e, mux: http.NewServeMux()}
	rt.mux.HandleFunc("/", rt.noRoute)
	for _, route := range routes {
		rt.mux.Handle(route.Pattern, route.Handler)
		rt.patterns = append(rt.patterns, route.Pattern)
		if route.Subtree != "" {
			rt.subtrees = append(rt.subtrees, route)
		}
	}
	return rt
}

// Patterns lists the routes.
func (rt *Router) Patterns() []string { return slices.Clone(rt.patterns) }

func (rt *Router) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	body := rt.edge.Receive(w, r)
	defer body.Release()
	r = body.Attach(r)
	for _, route := range rt.subtrees {
		if strings.HasPrefix(r.URL.Path, route.Subtree) {
			route.Handler.ServeHTTP(w, r)
			return
		}
	}
	rt.mux.ServeHTTP(w, r)
}

func (rt *Router) noRoute(w http.ResponseWriter, r *http.Request) {
	err := apierr.New(http.StatusNotFound, "NotFound", "there is no such route")
	probe := *r
	for _, probe.Method = range []string{http.MethodGet, http.MethodPost, http.MethodPut, http.MethodDelete} {
		if _, pattern := rt.mux.Handler(&probe); pattern != "/" {
			w.Header().Add("Allow", probe.Method)
			err = apierr.New(http.StatusMethodNotAllowed, "MethodNotAllowed", "this route does not take that method")
		}
	}
	rt.edge.Fail(w, r, err)
}

// Operation is what a route does. It authorizes its caller itself, so that
// every transport shares the check.
type Operation[In, Out any] func(context.Context, *auth.Caller, In) (Out, error)

// JSON routes pattern to op and answers status when it succeeds. In is a struct
// filled from the JSON body, and from the URL for fields tagged `path` or `query`.
func JSON[In, Out any](e *edge.Edge, pattern string, status int, op Operation[In, Out]) Route {
	return Raw(pattern, Reply(e, status, func(w http.ResponseWriter, r *http.Request) (out Out, err error) {
		caller, body, err := e.Authenticate(r, "")
		if err != nil {
			return out, err
		}
		var in In
		if err := decode(r, body, &in); err != nil {
			return out, err
		}
		return op(edge.Traced(r), caller, in)
	}))
}

// Raw routes pattern to a handler that does its own authenticating, or needs none.
func Raw(pattern string, h http.HandlerFunc) Route { return Route{Pattern: pattern, Handler: h} }

// Reply answers with status and what answer returns, or with its error.
func Reply[Out any](e *edge.Edge, status int, answer func(http.ResponseWriter, *http.Request) (Out, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if out, err := answer(w, r); err != nil {
			e.Fail(w, r, err)
		} else {
			edge.WriteJSON(w, status, out)
		}
	}
}
