package tokens_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/lockstep-cache/lockstep/internal/testkit/jwttest"
)

const gatewayRoutes = `
[[gateway]]
name = "orders"
audience = ["orders"]
route = [
  { match = "GET /public", public = true },
  { match = "GET /hooks/", authenticated = true },
  { match = "GET /orders", any_permission = ["orders:read", "readonly", "webhook"] },
]
`

func TestTokensAtAGateway(t *testing.T) {
	t.Parallel()
	key := newKey(t, "k")
	p, down := jwttest.Start(t, key), jwttest.Start(t, key)
	down.SetDown(true)
	f := start(t, 1, "trusted_proxies = ['192.0.2.1']\n"+gatewayRoutes+
		fmt.Sprintf("issuers = [%q, %q]\n", p.Issuer, down.Issuer)+trusting(p)+trusting(down))
	f.settles(200, p.Token(key, nil))
	hook := f.create(`{"name": "hook", "scope": "webhook", "metadata": {"allowed_paths": ["/hooks/a"], "ip_whitelist": ["203.0.113.9"]}}`).Token
	viewer := f.create(`{"name": "viewer", "scope": "readonly"}`).Token
	for _, c := range []struct {
		token, path, client string
		status              int
		scope               string
	}{
		{hook, "/hooks/a", "203.0.113.9", 200, "webhook"},
		{hook, "/hooks/a", "203.0.113.8", 403, ""},
		{hook, "/hooks/b", "203.0.113.9", 403, ""},
		{hook, "/orders", "203.0.113.9", 403, ""},
		{viewer, "/orders", "", 200, "readonly"},
		{p.Token(key, jwttest.Claims{"scope": "admin orders:read"}), "/orders", "", 200, "none"},
		{p.Token(key, jwttest.Claims{"scope": "admin"}), "/orders", "", 403, ""},
		{down.Token(key, nil), "/hooks/a", "", 503, ""},
		{down.Token(key, nil), "/public", "", 200, "none"},
	} {
		// The recorder's requests come from 192.0.2.1, without touching the network.
		w, r := httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, "/v1/forward-auth/envoy/orders"+c.path, nil)
		r.Header.Set("Authorization", "Bearer "+c.token)
		r.Header.Set("X-Forwarded-For", c.client)
		f.Replicas[0].Handler().ServeHTTP(w, r)
		if scope := w.Header().Get("Lockstep-Scope"); w.Code != c.status || scope != c.scope {
			t.Errorf("%s from %q: got %d with scope %q %s, want %d %q", c.path, c.client, w.Code, scope, w.Body, c.status, c.scope)
		}
	}
}
