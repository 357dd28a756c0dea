package gateway

import (
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/transport/edge"
)

// origins are those whose pages may call a gateway. With none, CORS is the service's affair.
//
// Cookies are never allowed: a page sends its token itself.
type origins []string

// latestOrigins are those whose pages may read a refusal, even one for want of rules.
func (g *common) latestOrigins() origins {
	if r := g.latest.Load(); r != nil {
		return r.origins
	}
	return nil
}

func (o origins) has(r *http.Request) bool {
	origin := r.Header["Origin"]
	return len(origin) == 1 && (slices.Contains(o, origin[0]) || slices.Contains(o, "*"))
}

func (o origins) isPreflight(r *http.Request) bool {
	return len(o) > 0 && r.Method == http.MethodOptions && r.Header["Access-Control-Request-Method"] != nil
}

// allow lets r's page read the reply whose headers are h, if it is one of ours.
func (o origins) allow(h http.Header, r *http.Request) {
	if len(o) == 0 {
		return
	}
	h.Add("Vary", "Origin")
	if o.has(r) {
		h.Set("Access-Control-Allow-Origin", r.Header.Get("Origin"))
		h.Set("Access-Control-Expose-Headers", "*")
	}
}

// answer prepares the reply to r, and reports whether r was a preflight and has been
// answered. It allows every method and header, since the request itself is still
// decided, and a page can read that refusal but not a preflight's.
func (o origins) answer(w http.ResponseWriter, r *http.Request) bool {
	h := w.Header()
	o.allow(h, r)
	if !o.isPreflight(r) {
		return false
	}
	if !o.has(r) {
		edge.WriteJSON(w, http.StatusForbidden, apierr.Denied("the origin %.256q is not in the gateway's cors_origins", r.Header.Get("Origin")))
		return true
	}
	h["Access-Control-Allow-Methods"] = r.Header["Access-Control-Request-Method"]
	h["Access-Control-Allow-Headers"] = r.Header["Access-Control-Request-Headers"]
	h.Set("Access-Control-Max-Age", "600")
	w.WriteHeader(http.StatusNoContent)
	return true
}

// removeHeaders removes the service's own CORS headers from its reply.
func (o origins) removeHeaders(h http.Header) {
	if len(o) > 0 {
		maps.DeleteFunc(h, func(name string, _ []string) bool { return strings.HasPrefix(name, "Access-Control-") })
	}
}
