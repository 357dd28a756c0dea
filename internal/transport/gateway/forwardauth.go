package gateway

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
	"github.com/lockstep-cache/lockstep/internal/decision/route"
	"github.com/lockstep-cache/lockstep/internal/decision/ruleset"
	"github.com/lockstep-cache/lockstep/internal/transport/edge"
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
	ctx := r.Context()
	method, host, target, err := originalRequest(r, proxy, rest[end:])
	original := &http.Request{Method: method, Host: host, URL: target, Header: r.Header, RemoteAddr: r.RemoteAddr}
	if err != nil {
		original = r
	}
	// Here X-Forwarded-Host is either the host already, or the client's own value.
	host = cmp.Or(g.cfg.ExternalHost, host)

	var out ruling
	if err == nil {
		err = g.answer(ctx, route.Request{HTTP: original, Host: host}, &out)
	}
	about := func() auth.About { return g.about(original, host, edge.RequestID(w, r), out.route(), out.caller) }
	if err != nil {
		g.latestOrigins().allow(w.Header(), r)
		g.entrance.Fail(w, g.refused(ctx, about(), err))
		return
	}
	g.allowed(ctx, out.route(), about)
	out.id.write(w.Header(), true)
}

// answer decides on a request that a proxy has described.
func (g *Gateway) answer(ctx context.Context, r route.Request, out *ruling) error {
	if err := checkRelayed(r.HTTP.Header); err != nil {
		return ambiguous(err, http.StatusForbidden)
	}
	likely, err := g.likely(ctx)
	if err != nil {
		return err
	}
	return g.underRules(ctx, likely, func(rules *rules) error {
		if rules.origins.isPreflight(r.HTTP) && rules.origins.has(r.HTTP) {
			found, err := rules.find(r, http.StatusForbidden)
			if err == nil || errors.Is(err, errNoRoute) {
				*out, err = ruling{routes: found, id: rules.anonymous()}, nil // A proxy relays only refusals, so the service must answer.
			}
			return err
		}
		return rules.judge(ctx, r, http.StatusForbidden, out, func() (*auth.Caller, error) {
			return g.edge.Auth.Authenticate(ctx, rules.admission.DescribeForwarded(r.HTTP, r.Host))
		})
	})
}

// checkRelayed refuses the headers that the reverse proxy would remove, in case the
// asking proxy is about to relay them.
func checkRelayed(h http.Header) error {
	for name := range h {
		// A proxy replaces only the claims that its own settings name.
		if route.HasStrayPunctuation(name) && isOurs(name) || strings.HasPrefix(name, ruleset.ClaimPrefix) {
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
