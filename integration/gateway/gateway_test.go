// Package gateway_test runs the reverse proxy and forward-auth on real replicas,
// with the configuration that docs/gateways.md shows.
package gateway_test

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"testing"

	"github.com/aws/aws-sdk-go-v2/aws"

	"github.com/lockstep-cache/lockstep/internal/cli/client"
	"github.com/lockstep-cache/lockstep/internal/testkit/fleettest"
	"github.com/lockstep-cache/lockstep/internal/testkit/gatewaytest"
	"github.com/lockstep-cache/lockstep/internal/testkit/jwttest"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
	"github.com/lockstep-cache/lockstep/internal/testkit/webtest"
)

func TestMain(m *testing.M) { pgtest.Main(m) }

const (
	manual     = "../../docs/gateways.md"
	readOrder7 = `{"Version": "2012-10-17", "Statement": {"Effect": "Allow", "Action": "orders:Get", "Resource": "arn:aws:orders:::order/7"}}`
)

// seen is a request as the service behind a gateway saw it.
type seen struct {
	Host, URI, Body string
	Header          http.Header
}

func echo(w http.ResponseWriter, r *http.Request) {
	if strings.HasPrefix(r.URL.Path, "/live/") {
		live(w, r)
		return
	}
	body, _ := io.ReadAll(r.Body)
	if status, err := strconv.Atoi(r.URL.Query().Get("status")); err == nil {
		w.WriteHeader(status)
	}
	_ = json.NewEncoder(w).Encode(seen{r.Host, r.RequestURI, string(body), r.Header})
}

// A shop is a fleet with the manual's gateway "orders" in front of an echo.
type shop struct {
	*gatewaytest.Fleet
	service string
	token   func(jwttest.Claims) string
}

// startShop puts before and after round the manual's configuration.
func startShop(t testing.TB, before, after string, shortLease ...int) *shop {
	key := jwttest.NewKey(t, "k", "ES256")
	provider := jwttest.Start(t, key)
	s := &shop{service: webtest.Serve(t, echo), token: func(c jwttest.Claims) string { return provider.Token(key, c) }}
	toml := before + "\n" + strings.Replace(gatewaytest.Snippet(t, manual, "toml"), "https://id.example.com/", provider.Issuer, 1) + "\n" + after
	s.Fleet = gatewaytest.Start(t, strings.ReplaceAll(toml, "http://127.0.0.1:7000", s.service), shortLease...)
	for _, url := range s.URLs["orders"] {
		must.Eventually(t, "the issuer's keys are loaded", func() bool {
			return send(t, "GET", url+"/me", bearer(s.token(nil))).Status == http.StatusOK
		})
	}
	return s
}

type serviceAccount struct {
	ID      string `json:"identity_id"`
	Token   string `json:"token"`
	TokenID string `json:"jti"`
}

func (s *shop) serviceAccount(t testing.TB, name, scope, metadata string) serviceAccount {
	t.Helper()
	account, err := client.Call[serviceAccount](t.Context(), s.Replicas[0].Operator, http.MethodPost, "/service-accounts",
		json.RawMessage(fmt.Sprintf(`{"name": %q, "scope": %q, "metadata": {%s}}`, name, scope, metadata)))
	must.OK(t, err)
	return account
}

// An option changes a request before it is sent.
type option func(*http.Request)

func header(name, value string) option {
	return func(r *http.Request) { r.Header[name] = append(r.Header[name], value) }
}

func bearer(token string) option { return header("Authorization", "Bearer "+token) }

func body(text string) option {
	return func(r *http.Request) {
		r.Body, r.GetBody, r.ContentLength = io.NopCloser(strings.NewReader(text)), nil, int64(len(text))
	}
}

func signed(t testing.TB, key aws.Credentials, body string) option {
	return func(r *http.Request) { webtest.Sign(t, r, key, "orders", body) }
}

type answer struct {
	webtest.Reply
	seen seen
}

func send(t testing.TB, method, url string, options ...option) answer {
	t.Helper()
	r := webtest.Request(t, method, url, "")
	for _, o := range options {
		o(r)
	}
	a := answer{Reply: webtest.Send(t, r)}
	_ = json.Unmarshal([]byte(a.Text), &a.seen) // Not every answer is the echo's.
	return a
}

func expect(t testing.TB, status int, method, url string, options ...option) answer {
	t.Helper()
	a := send(t, method, url, options...)
	if a.Status != status {
		t.Errorf("%s %s: got %d %s, want %d", method, url, a.Status, a.Text, status)
	}
	return a
}

// expectHeaders checks each name and value of pairs. An empty value means absent.
func expectHeaders(t testing.TB, h http.Header, pairs ...string) {
	t.Helper()
	for i := 0; i < len(pairs); i += 2 {
		if got := strings.Join(h.Values(pairs[i]), "|"); got != pairs[i+1] {
			t.Errorf("%s is %q, want %q", pairs[i], got, pairs[i+1])
		}
	}
}

// checkRoutes tests what must hold of the manual's routes behind any proxy.
func (s *shop) checkRoutes(t *testing.T, url, user string) {
	key := s.User(t, user, readOrder7)
	alice := signed(t, key, "")
	forged := func(r *http.Request) {
		for _, name := range []string{"Lockstep-Principal", "Lockstep_Principal", "lockstep-scope", "Lockstep-Account"} {
			r.Header[name] = []string{"forged"}
		}
	}

	a := expect(t, 200, "GET", url+"/health", forged)
	expectHeaders(t, a.seen.Header, "Lockstep-Principal", "anonymous", "Lockstep-Account", "none", "Lockstep-Scope", "none", "Lockstep_Principal", "")
	a = expect(t, 200, "GET", url+"/orders/7?b=1&a=x%20y", alice, forged)
	expectHeaders(t, a.seen.Header, "Lockstep-Principal", "arn:aws:iam::123456789012:user/"+user, "Lockstep-Account", fleettest.AccountID,
		"Lockstep-Scope", "none", "Lockstep_Principal", "", "Authorization", "")
	expect(t, 403, "GET", url+"/orders/8", alice)
	expect(t, 403, "GET", url+"/orders/*", alice)
	expect(t, 403, "DELETE", url+"/orders/7", alice)
	expect(t, 403, "GET", url+"/nowhere")
	expectHeaders(t, expect(t, 401, "GET", url+"/orders/7").Header, "WWW-Authenticate", `Bearer realm="orders"`)
	expectHeaders(t, expect(t, 401, "GET", url+"/me", bearer("x.y.z")).Header, "WWW-Authenticate", `Bearer realm="orders", error="invalid_token"`)

	order := body("one pizza")
	if a = expect(t, 200, "POST", url+"/orders", order, bearer(s.token(jwttest.Claims{"scope": "orders:read orders:write"}))); a.seen.Body != "one pizza" {
		t.Errorf("the service got the body %q", a.seen.Body)
	}
	expect(t, 403, "POST", url+"/orders", order, bearer(s.token(jwttest.Claims{"scope": "orders:read"})))

	// Nothing that the client sends may pick another route than the service will run.
	for _, name := range []string{"X-Forwarded-Uri", "X-Original-Uri"} {
		expect(t, 401, "GET", url+"/orders/7?uri=/health", header(name, "/health"))
	}
	for _, path := range []string{"/health/../orders/7", "/orders/7/../../health", "/orders/7%2f..%2f..%2fhealth", "//health", "/orders/%2e%2e"} {
		if a = send(t, "GET", url+path, signed(t, s.Admin(), "")); a.Status != http.StatusBadRequest && a.Status != http.StatusForbidden {
			t.Errorf("GET %s: got %d %s", path, a.Status, a.Text)
		}
	}

	s.Revoke(t, user, key)
	expect(t, 401, "GET", url+"/orders/7", alice)
}
