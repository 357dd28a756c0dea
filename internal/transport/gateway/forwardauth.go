package gateway

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/decision/route"
)

// ForwardAuthPrefix starts every forward-auth path. The proxy's name and the
// gateway's follow it.
const ForwardAuthPrefix = "/v1/forward-auth/"

// A convention is the headers in which a proxy describes the original request.
// Each endpoint reads one and never falls back on another, whose headers the
// client could have set.
type convention struct{ method, host, uri string }

var (
	xOriginal  = convention{"X-Original-Method", "X-Original-Host", "X-Original-Uri"}
	xForwarded = convention{"X-Forwarded-Method", "X-Forwarded-Host", "X-Forwarded-Uri"}
)

// ServeHTTP answers proxies' questions. It answers only 200, 401, 403 and 503: proxies
// garble the other statuses.
//
// It must see paths as they were sent, and so cannot sit behind a ServeMux.
func (d *Directory) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	proxy, rest, _ := strings.Cut(strings.TrimPrefix(r.RequestURI, ForwardAuthPrefix), "/")
	end := strings.IndexAny(rest, "/?")
	if end < 0 {
		end = len(rest)
	}
	g, err := d.find(r.Context(), rest[:end])
	if err != nil {
		d.edge.Fail(w, r, err)
		return
	}
	var id identity
	used, err := g.current(r.Context())
	if err == nil {
		err = g.underRules(r.Context(), used, func(rules *rules) (err error) {
			id, err = g.answer(rules, r, proxy, rest[end:])
			return err
		})
	}
	if err != nil {
		g.latestOrigins().allow(w.Header(), r)
		g.entrance.Fail(w, r, err)
		return
	}
	id.write(w.Header())
}

// answer decides on the request that r describes. The tail is what follows the
// gateway's name in r's URL.
func (g *Gateway) answer(rules *rules, r *http.Request, proxy, tail string) (identity, error) {
	method, host, target, err := originalRequest(r, proxy, tail)
	if err != nil {
		return identity{}, err
	}
	original := &http.Request{Method: method, Host: host, URL: target, Header: r.Header, RemoteAddr: r.RemoteAddr}
	// Here X-Forwarded-Host is either the host already, or the client's own value.
	host = cmp.Or(g.cfg.ExternalHost, host)
	if err := checkRelayed(r.Header); err != nil {
		return identity{}, g.ambiguous(err, http.StatusForbidden)
	}
	routed := route.Request{HTTP: original, Host: host}
	found, err := g.find(rules, routed, http.StatusForbidden)
	if rules.origins.isPreflight(original) && rules.origins.has(original) && (err == nil || errors.Is(err, errNoRoute)) {
		return anonymous, nil // A proxy relays only refusals, so the service must answer.
	}
	if err != nil || found.Public() {
		return anonymous, err
	}
	c, err := g.edge.Auth.Authenticate(r.Context(), rules.admission.DescribeForwarded(original, host))
	if err != nil {
		return identity{}, err
	}
	return g.permit(r.Context(), rules, found, c, routed)
}

// checkRelayed refuses the headers that the reverse proxy would remove, in case the
// asking proxy is about to relay them.
func checkRelayed(h http.Header) error {
	for name := range h {
		if route.HasStrayPunctuation(name) && isOurs(name) {
			return fmt.Errorf("a service could take the header %.64s for one that only its proxy may set", name)
		}
	}
	if h["Upgrade"] != nil && !isWebSocket(h) {
		return errors.New("the only upgrade that is allowed is to a WebSocket; after another, requests could pass unseen")
	}
	return nil
}

func originalRequest(r *http.Request, proxy, tail string) (method, host string, target *url.URL, err error) {
	method, host, uri := r.Method, r.Host, tail
	switch proxy {
	case "nginx":
		method, host, uri, err = xOriginal.read(r.Header)
	case "traefik", "caddy":
		method, host, uri, err = xForwarded.read(r.Header)
	case "envoy": // it keeps the method and the host, and appends the URI to ours
	default:
		err = apierr.Denied("the proxy must be nginx, traefik, caddy or envoy, not %.64q", proxy)
	}
	if err != nil {
		return "", "", nil, err
	}
	if target, err = url.ParseRequestURI(uri); err != nil || uri[0] != '/' {
		return "", "", nil, apierr.Denied("the original request's URI is not a path")
	}
	return method, host, target, nil
}

func (c convention) read(h http.Header) (method, host, uri string, err error) {
	methods, hosts, uris := h[c.method], h[c.host], h[c.uri]
	if len(methods) != 1 || len(uris) != 1 || len(hosts) > 1 {
		return "", "", "", apierr.Denied("the proxy must send %s, %s and %s, once each", c.method, c.host, c.uri)
	}
	if len(hosts) == 1 {
		host = hosts[0]
	}
	return methods[0], host, uris[0], nil
}
