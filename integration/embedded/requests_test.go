package embedded

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/aws/aws-sdk-go-v2/aws"

	"github.com/lockstep-cache/lockstep"
	"github.com/lockstep-cache/lockstep/internal/testkit/fleettest"
	"github.com/lockstep-cache/lockstep/internal/testkit/gatewaytest"
	"github.com/lockstep-cache/lockstep/internal/testkit/jwttest"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/webtest"
)

func allow(resource, condition string) string {
	return fmt.Sprintf(`{"Version": "2012-10-17", "Statement": [{"Effect": "Allow", "Action": "rules:Get", "Resource": "arn:aws:rules:::%s"%s}]}`, resource, condition)
}

func (s *service) signed(key aws.Credentials, path, body string) *http.Request {
	return webtest.Sign(s.t, webtest.Request(s.t, http.MethodPost, s.url+path, body), key, "rules", body)
}

func TestSignatures(t *testing.T) {
	t.Parallel()
	f := gatewaytest.Start(t, "")
	s := join(t, f.Fleet, `external_url = "http://fleet.test"`+"\n", lockstep.Config{Service: "rules", MaxSignedBodyBytes: 10})
	ann := f.User(t, "ann", allow("rule/a*", ""))

	got := must.Decode[echoed](t, s.expect(200, s.signed(ann, "/rules/a1", "0123456789")).Text)
	must.Equal(t, "the handler's view", fmt.Sprintln(got.Type, got.AccountID, got.Name, got.ARN, got.Body),
		"user 123456789012 ann arn:aws:iam::123456789012:user/ann 0123456789\n")
	s.expect(403, s.signed(ann, "/rules/b", ""), "AccessDenied", "rule/b")
	s.expect(200, s.signed(ann, "/me", ""))
	s.expect(413, s.signed(ann, "/rules/a1", "0123456789x"), "10 bytes")
	s.expect(401, webtest.Sign(t, webtest.Request(t, "POST", s.url+"/me", "altered"), ann, "rules", "signed"), "SignatureDoesNotMatch")
	s.expect(401, webtest.Sign(t, webtest.Request(t, "POST", s.url+"/me", ""), ann, "orders", ""))

	forReplicas := webtest.Sign(t, webtest.Request(t, "POST", "http://fleet.test/me", ""), ann, "rules", "")
	replayed := webtest.Request(t, "POST", s.url+"/me", "")
	replayed.Header = forReplicas.Header
	s.expect(401, replayed)
	behind := join(t, f.Fleet, "", lockstep.Config{ExternalHost: "fleet.test"})
	replayed = webtest.Request(t, "POST", behind.url+"/me", "")
	replayed.Header = forReplicas.Header
	behind.expect(200, replayed)

	s.mux.Handle("/v1/", http.StripPrefix("/v1", s.mux))
	s.expect(200, s.signed(ann, "/v1/rules/a1?x=1", "body"), "body")

	account, otherAccount := f.NewAccount(t)
	s.expect(403, s.signed(otherAccount, "/me", ""))
	theirs := join(t, f.Fleet, "", lockstep.Config{AccountID: account})
	theirs.expect(200, theirs.signed(otherAccount, "/rules/b", ""))
	theirs.expect(403, theirs.signed(ann, "/me", ""))

	f.Revoke(t, "ann", ann)
	s.expect(401, s.signed(ann, "/rules/a1", ""))
}

func TestTokens(t *testing.T) {
	t.Parallel()
	key := jwttest.NewKey(t, "k", "ES256")
	provider := jwttest.Start(t, key)
	toml := fmt.Sprintf("[[auth.oidc]]\nissuer = %q\naudience = [%q]\npolicy = '%s'\n", provider.Issuer, jwttest.Audience, allow("rule/a", ""))
	f := fleettest.Start(t, fleettest.Options{Replicas: 1, TOML: toml})
	s := join(t, f, toml, lockstep.Config{MaxSignedBodyBytes: 1})

	token := provider.Token(key, jwttest.Claims{"sub": "ann", "scope": "read write"})
	must.Eventually(t, "the issuer's keys are loaded", func() bool { return webtest.Send(t, s.bearing(token, "/me")).Status == 200 })
	s.expect(200, s.bearing(token, "/rules/a"), `"Type":"oidc"`, provider.Issuer+"#ann", `["read","write"]`)
	s.expect(403, s.bearing(token, "/rules/b"))
	s.expect(401, s.bearing(provider.Token(key, jwttest.Claims{"aud": "another"}), "/me"))

	sensor := issue(t, f, "timer", "sensor")
	upload := webtest.Request(t, "POST", s.url+"/rules/b", "no signature covers this")
	upload.Header.Set("Authorization", "Bearer "+sensor.Token)
	s.expect(200, upload, `"Type":"service_account"`, `"Scope":"sensor"`, sensor.IdentityID, "no signature covers this")

	bare := webtest.Request(t, "GET", s.url+"/me", "")
	must.Equal(t, "the challenge", s.expect(401, bare).Header.Get("WWW-Authenticate"), `Bearer realm="lockstep"`)
	bare.SetBasicAuth(f.AdminUser, f.AdminPassword)
	s.expect(401, bare, "never a password")
}

func TestPathValuesAndProxies(t *testing.T) {
	t.Parallel()
	f := gatewaytest.Start(t, "")
	s := join(t, f.Fleet, "", lockstep.Config{})
	token := issue(t, f.Fleet, "timer", "sensor").Token
	s.mux.Handle("/files/{path...}", s.Require("rules:Get", "arn:aws:rules:::file/{path...}")(echo))
	s.mux.Handle("/misnamed/{id}", s.Require("rules:Get", "arn:aws:rules:::rule/{name}")(echo))
	for path, status := range map[string]int{
		"/rules/caf%C3%A9": 200, "/files/a/b.txt": 200, "/files/": 200, "/misnamed/a": 500,
		"/rules/a%2Fb": 403, "/rules/a:b": 403, "/rules/*": 403, "/rules/%00": 403, "/rules/%FF": 403,
		"/files/a%2F..%2Fb": 403, "/files/a%2F%2Fb": 403, "/files/a%5Cb": 403,
	} {
		s.expect(status, s.bearing(token, path))
	}
	must.Contain(t, s.log.String(), "no path value named")

	// The router has chosen the handler, so no spelling reaches it without its middleware.
	s.mux.Handle("/", http.NotFoundHandler())
	s.mux.Handle("DELETE /notes/7", s.Require("notes:Delete", "*")(echo))
	s.mux.Handle("admin.test/console", s.Require("console:Open", "*")(echo))
	for _, path := range []string{"/RULES/a", "/rules/a/", "/notes/7?_method=DELETE", "/console"} {
		s.expect(404, s.bearing(token, path))
	}
	s.mux.Handle("/values/{id}", s.Require("values:Get", "arn:aws:values:::{id}")(echo))
	for target, value := range map[string]string{"/values/%37": "7", "/values/7%3B%22": `7;\"`, "/values/%2537": "%37"} {
		s.expect(403, s.bearing(token, target), "arn:aws:values:::"+value+" ")
	}

	office := f.User(t, "office", allow("*", `, "Condition": {"IpAddress": {"aws:SourceIp": "192.0.2.0/24"}}`))
	for status, s := range map[int]*service{403: s, 200: join(t, f.Fleet, "", lockstep.Config{TrustedProxies: []string{"127.0.0.0/8"}})} {
		r := s.signed(office, "/rules/a", "")
		r.Header.Set("X-Forwarded-For", "192.0.2.7")
		s.expect(status, r)
	}
}

func TestAuthorize(t *testing.T) {
	t.Parallel()
	f := gatewaytest.Start(t, "")
	s := join(t, f.Fleet, "", lockstep.Config{})
	ann := f.User(t, "ann", allow("*", `, "Condition": {"StringEquals": {"rules:colour": "red"}}`))
	byColour := func(colour string) lockstep.Query {
		return lockstep.Query{Action: "rules:Get", Resource: "arn:aws:rules:::rule/a", Context: map[string][]string{"rules:Colour": {colour}}}
	}
	s.mux.Handle("/by-body", s.Authenticate(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		colour, _ := io.ReadAll(r.Body)
		if _, err := s.Authorize(r, byColour(string(colour))); err != nil {
			s.Refuse(w, r, fmt.Errorf("wrapped: %w", err))
		}
	})))
	s.expect(200, s.signed(ann, "/by-body", "red"))
	s.expect(403, s.signed(ann, "/by-body", "blue"), "AccessDenied")

	s.mux.HandleFunc("/bare", func(w http.ResponseWriter, r *http.Request) {
		if caller, err := s.Authorize(r, byColour("red")); err != nil || caller.Name != "ann" {
			s.Refuse(w, r, err)
			return
		}
		echo(w, r)
	})
	s.expect(200, s.signed(ann, "/bare", "still there"), "still there")
	s.expect(401, webtest.Request(t, "GET", s.url+"/bare", ""))
	s.mux.Handle("/twice", s.Authenticate(s.Require("rules:Get", "*")(echo)))
	s.expect(200, s.signed(f.Admin(), "/twice", "still there"), "still there")

	s.mux.HandleFunc("/broken", func(w http.ResponseWriter, r *http.Request) { s.Refuse(w, r, errors.New("private")) })
	must.Equal(t, "the cause is shown", strings.Contains(s.expect(500, webtest.Request(t, "GET", s.url+"/broken", "")).Text, "private"), false)

	// An admin token, since no policy is read for it that could show the revocation.
	admin := issue(t, f.Fleet, "deployer", "admin")
	status := func(r *http.Request, q lockstep.Query) int {
		_, err := s.Authorize(r, q)
		if e, ok := errors.AsType[*lockstep.Error](err); ok {
			return e.Status
		}
		must.OK(t, err)
		return 200
	}
	var seen []int
	s.Authenticate(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		seen = append(seen, status(r, byColour("")), status(r, lockstep.Query{Action: "rules:*", Resource: "*"}),
			status(r, lockstep.Query{Action: "rules:Get", Resource: "*", Context: map[string][]string{"aws:username": {"ann"}}}),
			status(s.bearing("another", "/me").WithContext(r.Context()), byColour("")))
		revoke(t, f.Fleet, admin)
		seen = append(seen, status(r, byColour("")))
	})).ServeHTTP(httptest.NewRecorder(), s.bearing(admin.Token, "/me"))
	must.Equal(t, "allowed, two bad queries, another's request, revoked", fmt.Sprint(seen), "[200 400 400 401 401]")
}
