package gateway

import (
	"maps"
	"net/http"
	"net/http/httputil"
	"slices"
	"strings"

	"github.com/lockstep-cache/lockstep/internal/base/origin"
	"github.com/lockstep-cache/lockstep/internal/decision/route"
	"github.com/lockstep-cache/lockstep/internal/transport/edge"
)

// rewrite runs after the hop-by-hop headers have gone, so that a client cannot
// have one of ours removed by naming it in Connection.
func (x *exchange) rewrite(pr *httputil.ProxyRequest) {
	out := pr.Out
	out.URL.RawQuery, out.Trailer = pr.In.URL.RawQuery, nil
	pr.SetURL(x.upstream)
	if pr.In.URL.RawPath != "" {
		// The transport writes an opaque path as it is, and might respell any other.
		out.URL.Opaque = strings.TrimSuffix(x.upstream.EscapedPath(), "/") + route.SentPath(pr.In.URL)
	}
	if x.cfg.PreserveHost {
		out.Host = pr.In.Host
		if x.cfg.TrustForwardedHost {
			out.Host = x.entrance.Host(pr.In)
		}
	}
	if x.body != nil {
		// Not ReverseProxy's wrapping of it, whose Close leaves HTTP/2 waiting for a silent client.
		out.Body, out.ContentLength = x.body.Stream()
		if x.scanners != nil {
			out.Body = x.checkedStream(out.Body)
		}
	}
	maps.DeleteFunc(out.Header, func(name string, _ []string) bool { return isOurs(name) })
	if !isWebSocket(out.Header) {
		// After an upgrade to h2c, further requests would pass unseen.
		delete(out.Header, "Upgrade")
		delete(out.Header, "Connection")
	}

	x.id.write(out.Header, false)
	client, secure := x.edge.Proxies.Of(pr.In)
	values := []string{x.entrance.Host(pr.In), "http", x.requestID, ""} // one allocation for the four
	if secure {
		values[1] = "https"
	}
	out.Header["X-Forwarded-Host"], out.Header["X-Forwarded-Proto"] = values[0:1:1], values[1:2:2]
	out.Header[edge.HeaderRequestID] = values[2:3:3]
	if client.IsValid() {
		values[3] = client.String()
		out.Header["X-Forwarded-For"] = values[3:]
	}

	if !x.cfg.PassCredential {
		removeCredential(out)
	}
	if x.token != "" {
		out.Header.Set("Authorization", "Bearer "+x.token)
	}
}

// dropHopByHop removes the headers that Connection names, which never reach the service,
// before anything is decided by them. Otherwise a client could have a signed header or a
// Content-Type checked and then lost. The signs of a proxy stay, or a client could have
// the proxy's address taken for its own.
func dropHopByHop(h http.Header) {
	for _, names := range h["Connection"] {
		for name := range strings.SplitSeq(names, ",") {
			name = http.CanonicalHeaderKey(strings.TrimSpace(name))
			if name != "Connection" && name != "Upgrade" && name != "Te" && !origin.IsForwarding(name) {
				delete(h, name)
			}
		}
	}
}

// isOurs reports whether only a proxy may send a header, however its name is spelt.
func isOurs(name string) bool {
	startsLike := func(prefix string) bool { return route.HeaderIs(name[:min(len(name), len(prefix))], prefix) }
	return startsLike("lockstep-") || startsLike("x-forwarded-") || route.HeaderIs(name, edge.HeaderRequestID) ||
		slices.ContainsFunc(origin.AddressHeaders[:], func(want string) bool { return route.HeaderIs(name, want) })
}

var presignParameters = []string{
	"X-Amz-Algorithm", "X-Amz-Credential", "X-Amz-Date", "X-Amz-Expires", "X-Amz-Security-Token", "X-Amz-Signature", "X-Amz-SignedHeaders",
}

func removeCredential(r *http.Request) {
	delete(r.Header, "Authorization")
	delete(r.Header, "X-Amz-Security-Token")
	if strings.Contains(r.URL.RawQuery, "X-Amz-") {
		r.URL.RawQuery = strings.Join(slices.DeleteFunc(strings.Split(r.URL.RawQuery, "&"), func(pair string) bool {
			key, _, _ := strings.Cut(pair, "=")
			return slices.Contains(presignParameters, key)
		}), "&")
	}
}
