package route

import (
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
)

// ErrNoRoute means that the request is well formed and matches nothing.
var ErrNoRoute = errors.New("no route matches the request")

// Request is a request, with what its entrance knows of it.
type Request struct {
	HTTP *http.Request
	// Host is where the client sent the request. A balancer may have put another in HTTP.
	Host string
	// HostHidden means that the service is not told the host, and so serves all hosts alike.
	HostHidden bool
	// BodyMethods are the method overrides that have been found in the body.
	BodyMethods []string
}

// Match is the routes that a request must satisfy: one for each way in which a
// service might read it. It is shared, and must not be changed.
type Match []*Route

// Public reports whether the request needs no credential.
func (m Match) Public() bool {
	return !slices.ContainsFunc(m, func(r *Route) bool { return !r.Public })
}

func (m Match) with(r *Route) Match {
	switch {
	case m == nil:
		return r.alone
	case slices.Contains(m, r):
		return m
	}
	return append(slices.Clip(m), r)
}

// Find returns the routes for r.
//
// Any error but ErrNoRoute means that the table cannot tell how a service would read
// the request. Where a ServeMux would redirect, as from /tree to /tree/, there is no route.
func (t *Table) Find(r Request) (Match, error) {
	methods, err := checkRequest(r.HTTP)
	if err != nil {
		return nil, err
	}
	if t.byHost && (!hostPattern.MatchString(r.Host) || !hostPattern.MatchString(r.HTTP.Host)) {
		return nil, errors.New("the routes depend on the host, and the request's host is missing or is not a name with an optional port")
	}
	found, err := t.findAs(nil, r, r.HTTP.Method)
	if err != nil || len(t.withMethod) == 0 {
		return found, err
	}
	inQuery, err := queryMethods(r.HTTP.URL.RawQuery)
	if err != nil {
		return nil, err
	}
	methods = slices.Concat(methods, inQuery, r.BodyMethods)
	if len(methods) > maxOverrides {
		return nil, fmt.Errorf("the request has more than %d method overrides", maxOverrides)
	}
	for _, method := range methods {
		if method = strings.ToUpper(method); !validMethod(method) {
			return nil, errOverride
		}
		if found, err = t.findAs(found, r, method); err != nil {
			return nil, err
		}
	}
	return found, nil
}

// findAs adds the routes for r under one method to found. If a balancer has rewritten
// the host, a route that names either host wins over one that names none, and if each
// host has its own, both apply.
func (t *Table) findAs(found Match, r Request, method string) (Match, error) {
	if !t.byHost {
		return t.withRivals(found, r, method, "", t.exact(r, method, ""))
	}
	outer, inner := canonicalHost(r.Host), canonicalHost(r.HTTP.Host)
	best, innerBest := t.exact(r, method, outer), t.exact(r, method, inner)
	if inner != outer && innerBest != nil && innerBest.host != "" {
		found, _ = t.withRivals(found, r, method, inner, innerBest)
		if best == nil || best.host == "" {
			best = innerBest
		}
	}
	if withoutPort(r.Host) != outer {
		// Some services take "Shop.test." for another host than "shop.test".
		if general := t.exact(r, method, ""); general != nil {
			found, _ = t.withRivals(found, r, method, "", general)
		}
	}
	return t.withRivals(found, r, method, outer, best)
}

// exact returns the route that a ServeMux would choose, or nil.
func (t *Table) exact(r Request, method, host string) *Route {
	asked := r.HTTP
	if t.byHost || method != asked.Method {
		asked = &http.Request{Method: method, URL: asked.URL, Host: host}
	}
	handler, _ := t.mux.Handler(asked)
	found, _ := handler.(*Route)
	return found
}

// withRivals adds best to found, and every route that a service might run in its place
// because the service ignores letter case, a final slash or the method, or is not told the host.
// Services fold in different ways, so the most specific rival alone would not do.
func (t *Table) withRivals(found Match, r Request, method, host string, best *Route) (Match, error) {
	if best == nil {
		return nil, ErrNoRoute
	}
	found = found.with(best)
	var path string // folded once a route needs it
	// Many handlers answer every method as they answer GET. A catch-all that lets any
	// caller in was not written to open those.
	catchAll := best.method == "" && (best.Public || best.Authenticated)
	for _, other := range t.guarded {
		takesMethod := other.matchesMethod(method) || catchAll && other.method == http.MethodGet
		if other == best || !takesMethod {
			continue
		}
		if path == "" {
			path = foldPath(r.HTTP.URL.Path)
		}
		if !other.matchesPath(path) {
			continue
		}
		switch {
		case other.host != "" && other.host == host && best.host == "":
			found = found.with(other)
		case (other.host == best.host || r.HostHidden) && !best.narrows(&other.pattern):
			found = found.with(other)
		}
	}
	return found, nil
}
