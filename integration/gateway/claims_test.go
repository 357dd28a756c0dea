package gateway_test

import (
	"fmt"
	"net/http"
	"path/filepath"
	"strings"
	"testing"

	"github.com/lockstep-cache/lockstep"
	"github.com/lockstep-cache/lockstep/internal/testkit/gatewaytest"
	"github.com/lockstep-cache/lockstep/internal/testkit/jwttest"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/webtest"
)

func TestClaimsReachTheService(t *testing.T) {
	t.Parallel()
	const email, tenant, groups = "Lockstep-Claim-Email", "Lockstep-Claim-Org-Tenant-Id", "Lockstep-Claim-Https-Id-Test-Groups"
	provider := startIssuer(t, "'orders'")
	s := startOrders(t, "trusted_proxies = ['127.0.0.1']\n"+provider.toml, closedRoot)
	apply(t, s.Fleet.Fleet, provider.toml+ordersGateway+"pass_claims = ['email', 'org.tenant_id', 'https://id.test/groups']\n"+
		closedRoot+routeTo("/health", "public = true"), 0, inForce)
	person := bearer(provider.Token(provider.key, jwttest.Claims{
		"email": "ann+x@example.com", "org": jwttest.Claims{"tenant_id": 7}, "https://id.test/groups": []string{"a,b", "é\r\nX: y", "c"},
	}))
	customer := bearer(s.serviceAccount(t, "acme", "readonly", `"Email": "ops@acme.test", "secret": "kept"`).Token)
	forged := func(r *http.Request) {
		for _, name := range []string{email, tenant, "Lockstep-Claim-Role", "Lockstep_Claim_Email", "Lockstep.Claim.Email"} {
			r.Header[name] = []string{"forged"}
		}
		r.Header.Set("Connection", email)
	}

	t.Run("ReverseProxy", func(t *testing.T) {
		url := s.URLs["orders"][1]
		expectHeaders(t, expect(t, 200, "GET", url, person, forged).seen.Header, email, "ann+x@example.com", tenant, "7", groups, "a%2Cb,%C3%A9%0D%0AX:%20y,c")
		expectHeaders(t, expect(t, 200, "GET", url, customer, forged).seen.Header, email, "ops@acme.test", tenant, "")
		for _, a := range []answer{expect(t, 200, "GET", url, signed(t, s.Admin(), ""), forged), expect(t, 200, "GET", url+"/health", person, forged)} {
			if strings.Contains(strings.ToLower(a.Text), "claim") {
				t.Errorf("the service saw %v", a.seen.Header)
			}
		}
	})

	// The manual's examples, with the lines that it says to add.
	withClaims := must.Write(t, filepath.Join(t.TempDir(), "manual"), strings.NewReplacer(
		"copy_headers ", "copy_headers "+email+" ",
		"auth_request /_lockstep;", "auth_request /_lockstep;\nauth_request_set $email $upstream_http_lockstep_claim_email;\nproxy_set_header "+email+" $email;",
	).Replace(must.Read(t, manual)))
	for name, start := range map[string]func(t testing.TB, manual, replica, service string) string{"nginx": gatewaytest.Nginx, "caddy": gatewaytest.Caddy} {
		t.Run(name, func(t *testing.T) {
			url := start(t, withClaims, s.Replicas[1].URL(), s.service)
			expectHeaders(t, expect(t, 200, "GET", url, person).seen.Header, email, "ann+x@example.com")
			expectHeaders(t, expect(t, 200, "GET", url+"/health").seen.Header, email, "")
			for _, claim := range []string{email, tenant, "lockstep-claim-role"} {
				if a := send(t, "GET", url+"/health", header(claim, "forged")); strings.Contains(a.Text, "forged") {
					t.Errorf("the service saw %v", a.seen.Header)
				}
			}
		})
	}

	t.Run("Embedded", func(t *testing.T) {
		frontend, err := joinFleet(t, s.Fleet.Fleet, "", lockstep.Config{PassClaims: []string{"email", "org.tenant_id"}})
		must.OK(t, err)
		url := webtest.Serve(t, frontend.Authenticate(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			caller, _ := lockstep.CallerFrom(r.Context())
			fmt.Fprint(w, caller.Claims)
			caller.Claims["email"][0] = "changed by a handler"
		})).ServeHTTP)
		for range 2 {
			must.Equal(t, "a person's", expect(t, 200, "GET", url, person, forged).Text, "map[email:[ann+x@example.com] org.tenant_id:[7]]")
			must.Equal(t, "a customer's", expect(t, 200, "GET", url, customer, forged).Text, "map[email:[ops@acme.test]]")
		}
	})
}
