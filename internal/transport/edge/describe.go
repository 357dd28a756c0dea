package edge

import (
	"net/http"
	"net/netip"

	"github.com/lockstep-cache/lockstep/internal/base/origin"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
)

// describe returns what r's connection and headers show. proxied says that r is known
// to have come through a proxy.
func (e *Edge) describe(r *http.Request, proxied bool) auth.Request {
	d := auth.Request{HTTP: r}
	d.SourceIP, d.Secure = e.Proxies.Of(r)
	d.Sender = d.SourceIP
	if !d.SourceIP.IsValid() {
		d.SourceDoubt = "neither the connection nor a proxy in trusted_proxies gave one that can be read"
	} else if proxied || origin.Forwarded(r) {
		d.SourceDoubt = e.Proxies.Doubt(r)
	}
	return d
}

// Describe returns r, a request for the fleet itself whose body has been read.
func (e *Edge) Describe(r *http.Request, service string, body []byte) auth.Request {
	d := e.describe(r, false)
	d.Service, d.Region, d.AllowPassword = service, auth.GlobalRegion, true
	if len(body) > 0 {
		d.PayloadSHA256 = hash(body)
	}
	return d
}

// Host returns the host to which r's client sent it. Routes and signatures both see that one.
func (a *Admission) Host(r *http.Request) string {
	if a.ExternalHost != "" {
		return a.ExternalHost
	}
	if hosts := r.Header["X-Forwarded-Host"]; a.TrustForwardedHost && len(hosts) > 0 && a.Edge.Proxies.Contains(origin.Peer(r)) {
		return origin.Last(hosts)
	}
	return r.Host
}

// Describe returns r, which was sent to host and which this process received itself.
func (a *Admission) Describe(r *http.Request, host string) auth.Request {
	return a.describe(r, host, false)
}

func (a *Admission) describe(r *http.Request, host string, proxied bool) auth.Request {
	if host != r.Host {
		external := *r
		external.Host, r = host, &external
	}
	d := a.Edge.describe(r, proxied)
	d.Service, d.Region, d.AllowUnsignedPayload = a.Service, a.Region, a.AllowUnsignedPayload
	return d
}

// DescribeForwarded is Describe for a request that a proxy asks about. Proxies send
// neither the body nor its length, so a length of zero shows nothing.
func (a *Admission) DescribeForwarded(r *http.Request, host string) auth.Request {
	d := a.describe(r, host, true)
	if declaresBody(r.Header) || takesBody(r.Method) {
		a.doubtBody(&d, "forward-auth never sees it; use the reverse proxy, or set allow_unsigned_payload")
	}
	return d
}

// DescribeReported is Describe for a request that a service asks about in asking. The
// source and the body's hash are zero if the service left them out.
func (a *Admission) DescribeReported(r, asking *http.Request, source netip.Addr, bodySHA256 string) auth.Request {
	d := a.describe(r, r.Host, false)
	d.Sender, _ = a.Edge.Proxies.Of(asking)
	d.SourceIP, d.SourceDoubt, d.Secure, d.PayloadSHA256 = source, "", r.URL.Scheme == "https", bodySHA256
	if !source.IsValid() {
		d.SourceDoubt = "the service sent no source_ip"
	}
	switch {
	case bodySHA256 != "":
	case declaresBody(r.Header) || takesBody(r.Method) && r.Header["Content-Length"] == nil:
		a.doubtBody(&d, "the service sent neither body_sha256 nor allow_unsigned_payload")
	default: // Where there is no body, a signature that leaves it out hides nothing.
		d.AllowUnsignedPayload = true
	}
	return d
}

// doubtBody notes that d may have a body which cannot be checked. Where unchecked
// bodies are allowed, the hash that the client declares has to do.
func (a *Admission) doubtBody(d *auth.Request, why string) {
	if a.AllowUnsignedPayload {
		d.PayloadSHA256 = declaredHash(d.HTTP.Header)
	} else {
		d.BodyDoubt = why
	}
}

func declaresBody(h http.Header) bool {
	length := h["Content-Length"]
	return h["Transfer-Encoding"] != nil || len(length) > 1 || len(length) == 1 && length[0] != "0"
}

// takesBody reports whether HTTP gives a meaning to the body of a request with the method.
func takesBody(method string) bool {
	return method != http.MethodGet && method != http.MethodHead && method != http.MethodDelete && method != http.MethodOptions
}
