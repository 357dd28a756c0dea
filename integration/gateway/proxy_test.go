package gateway_test

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"strconv"
	"strings"
	"testing"
	"time"

	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"

	"github.com/lockstep-cache/lockstep/internal/cli/client"
	"github.com/lockstep-cache/lockstep/internal/operation/ops"
	"github.com/lockstep-cache/lockstep/internal/testkit/fleettest"
	"github.com/lockstep-cache/lockstep/internal/testkit/gatewaytest"
	"github.com/lockstep-cache/lockstep/internal/testkit/jwttest"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/oauthtest"
	"github.com/lockstep-cache/lockstep/internal/testkit/program"
	"github.com/lockstep-cache/lockstep/internal/testkit/webtest"
)

var open = gatewaytest.Open

func TestProxy(t *testing.T) {
	t.Parallel()
	service := webtest.Serve(t, echo)
	s := startShop(t, "", open("small", service, "max_signed_body_bytes = 16")+
		open("lax", service+"/base", "pass_credential = true\npreserve_host = true\nallow_unsigned_payload = true\nservice = 'orders'\nexternal_host = 'shop.test'")+
		open("crm", service, "connection = 'crm/main'"))
	url, admin := s.URLs["orders"][1], s.Admin()

	t.Run("routes", func(t *testing.T) { s.checkRoutes(t, url, "alice") })

	t.Run("who is admitted", func(t *testing.T) {
		_, otherAccount := s.NewAccount(t)
		expect(t, 403, "GET", url+"/me", signed(t, otherAccount, ""))
		expect(t, 401, "GET", url+"/me", func(r *http.Request) { r.SetBasicAuth(s.AdminUser, s.AdminPassword) })
		expect(t, 403, "POST", url+"/orders", signed(t, admin, ""))
		a := expect(t, 200, "POST", url+"/orders", bearer(s.serviceAccount(t, "root", "admin", "").Token))
		expectHeaders(t, a.seen.Header, "Lockstep-Scope", "admin")
		a = expect(t, 200, "GET", url+"/me", bearer(s.token(jwttest.Claims{"sub": "zoë 100%", "scope": "admin"})))
		if got := a.seen.Header.Get("Lockstep-Principal"); !strings.HasSuffix(got, "zo%C3%AB%20100%25") {
			t.Errorf("the principal is %q", got)
		}
		expectHeaders(t, a.seen.Header, "Lockstep-Scope", "none")
	})

	t.Run("headers", func(t *testing.T) {
		a := expect(t, 200, "GET", url+"/me", signed(t, admin, ""), header("X-Forwarded-For", "203.0.113.9"), header("X_Forwarded_For", "203.0.113.9"),
			header("X_Request_Id", "forged"),
			header("X-Real-Ip", "203.0.113.9"), header("True-Client-Ip", "203.0.113.9"),
			header("X-Forwarded-Proto", "https"), header("Connection", "Lockstep-Account, Upgrade"), header("Upgrade", "h2c"))
		expectHeaders(t, a.seen.Header, "X_Request_Id", "")
		expectHeaders(t, a.seen.Header, "X-Forwarded-For", "127.0.0.1", "X_Forwarded_For", "", "X-Real-Ip", "", "True-Client-Ip", "", "X-Forwarded-Proto", "http",
			"Lockstep-Account", fleettest.AccountID, "Upgrade", "")
		expectHeaders(t, a.Header, "Lockstep-Replica", "replica-1")
	})

	t.Run("signed bodies", func(t *testing.T) {
		url := s.URLs["small"][0]
		if a := expect(t, 200, "PUT", url, body("ten"), signed(t, admin, "ten")); a.seen.Body != "ten" {
			t.Errorf("the service got %q", a.seen.Body)
		}
		expect(t, 401, "PUT", url, body("six"), signed(t, admin, "ten"))
		expect(t, 401, "PUT", url, body("six"), header("X-Amz-Content-Sha256", webtest.Hash("ten")), signed(t, admin, "ten"))
		expect(t, 401, "PUT", url, signed(t, admin, ""), body("six"), func(r *http.Request) { r.ContentLength = -1 })
		large := strings.Repeat("x", 17)
		expect(t, 413, "PUT", url, body(large), signed(t, admin, large))
		expect(t, 200, "PUT", url, body(large), bearer(s.token(nil)))
	})

	t.Run("presigned URL", func(t *testing.T) {
		r, _ := http.NewRequest(http.MethodGet, url+"/orders/7?X-Amz-Expires=60&page=2", nil)
		presigned, _, err := v4.NewSigner().PresignHTTP(t.Context(), admin, r, webtest.Hash(""), "orders", "us-east-1", time.Now())
		must.OK(t, err)
		if a := expect(t, 200, "GET", presigned); a.seen.URI != "/orders/7?page=2" {
			t.Errorf("the service got %s", a.seen.URI)
		}
	})

	t.Run("settings", func(t *testing.T) {
		unsigned := func(host, service string) option {
			return func(r *http.Request) {
				r.Header.Set("X-Amz-Content-Sha256", "UNSIGNED-PAYLOAD")
				r.Host = host
				must.OK(t, v4.NewSigner().SignHTTP(t.Context(), admin, r, "UNSIGNED-PAYLOAD", service, "us-east-1", time.Now()))
				r.Host = "inner.test"
			}
		}
		lax := s.URLs["lax"][0]
		a := expect(t, 200, "PUT", lax+"/a%20b", body("any"), unsigned("shop.test", "orders"))
		if a.seen.Body != "any" || a.seen.Host != "inner.test" || a.seen.URI != "/base/a%20b" || a.seen.Header.Get("Authorization") == "" {
			t.Errorf("the service saw %+v", a.seen)
		}
		expect(t, 401, "PUT", lax, body("any"), unsigned("shop.test", "other"))
		expect(t, 401, "PUT", s.URLs["small"][0], body("any"), unsigned("inner.test", "orders"))
	})

	t.Run("connection", func(t *testing.T) {
		const path = "/management/connections/crm/main"
		url, operator, caller := s.URLs["crm"][1], s.Replicas[0].Operator, signed(t, admin, "")
		expect(t, 503, "GET", url, caller)
		_, err := client.Call[json.RawMessage](t.Context(), operator, http.MethodPut, path, map[string]string{
			"grant": "client_credentials", "token_url": oauthtest.Start(t, nil).TokenURL, "client_id": oauthtest.ClientID, "client_secret": oauthtest.ClientSecret,
		})
		must.OK(t, err)
		a := expect(t, 200, "GET", url, caller)
		token, err := client.Get[map[string]string](t.Context(), operator, "/v1/connections/crm/main/token")
		must.OK(t, err)
		expectHeaders(t, a.seen.Header, "Authorization", "Bearer "+token["access_token"])
		expect(t, 401, "GET", url)

		attached := func(status int) string {
			return expect(t, status, "GET", url+"?status="+strconv.Itoa(status), caller).seen.Header.Get("Authorization")
		}
		first := attached(403)
		must.Equal(t, "the token after the upstream's 403", attached(200), first)
		must.Eventually(t, "the upstream's 401 has replaced the token", func() bool { return attached(401) != first })

		_, err = client.Call[ops.None](t.Context(), operator, http.MethodDelete, path, ops.None{})
		must.OK(t, err)
		expect(t, 503, "GET", url, caller)
		if strings.Contains(s.Logs(), oauthtest.Marker) {
			t.Error("the connection's secret was logged")
		}
	})
}

func TestProxyStreams(t *testing.T) {
	t.Parallel()
	s := startShop(t, "", open("live", webtest.Serve(t, live), ""))
	url, token := s.URLs["live"][1], s.token(nil)

	t.Run("both ways", func(t *testing.T) {
		upload, w := io.Pipe()
		defer w.Close()
		r, _ := http.NewRequestWithContext(t.Context(), http.MethodPost, url, io.MultiReader(strings.NewReader("\n"), upload))
		bearer(token)(r)
		response, err := webtest.Client.Do(r)
		must.OK(t, err)
		defer response.Body.Close()
		_, err = response.Body.Read(make([]byte, 1))
		must.OK(t, err)
		converse(t, w, response.Body)
	})

	t.Run("WebSocket", func(t *testing.T) {
		if _, err := dialSocket(t, url, ""); err == nil {
			t.Fatal("upgraded without a credential")
		}
		socket, err := dialSocket(t, url, token)
		must.OK(t, err)
		converse(t, socket, socket)

		s.Replicas[1].Shutdown()
		if _, err := io.ReadAll(socket); err != nil {
			t.Errorf("the socket did not end with its replica: %v", err)
		}
	})
}

func TestProxyOutages(t *testing.T) {
	t.Parallel()
	mute, err := net.Listen("tcp", "127.0.0.1:0") // it never accepts, reads or answers
	must.OK(t, err)
	defer mute.Close()
	s := startShop(t, "",
		open("dead", "http://"+program.FreeAddress(t), "")+open("mute", "http://"+mute.Addr().String(), "timeout_seconds = 0.2"), 1)
	caller := bearer(s.token(nil))

	expect(t, 502, "GET", s.URLs["dead"][0], caller)
	expect(t, 504, "GET", s.URLs["mute"][0], caller)

	// An upload larger than the sockets' buffers never reaches the wait for a reply.
	conn, err := net.Dial("tcp", strings.TrimPrefix(s.URLs["mute"][0], "http://"))
	must.OK(t, err)
	defer conn.Close()
	must.OK(t, conn.SetDeadline(time.Now().Add(time.Minute)))
	go func() {
		_, err := fmt.Fprintf(conn, "PUT / HTTP/1.1\r\nHost: h\r\nAuthorization: Bearer %s\r\nContent-Length: %d\r\n\r\n", s.token(nil), 1<<30)
		for chunk := make([]byte, 1<<20); err == nil; {
			_, err = conn.Write(chunk)
		}
	}()
	if line, err := bufio.NewReader(conn).ReadString('\n'); !strings.Contains(line, " 504 ") {
		t.Errorf("an upload that is never read got %q, %v", line, err)
	}

	r, url := s.Replicas[1], s.URLs["orders"][1]
	expect(t, 200, "GET", url+"/me", signed(t, s.Admin(), ""))
	r.Link.Cut()
	must.Eventually(t, "the lease is over", func() bool { return !r.Leased() })
	expect(t, 200, "GET", url+"/health")
	expect(t, 503, "GET", url+"/me", signed(t, s.Admin(), ""))
	expect(t, 503, "GET", r.URL()+"/v1/forward-auth/envoy/orders/me", caller)
}
