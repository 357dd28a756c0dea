package gateway_test

import (
	"bufio"
	"compress/gzip"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/lockstep-cache/lockstep/internal/testkit/gatewaytest"
	"github.com/lockstep-cache/lockstep/internal/testkit/jwttest"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/program"
	"github.com/lockstep-cache/lockstep/internal/testkit/webtest"
)

// laxRoutes have a public catch-all, which takes whatever escapes the others.
const laxRoutes = `route = [
	{match = "/", public = true},
	{match = "/admin/", authenticated = true},
	{match = "/report", authenticated = true},
	{match = "GET /summary", authenticated = true},
	{match = "DELETE /notes/{id}", all_permissions = ["delete"]},
	{match = "/files/{path...}", action = "orders:Get", resource = "arn:aws:orders:::file/{path}"},
	{match = "admin.test/console", authenticated = true},
]
`

// rawTarget puts text on the request line as it is.
func rawTarget(text string) option { return func(r *http.Request) { r.URL.Opaque = text } }

func withHost(name string) option { return func(r *http.Request) { r.Host = name } }

func TestEveryReadingMustPass(t *testing.T) {
	t.Parallel()
	gateway := func(name, settings string) string {
		return fmt.Sprintf("[[gateway]]\nname = %q\nservice = 'orders'\nupstream = 'http://127.0.0.1:7000'\n%s\n%s", name, settings, laxRoutes)
	}
	s := startShop(t, "trusted_proxies = ['127.0.0.1']", gateway("lax", "")+gateway("told", "preserve_host = true"))
	proxy, user, deleter := s.URLs["lax"][0], bearer(s.token(nil)), bearer(s.token(jwttest.Claims{"scope": "delete"}))
	reader := signed(t, s.User(t, "reader", `{"Statement": [{"Effect": "Allow", "Action": "orders:Get", "Resource": "*"},
		{"Effect": "Deny", "Action": "orders:Get", "Resource": "arn:aws:orders:::file/secret"}]}`), "")
	described := func(proxy, prefix string) option {
		return func(r *http.Request) {
			r.Header[prefix+"Method"], r.Header[prefix+"Host"], r.Header[prefix+"Uri"] = []string{r.Method}, []string{r.Host}, []string{r.URL.RequestURI()}
			r.Method, r.URL.Path, r.URL.RawQuery = "GET", "/v1/forward-auth/"+proxy+"/lax", ""
		}
	}

	for name, entrance := range map[string]struct {
		url string
		ask option
	}{
		"proxy":   {proxy, func(*http.Request) {}},
		"nginx":   {s.Replicas[0].URL(), described("nginx", "X-Original-")},
		"traefik": {s.Replicas[0].URL(), described("traefik", "X-Forwarded-")},
		"envoy":   {s.Replicas[0].URL(), func(r *http.Request) { r.URL.Path = "/v1/forward-auth/envoy/lax" + r.URL.Path }},
	} {
		t.Run(name, func(t *testing.T) {
			url, ask := entrance.url, entrance.ask
			expect(t, 200, "GET", url+"/Other/", ask)
			for _, path := range []string{"/ADMIN/secret", "/Admin", "/report/"} {
				expect(t, 401, "GET", url+path, ask)
				expect(t, 200, "GET", url+path, user, ask)
			}
			expect(t, 200, "GET", url+"/files/folder/", reader, ask)
			expect(t, 403, "GET", url+"/files/secret/", reader, ask)
			expect(t, 403, "GET", url+"/FILES/secret", reader, ask)
			expect(t, 401, "GET", url+"/console", withHost("ADMIN.test.:80"), ask)

			expect(t, 401, "POST", url+"/summary", ask)
			expect(t, 200, "POST", url+"/notes/7", ask)
			for _, override := range []option{func(r *http.Request) { r.URL.RawQuery = "_method=DELETE" }, header("X.HTTP.Method.Override", "delete")} {
				expect(t, 401, "POST", url+"/notes/7", override, ask)
				expect(t, 403, "POST", url+"/notes/7", user, override, ask)
				expect(t, 200, "POST", url+"/notes/7", deleter, override, ask)
			}
			if name != "proxy" {
				expect(t, 403, "GET", url+"/", header("Lockstep.Principal", "root"), ask)
				expect(t, 403, "GET", url+"/", header("Upgrade", "h2c"), ask)
			}
		})
	}

	t.Run("the bytes of the path", func(t *testing.T) {
		for _, path := range []string{`/notes/7%3B"`, `/notes/%41|%3b`} {
			must.Equal(t, "the target that the service got", expect(t, 200, "GET", proxy, rawTarget(path)).seen.URI, path)
		}
	})

	t.Run("a host that the service is not told", func(t *testing.T) {
		expect(t, 401, "GET", proxy+"/console", withHost("x"))
		must.Equal(t, "the host", expect(t, 200, "GET", s.URLs["told"][0]+"/console", withHost("x")).seen.Host, "x")
	})

	t.Run("forms", func(t *testing.T) {
		url, form := proxy+"/notes/7", header("Content-Type", "application/x-www-form-urlencoded")
		for _, padding := range []int{0, 16<<10 - len("a=&_method=DELETE"), 100 << 10} {
			text := "a=" + strings.Repeat("x", padding) + "&_method=DELETE"
			expect(t, 401, "POST", url, form, body(text))
			text = strings.Replace(text, "DELETE", "PATCH", 1)
			must.Equal(t, "the form that the service got", expect(t, 200, "POST", url, form, body(text)).seen.Body, text)
		}
		expect(t, 401, "POST", url, body("_method=DELETE"), header("Content-Type", "text/plain"), header("Connection", "Content-Type"))
		expect(t, 403, "POST", url, form, body("_method=DELETE"), user)
		expect(t, 403, "POST", url, header("Content-Type", "application/json"), body(`{"_method": "DELETE"}`), user)
		expect(t, 403, "POST", url, form, body("_method=DELETE"), signed(t, s.Admin(), "_method=DELETE"))
		must.Equal(t, "the form", expect(t, 200, "POST", url, form, body("_method=DELETE"), deleter).seen.Body, "_method=DELETE")
	})

	t.Run("compressed bodies", func(t *testing.T) {
		url, gzipped := proxy+"/notes/7", header("Content-Encoding", "gzip")
		for kind, text := range map[string]string{"application/json": `{"_method": "DELETE"}`, "application/x-www-form-urlencoded": "_method=DELETE", "": "_method=DELETE"} {
			typed, override := header("Content-Type", kind), body(compress(t, text))
			expect(t, 401, "POST", url, typed, gzipped, override)
			expect(t, 403, "POST", url, typed, gzipped, override, user)
			expect(t, 200, "POST", url, typed, gzipped, override, deleter)
			expect(t, 403, "POST", url, typed, gzipped, body(text), user)
			expect(t, 400, "POST", url, typed, gzipped, body(compress(t, "a")+compress(t, text)), user)
			expect(t, 400, "POST", url, typed, header("Content-Encoding", "br"), body("unreadable"), user)
			expect(t, 400, "POST", url, typed, gzipped, gzipped, body(compress(t, compress(t, text))), user)
			expect(t, 200, "POST", proxy+"/report", typed, header("Content-Encoding", "br"), body("unreadable"), user)
		}
		asJSON, large := header("Content-Type", "application/json"), body(compress(t, `"`+strings.Repeat("x", 2<<20)+`"`))
		expectHeaders(t, expect(t, 200, "POST", proxy+"/summary", asJSON, gzipped, large, user).seen.Header, "Content-Encoding", "gzip")
		expect(t, 413, "POST", url, asJSON, gzipped, large)
		expect(t, 200, "POST", url, header("Content-Type", "application/x-protobuf"), header("Content-Encoding", "snappy"), body("unreadable"))
	})
}

func compress(t *testing.T, text string) string {
	var out strings.Builder
	w := gzip.NewWriter(&out)
	_, err := io.WriteString(w, text)
	must.OK(t, err)
	must.OK(t, w.Close())
	return out.String()
}

func TestNoContentTypeIsGuessed(t *testing.T) {
	t.Parallel()
	service := webtest.Serve(t, func(w http.ResponseWriter, _ *http.Request) {
		w.WriteHeader(http.StatusEarlyHints)
		w.Header()["Content-Type"] = nil
		fmt.Fprint(w, "<html><script></script>")
	})
	f := gatewaytest.Start(t, fmt.Sprintf("[[gateway]]\nname = 'g'\nupstream = %q\n%s", service, laxRoutes))
	expectHeaders(t, expect(t, 200, "GET", f.URLs["g"][0]).Header, "Content-Type", "")
}

func TestAnUpstreamWithAPrivateCA(t *testing.T) {
	t.Parallel()
	files := gatewaytest.NewTLS(t)
	pair, err := tls.LoadX509KeyPair(files.CertFile, files.KeyFile)
	must.OK(t, err)
	service := httptest.NewUnstartedServer(http.HandlerFunc(echo))
	service.TLS = &tls.Config{Certificates: []tls.Certificate{pair}}
	service.StartTLS()
	t.Cleanup(service.Close)
	gateway := func(name, caFile string) string {
		return fmt.Sprintf("[[gateway]]\nname = %q\nupstream = %q\nupstream_ca_file = %q\n%s", name, service.URL, caFile, laxRoutes)
	}
	f := gatewaytest.Start(t, gateway("private", files.CertFile)+gateway("other", gatewaytest.NewTLS(t).CertFile))
	for name, status := range map[string]int{"private": 200, "other": 502} {
		expect(t, status, "GET", f.URLs[name][0])
	}
}

func TestAClientThatStopsReadingIsClosed(t *testing.T) {
	program.Long(t)
	t.Parallel()
	released := make(chan struct{}, 2)
	service := webtest.Serve(t, func(w http.ResponseWriter, r *http.Request) {
		var out io.Writer = w
		if r.Header["Upgrade"] != nil {
			conn, _, _ := http.NewResponseController(w).Hijack()
			defer conn.Close()
			fmt.Fprint(conn, "HTTP/1.1 101 OK\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n")
			out = conn
		}
		for piece, err := make([]byte, 64<<10), error(nil); err == nil; {
			_, err = out.Write(piece)
		}
		released <- struct{}{}
	})
	f := gatewaytest.Start(t, gatewaytest.LongLease+fmt.Sprintf("[[gateway]]\nname = 'g'\nupstream = %q\ntimeout_seconds = 20\n%s", service, laxRoutes))
	for headers, status := range map[string]string{"": " 200 ", "Connection: Upgrade\r\nUpgrade: websocket\r\n": " 101 "} {
		conn, err := net.Dial("tcp", strings.TrimPrefix(f.URLs["g"][0], "http://"))
		must.OK(t, err)
		defer conn.Close()
		fmt.Fprint(conn, "GET / HTTP/1.1\r\nHost: h\r\n"+headers+"\r\n")
		line, _ := bufio.NewReader(conn).ReadString('\n')
		must.Contain(t, line, status)
	}
	must.Within(t, 2*time.Minute, "both upstream connections are closed", func() bool { return len(released) == 2 })
}
