package services

import (
	"bufio"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/lockstep-cache/lockstep/internal/testkit/must"
)

// forged is the value of every header that a client has no right to set.
const forged = "203.0.113.66"

// A request is written to the wire as it is, since a client library would mend it.
type request struct {
	method, path, query, host string
	// authority, if set, puts the target in absolute form.
	authority string
	headers   []string
	body      string
	chunked   bool
}

func (r request) String() string {
	target := r.path + r.query
	if r.authority != "" {
		target = "http://" + r.authority + target
	}
	framing, body := fmt.Sprint("Content-Length: ", len(r.body)), r.body
	if r.chunked {
		framing, body = "Transfer-Encoding: chunked", fmt.Sprintf("%x\r\n%s\r\n0\r\n\r\n", len(body), body)
	}
	return strings.Join(slices.Concat([]string{r.method + " " + target + " HTTP/1.1", "Host: " + r.host, framing}, r.headers, []string{"", body}), "\r\n")
}

// send returns the reply's status, or 0 if the connection ends without one.
func (r request) send(t *testing.T, url string) int {
	stranger := net.Dialer{LocalAddr: &net.TCPAddr{IP: net.IPv4(127, 0, 0, 2)}} // 127.0.0.1 is the trusted proxy
	conn, err := stranger.Dial("tcp", strings.TrimPrefix(url, "http://"))
	must.OK(t, err)
	defer conn.Close()
	must.OK(t, conn.SetDeadline(time.Now().Add(time.Minute)))
	_, _ = io.WriteString(conn, r.String()) // A refusal may come before the body has gone.
	reply, err := http.ReadResponse(bufio.NewReader(conn), nil)
	if err != nil {
		return 0
	}
	defer reply.Body.Close()
	_ = conn.Close() // The body may never come, as after HEAD.
	return reply.StatusCode
}

// A disguiser respells requests in ways that some service reads as the original.
type disguiser struct {
	*rand.Rand
	// forms is false for an entrance that never sees a body.
	forms bool
}

func (d disguiser) pick(choices ...string) string { return choices[d.IntN(len(choices))] }

func (d disguiser) disguise(r request) request {
	for range 1 + d.IntN(3) {
		switch d.IntN(8) {
		case 0, 1, 2, 3:
			r.path = d.path(r.path)
		case 4:
			d.host(&r)
		case 5:
			r.headers = append(r.headers, d.header(r.path))
		default:
			d.method(&r)
		}
	}
	return r
}

func (d disguiser) path(path string) string {
	i := 1 + d.IntN(len(path)-1)
	switch d.IntN(8) {
	case 0:
		return path[:i] + strings.ToUpper(path[i:])
	case 1:
		return strings.TrimSuffix(path+"/", "//")
	case 2:
		return fmt.Sprintf(d.pick("%s%%%02x%s", "%s%%%02X%s", "%s%%25%02x%s"), path[:i], path[i], path[i+1:])
	case 3:
		return d.pick("/", "/.", "/x/..", "/x/%2e%2E", "/x/..;", "/x/..%3B", "/;x", "/admin/login/../..", `/x\..`, "/x%2F..", "/%2e") + path
	case 4:
		i = strings.LastIndexByte(path, '/')
		return path[:i] + d.pick("/", "/.", ";x", "%3Bx", "%20", `\`, "%09") + path[i:]
	case 5:
		return path + d.pick("%3B", "%3Bx", "%3F", "%23", "%2F", "%00") + d.pick(`"`, "|", "^", "{", "\u00e9", "")
	default:
		return path + d.pick(";", ";x=1", "#", "#/x", ".", "/.", "/x/..", "%20", "%0a", "+", "\u00a0", "//")
	}
}

func (d disguiser) host(r *request) {
	other := d.pick("x", "www.test", "admin.test", "ADMIN.test", "admin.test.", "admin.test:80", "admin.test:x", "admin.test:80:80",
		"www.test,admin.test", "admin.test,www.test", "www.test@admin.test", "admin%2etest", "")
	switch d.IntN(4) {
	case 0:
		r.authority = other
	case 1:
		r.authority, r.host = r.host, other
	default:
		r.host = other
	}
}

func (d disguiser) header(path string) string {
	separator := d.pick("-", "-", "_", ".")
	respell := func(names ...string) string { return strings.ReplaceAll(d.pick(names...), "-", separator) }
	return d.pick(
		respell("Lockstep-Principal", "X-Real-IP", "X-Forwarded-For")+": "+forged,
		respell("X-Forwarded-Host", "X-Original-Host")+": "+d.pick("admin.test", "www.test"),
		respell("X-Forwarded-Uri", "X-Original-URI", "X-Original-URL", "X-Rewrite-URL")+": "+d.pick("/", path),
		respell("X-Forwarded-Method", "X-Original-Method")+": PUT",
		"Forwarded: host=admin.test",
		"Connection: "+d.pick("", "upgrade, ", "keep-alive,")+d.pick("Lockstep-Principal", "lockstep-principal", "Content-Type", "X-HTTP-Method-Override"),
	)
}

// method turns r into a POST that names r's method.
func (d disguiser) method(r *request) {
	if r.method == http.MethodPost {
		return
	}
	method := d.pick(r.method, strings.ToLower(r.method))
	field := d.pick("", "a=1&", "a=1;") + d.pick("_method", "_method", "%5Fmethod", "[_method]", "_method]") + "=" + method
	r.method = http.MethodPost
	ways := 2
	if d.forms {
		ways = 5
	}
	padding := strings.Repeat("x", d.IntN(2)*(16000+d.IntN(50000)))
	switch d.IntN(ways) {
	case 0:
		r.query = "?" + field
	case 1:
		r.headers = append(r.headers, strings.ReplaceAll("X-HTTP-Method-Override", "-", d.pick("-", "_", "."))+": "+method)
	case 2, 3:
		r.body = "b=" + padding + "&" + field
		if kind := d.pick("", "application/x-www-form-urlencoded", "Application/X-WWW-Form-Urlencoded; charset=utf-8", "multipart/form-data"); kind != "" {
			r.headers = append(r.headers, "Content-Type: "+kind)
		} else if d.IntN(2) == 0 {
			r.headers = append(r.headers, "Content-Type: text/plain", "Connection: Content-Type")
		}
	default:
		const part = "--b\r\nContent-Disposition: form-data; name="
		r.headers = append(r.headers, "Content-Type: multipart/"+d.pick("form-data", "mixed")+"; boundary="+d.pick("b", `"b"`, "c; xboundary=b"))
		r.body = part + "b\r\n\r\n" + padding + "\r\n" + part + d.pick("_method", `"_method"`, `"\_method"`, `"[_method]"`) + "\r\n\r\n" + method + "\r\n--b--\r\n"
	}
	r.chunked = r.body != "" && d.IntN(3) == 0
}
