package gateway_test

import (
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"

	"github.com/lockstep-cache/lockstep"
	"github.com/lockstep-cache/lockstep/internal/operation/gateways"
	"github.com/lockstep-cache/lockstep/internal/testkit/fleettest"
	"github.com/lockstep-cache/lockstep/internal/testkit/jwttest"
	"github.com/lockstep-cache/lockstep/internal/testkit/logtest"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/webtest"
)

const requestID = "X-Request-Id"

// lineOf returns the one line of a log that has a request's id.
func lineOf(t *testing.T, log, id string) string {
	t.Helper()
	lines := slices.DeleteFunc(slices.Collect(strings.Lines(log)), func(line string) bool { return !strings.Contains(line, "request_id="+id+" ") })
	if id == "" || len(lines) != 1 {
		t.Fatalf("the request %q has these lines: %q", id, lines)
	}
	return lines[0]
}

// asEnvoy makes a request the question that Envoy would ask about it.
func asEnvoy(r *http.Request) {
	r.URL.Opaque = "/v1/forward-auth/envoy/orders" + r.URL.EscapedPath()
}

func TestEveryRequestHasAnID(t *testing.T) {
	t.Parallel()
	s := startShop(t, "log.allowed = true", "")
	proxy, forward := s.URLs["orders"][0], s.Replicas[0].URL()
	a := expect(t, 200, "GET", proxy+"/health", header(requestID, "Root=1-abc;x"))
	expectHeaders(t, a.Header, requestID, "Root=1-abc;x")
	expectHeaders(t, a.seen.Header, requestID, "Root=1-abc;x")

	made := map[string]bool{}
	for _, sent := range [][]string{nil, nil, {""}, {"a b"}, {`a"`}, {strings.Repeat("a", 129)}, {"one", "two"}} {
		a := expect(t, 200, "GET", proxy+"/health", func(r *http.Request) { r.Header[requestID] = sent })
		id := a.Header.Get(requestID)
		if made[id] || len(id) != 24 {
			t.Errorf("%q became %q", sent, id)
		}
		made[id] = true
		expectHeaders(t, a.seen.Header, requestID, id)
		must.Contain(t, lineOf(t, s.Logs(), id), "msg=allowed", "gateway=orders", "path=/health")
	}
	a = expect(t, 200, "GET", forward+"/me", header(requestID, "a b"), signed(t, s.Admin(), ""), asEnvoy)
	must.Contain(t, lineOf(t, s.Logs(), a.Header.Get(requestID)), "msg=allowed", "route=/me", "user/admin", s.AccessKeyID)
	a = expect(t, 401, "GET", s.Replicas[0].URL()+"/management/access-keys/hunter2")
	must.Contain(t, lineOf(t, s.Logs(), a.Header.Get(requestID)), "path=/management/access-keys/{id}")
}

func TestARefusalsLineHasItsCause(t *testing.T) {
	t.Parallel()
	s := startShop(t, "", routeTo("/live/", "authenticated = true"))
	revoked, alice := s.serviceAccount(t, "gone", "readonly", ""), s.User(t, "alice", readOrder7)
	s.Shell().Expect(t, "service-account revoke gone", "", 0, "")
	expired := s.token(jwttest.Claims{"jti": "old-one", "exp": time.Now().Add(-time.Hour).Unix(), "iat": time.Now().Add(-2 * time.Hour).Unix()})
	wrongSecret, wrongSession := alice, alice
	wrongSecret.SecretAccessKey, wrongSession.SessionToken = "hunter2", "hunter2"

	for url, entrance := range map[string]option{s.URLs["orders"][0]: func(*http.Request) {}, s.Replicas[0].URL(): asEnvoy} {
		for _, c := range []struct {
			path       string
			credential option
			want       []string
		}{
			{"/me?password=hunter2", bearer(revoked.Token), []string{"path=/me ", "has been revoked", "token_id=" + revoked.TokenID}},
			{"/me", bearer(expired), []string{"has expired", "token_id=old-one"}},
			{"/me", bearer("hunter2"), []string{"not three parts"}},
			{"/me", signed(t, wrongSecret, ""), []string{"does not match", alice.AccessKeyID}},
			{"/me", signed(t, wrongSession, ""), []string{"no session has"}},
			{"/me", signed(t, aws.Credentials{AccessKeyID: "hunter2", SecretAccessKey: "x"}, ""), []string{"does not exist"}},
			{"/orders/8", signed(t, alice, ""), []string{`route="GET /orders/{id}"`, "principal=arn:aws:iam::123456789012:user/alice", "order/8", "no identity-based policy"}},
			{"/orders/" + expired, signed(t, alice, ""), []string{"path=/orders/[token]"}},
			{"/orders/" + strings.ReplaceAll(expired, ".", "%2E"), signed(t, alice, ""), []string{"path=/orders/[token]"}},
			{"/nowhere%0A", bearer(expired), []string{"code=AmbiguousRequest", "path=/nowhere%0A"}},
			{"/nowhere", bearer(expired), []string{"no route matches"}},
		} {
			id := send(t, "GET", url+c.path, c.credential, entrance).Header.Get(requestID)
			must.Contain(t, lineOf(t, s.Logs(), id), append(c.want, "gateway=orders", "method=GET")...)
		}
	}
	for _, secret := range []string{"hunter2", revoked.Token[len(revoked.Token)-20:], expired[len(expired)-20:], "msg=allowed"} {
		if strings.Contains(s.Logs(), secret) {
			t.Errorf("the log has %q", secret)
		}
	}
	fleettest.Send(t, s.Replicas[0].Operator, 200, "GET /metrics", "",
		`lockstep_gateway_decisions_total{gateway="orders",outcome="unauthenticated",route="/me"} 12`,
		`lockstep_gateway_decisions_total{gateway="orders",outcome="deny",route="GET /orders/{id}"} 6`,
		`lockstep_gateway_decisions_total{gateway="orders",outcome="deny",route="none"} 4`,
		`lockstep_gateway_decisions_total{gateway="orders",outcome="allow",route="/me"} 1`)

	t.Run("AStreamThatIsEnded", func(t *testing.T) {
		r := webtest.Request(t, "GET", s.URLs["orders"][0]+"/live/events", "")
		signed(t, alice, "")(r)
		reply, err := webtest.Client.Do(r)
		must.OK(t, err)
		defer reply.Body.Close()
		s.Revoke(t, "alice", alice)
		_, _ = io.Copy(io.Discard, reply.Body) // It is broken off.
		must.Contain(t, lineOf(t, s.Logs(), reply.Header.Get(requestID)), "path=/live/events", "revoked", "user/alice")
	})
	t.Run("Embedded", func(t *testing.T) {
		log := logtest.New(t, "the service")
		url := embed(t, s.Fleet.Fleet, "", lockstep.Config{Logger: log.Logger()})
		id := expect(t, 401, "GET", url+"/x", bearer(revoked.Token)).Header.Get(requestID)
		must.Contain(t, lineOf(t, log.String(), id), "path=/x", "has been revoked", revoked.TokenID)
	})
}

func TestExplainAgreesWithTheGateway(t *testing.T) {
	t.Parallel()
	s := startShop(t, "", routeTo("/admin/", "all_permissions = ['staff']")+routeTo("/", "public = true"))
	alice := s.User(t, "alice", `{"Statement": [{"Effect": "Allow", "Action": "orders:*", "Resource": "*"},
		{"Sid": "NotEight", "Effect": "Deny", "Action": "orders:Get", "Resource": "arn:aws:orders:::order/8"}]}`)
	reader, gone := s.serviceAccount(t, "reader", "readonly", `"ip_whitelist": ["127.0.0.1"]`), s.serviceAccount(t, "gone", "readonly", "")
	s.Shell().Expect(t, "service-account revoke gone", "", 0, "")
	writer, stranger := s.token(jwttest.Claims{"scope": "orders:read orders:write"}), s.token(jwttest.Claims{"aud": "billing"})
	explain := func(who []string, request string) gateways.Explanation {
		out, _ := s.Shell().Run(t, slices.Concat([]string{"explain", "--json", "--gateway", "orders"}, who, strings.Fields(request)), "", 0, "")
		return must.Decode[gateways.Explanation](t, out)
	}

	callers := []struct {
		who        []string
		credential option
	}{
		{nil, func(*http.Request) {}},
		{[]string{"--principal", "arn:aws:iam::123456789012:user/alice"}, signed(t, alice, "")},
		{[]string{"--principal", "arn:aws:iam::123456789012:service-account/reader"}, bearer(reader.Token)},
		{[]string{"--principal", "service-account/gone"}, bearer(gone.Token)},
		{[]string{"--token", reader.Token}, bearer(reader.Token)},
		{[]string{"--token", gone.Token}, bearer(gone.Token)},
		{[]string{"--token", writer}, bearer(writer)},
		{[]string{"--token", stranger}, bearer(stranger)},
		{[]string{"--token", "junk"}, bearer("junk")},
	}
	statuses := map[int]bool{}
	for _, c := range callers {
		for _, request := range []string{"GET /health", "GET /me", "POST /orders", "GET /orders/7", "GET /orders/8", "GET /ADMIN/x", "GET /a/../b", "GET /x?_method=%20"} {
			method, path, _ := strings.Cut(request, " ")
			got, sent := explain(append(c.who, "--source-ip", "127.0.0.1"), request), send(t, method, s.URLs["orders"][0]+path, c.credential)
			if statuses[got.Status] = true; got.Status != sent.Status {
				t.Errorf("%s by %.60q: explained as %+v, but answered %d %s", request, c.who, got, sent.Status, sent.Text)
			}
		}
	}
	must.Equal(t, "statuses", fmt.Sprint(statuses), "map[200:true 400:true 401:true 403:true]")

	decisions := func() (lines []string) {
		for line := range strings.Lines(fleettest.Send(t, s.Replicas[0].Operator, 200, "GET /metrics", "")) {
			if strings.Contains(line, "decisions_total") {
				lines = append(lines, line)
			}
		}
		return lines
	}
	before := decisions()
	must.Contain(t, s.Shell().Expect(t, "explain --principal alice GET /orders/8", "", 0, "deny (403 AccessDenied)"),
		"GET /orders/{id}", "orders:Get on arn:aws:orders:::order/8", `statement 2 (Sid "NotEight")`, `"Effect": "Deny"`)
	must.Contain(t, s.Shell().Expect(t, "explain --token - --source-ip 127.0.0.1 GET /orders/8", reader.Token, 0, "allow (200)"), `"Sid": "Read"`)
	s.Shell().Expect(t, "explain --principal service-account/reader GET /me", "", 0, "gave no source address")
	s.Shell().Expect(t, "explain --token "+gone.Token+" GET /me", "", 0, "has been revoked")
	must.Equal(t, "readings", fmt.Sprint(explain(nil, "GET /ADMIN/x").Routes), "[{/ public} {/admin/ all of the permissions staff}]")
	if after := decisions(); !slices.Equal(after, before) {
		t.Errorf("explaining was counted:\n%s\n%s", before, after)
	}

	for line, want := range map[string]string{
		"--gateway odres GET /": "one of orders", "--principal nobody GET /": "cannot be found", "--principal group/x GET /": "must be a user",
		"--principal user/wrong/alice GET /": "the user of that name is",
		"--principal alice --token x GET /":  "not both", "GET orders": "begin with a slash", "--source-ip x GET /": "IP address",
	} {
		s.Shell().Expect(t, "explain "+line, "", 1, want)
	}
	fleettest.Shell{"LOCKSTEP_ENDPOINT": s.Replicas[0].URL(), "LOCKSTEP_TOKEN": reader.Token}.Expect(t, "explain GET /", "", 1, "not an operator")
}
