package gateway_test

import (
	"bufio"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/lockstep-cache/lockstep/internal/cli/client"
	"github.com/lockstep-cache/lockstep/internal/operation/ops"
	"github.com/lockstep-cache/lockstep/internal/testkit/gatewaytest"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/webtest"
)

// checkRealTraffic sends what a proxy's defaults tend to break.
func (s *shop) checkRealTraffic(t *testing.T, url string) {
	token := s.token(nil)
	socket, err := dialSocket(t, url, token)
	must.OK(t, err)
	converse(t, socket, socket)

	r := webtest.Request(t, "GET", url+"/live/events", "")
	bearer(token)(r)
	events, err := webtest.Client.Do(r)
	must.OK(t, err)
	defer events.Body.Close()
	first, err := bufio.NewReader(events.Body).ReadString('\n')
	must.OK(t, err)
	must.Equal(t, "the first event of an endless stream", first, "data: one\n")

	a := expect(t, 200, "PUT", url+"/me", bearer(token), body(strings.Repeat("x", 2<<20)), header("X-Forwarded-For", "203.0.113.9"))
	must.Equal(t, "the bytes that the service got", len(a.seen.Body), 2<<20)
	expectHeaders(t, a.seen.Header, "X-Forwarded-For", "127.0.0.1")
}

func TestForwardAuth(t *testing.T) {
	t.Parallel()
	s := startShop(t, "trusted_proxies = ['127.0.0.1']", "[[gateway.route]]\nmatch = '/hooks/'\nauthenticated = true\n[[gateway.route]]\nmatch = '/live/'\nauthenticated = true")
	base := s.Replicas[1].URL() + "/v1/forward-auth/"
	hook := s.serviceAccount(t, "hook", "webhook", `"allowed_paths": ["/hooks/a"], "ip_whitelist": ["203.0.113.9"]`)
	fromWhitelist := header("X-Forwarded-For", "203.0.113.9")

	for name, start := range map[string]func(t testing.TB, manual, replica, service string) string{"nginx": gatewaytest.Nginx, "caddy": gatewaytest.Caddy} {
		t.Run(name, func(t *testing.T) {
			url := start(t, manual, s.Replicas[1].URL(), s.service)
			s.checkRoutes(t, url, name)
			expect(t, 403, "POST", url+"/hooks/a", bearer(hook.Token), fromWhitelist) // the proxy must not pass on this header
			s.checkRealTraffic(t, url)

			for _, name := range append(slices.Clip(forgeable), "X_Real_Ip") {
				for _, url := range []string{url, s.URLs["orders"][0]} {
					expectHeaders(t, expect(t, 200, "GET", url+"/health", header(name, "203.0.113.9")).seen.Header, name, "")
				}
			}
			a := expect(t, 200, "GET", url+"/health", header("Connection", "Lockstep-Principal, Upgrade"), header("Connection", "Lockstep-Scope"), header("Upgrade", "h2c"))
			expectHeaders(t, a.seen.Header, "Lockstep-Principal", "anonymous", "Lockstep-Scope", "none", "Upgrade", "")
			must.Equal(t, "the service has the request's id", a.seen.Header.Get(requestID) != "", true)
			must.Equal(t, "the host that the service is told", "http://"+a.seen.Host, url)
			if name == "nginx" {
				expect(t, 400, "GET", url, rawTarget("//admin.test/health"), withHost("www.test"))
			}
		})
	}

	forwarded := func(method, uri string) option {
		return func(r *http.Request) {
			r.Header["X-Forwarded-Method"], r.Header["X-Forwarded-Host"], r.Header["X-Forwarded-Uri"] = []string{method}, []string{"shop.test"}, []string{uri}
		}
	}
	t.Run("one convention each", func(t *testing.T) {
		a := expect(t, 200, "GET", base+"traefik/orders?x=1", forwarded("GET", "/health"))
		expectHeaders(t, a.Header, "Lockstep-Principal", "anonymous", "Lockstep-Account", "none", "Lockstep-Scope", "none")
		expect(t, 403, "GET", base+"traefik/orders", forwarded("POST", "/health"))
		expect(t, 403, "GET", base+"traefik/orders/health")
		expect(t, 403, "GET", base+"traefik/orders", forwarded("GET", "/health"), header("X-Forwarded-Uri", "/me"))
		expect(t, 403, "GET", base+"traefik/orders", forwarded("GET", "http://shop.test/health"))
		expect(t, 403, "GET", base+"traefik/orders", forwarded("GET", ""))
		expect(t, 403, "GET", base+"nginx/orders", forwarded("GET", "/health"))
		expect(t, 401, "GET", base+"envoy/orders/me", forwarded("GET", "/health"))
		expect(t, 403, "GET", base+"apache/orders", forwarded("GET", "/health"))
		expect(t, 403, "GET", base+"traefik/nothing", forwarded("GET", "/health"))
	})

	t.Run("envoy", func(t *testing.T) {
		// Envoy keeps the client's method and Host, and puts our prefix before its path.
		prefixed := func(r *http.Request) { r.URL.Path = "/v1/forward-auth/envoy/orders" + r.URL.Path }
		url, admin := s.Replicas[1].URL(), signed(t, s.Admin(), "")
		expect(t, 200, "GET", url+"/orders/7?x=1", admin, prefixed)
		expect(t, 401, "PUT", url+"/me", header("X-Amz-Content-Sha256", webtest.Hash("x")), signed(t, s.Admin(), "x"), prefixed)
		expect(t, 403, "PUT", url+"/orders/7", admin, prefixed)
		for _, path := range []string{"/me/../health", "//health", "/../../traefik/orders"} {
			expect(t, 403, "GET", url+path, prefixed)
		}
	})

	t.Run("a token's limits and revocation", func(t *testing.T) {
		url := base + "envoy/orders/hooks/"
		expectHeaders(t, expect(t, 200, "POST", url+"a", bearer(hook.Token), fromWhitelist).Header, "Lockstep-Scope", "webhook")
		expect(t, 403, "POST", url+"b", bearer(hook.Token), fromWhitelist)
		expect(t, 403, "POST", url+"a", bearer(hook.Token), header("X-Forwarded-For", "203.0.113.9, 198.51.100.1"))
		a := expect(t, 200, "POST", s.URLs["orders"][1]+"/hooks/a", bearer(hook.Token), fromWhitelist)
		expectHeaders(t, a.seen.Header, "X-Forwarded-For", "203.0.113.9")

		_, err := client.Call[ops.None](t.Context(), s.Replicas[0].Operator, http.MethodDelete, "/service-accounts/"+hook.ID, map[string]string{"reason": "test"})
		must.OK(t, err)
		expect(t, 401, "POST", url+"a", bearer(hook.Token), fromWhitelist)
	})
}
