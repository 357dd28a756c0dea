package gateway

import (
	"maps"
	"net/http"
	"net/http/httputil"
	"slices"
	"strings"
)

// rewrite runs after the hop-by-hop headers have gone, so that a client cannot
// have one of ours removed by naming it in Connection.
func (x *exchange) rewrite(pr *httputil.ProxyRequest) {
	out := pr.Out
	out.URL.RawQuery, out.Trailer = pr.In.URL.RawQuery, nil
	pr.SetURL(x.upstream)
	if x.cfg.PreserveHost {
		out.Host = pr.In.Host
	}
	if x.body != nil {
		// Not ReverseProxy's wrapping of it, whose Close leaves HTTP/2 waiting for a silent client.
		out.Body, out.ContentLength = x.body.Stream()
	}
	maps.DeleteFunc(out.Header, func(name string, _ []string) bool { return isOurs(name) })
	if !isWebSocket(out.Header) {
		// After an upgrade to h2c, further requests would pass unseen.
		delete(out.Header, "Upgrade")
		delete(out.Header, "Connection")
	}

	x.id.write(out.Header)
	client, secure := x.edge.Proxies.Of(pr.In)
	values := []string{x.admission.Host(pr.In), "http", ""} // one allocation for the three
	if secure {
		values[1] = "https"
	}
	out.Header["X-Forwarded-Host"], out.Header["X-Forwarded-Proto"] = values[0:1:1], values[1:2:2]
	if client.IsValid() {
		values[2] = client.String()
		out.Header["X-Forwarded-For"] = values[2:]
	}

	if !x.cfg.PassCredential {
		removeCredential(out)
	}
	if x.token != "" {
		out.Header.Set("Authorization", "Bearer "+x.token)
	}
}

// isOurs reports whether only the gateway may send a header. CGI-style servers
// read an underscore or a dot as a hyphen.
func isOurs(name string) bool {
	const realIP = "x-real-ip"
	return startsLike(name, "lockstep-") || startsLike(name, "x-forwarded-") || len(name) == len(realIP) && startsLike(name, realIP)
}

func startsLike(name, prefix string) bool {
	if len(name) < len(prefix) {
		return false
	}
	for i := range len(prefix) {
		if c := name[i]; c|0x20 != prefix[i] && (prefix[i] != '-' || c != '_' && c != '.') {
			return false
		}
	}
	return true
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
