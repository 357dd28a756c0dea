// Package openapi holds docs/openapi.yaml against a running replica.
package openapi

import (
	"bytes"
	"encoding/json"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/getkin/kin-openapi/openapi3"
	"github.com/google/go-cmp/cmp"

	"github.com/lockstep-cache/lockstep/internal/cli/client"
	"github.com/lockstep-cache/lockstep/internal/testkit/fleettest"
	"github.com/lockstep-cache/lockstep/internal/testkit/jwttest"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
)

func TestMain(m *testing.M) { pgtest.Main(m) }

func TestTheFileDescribesTheReplica(t *testing.T) {
	doc, err := openapi3.NewLoader().LoadFromFile("../../../docs/openapi.yaml")
	if err == nil {
		err = doc.Validate(t.Context())
	}
	must.OK(t, err)
	var described []string
	for path, item := range doc.Paths.Map() {
		for method := range item.Operations() {
			described = append(described, method+" "+path)
		}
	}
	slices.Sort(described)

	issuer := jwttest.Start(t, jwttest.NewKey(t, "k", "ES256")).Issuer
	f := fleettest.Start(t, fleettest.Options{Witnesses: 3, TOML: `
		auth.cache.fanout.lease_seconds = 2
		[[auth.oidc]]
		issuer = "` + issuer + `"
		audience = ["orders"]
		[[gateway]]
		name = "open"
		[[gateway.route]]
		match = "/"
		public = true`})
	var served []string
	for _, pattern := range f.Replicas[0].Routes() {
		if !strings.Contains(pattern, " ") {
			pattern = "GET " + pattern // it takes any method
		}
		if !strings.Contains(pattern, " /console") {
			served = append(served, strings.TrimSuffix(pattern, "{$}"))
		}
	}
	slices.Sort(served)
	if diff := cmp.Diff(described, served); diff != "" {
		t.Errorf("routes (-described +served):\n%s", diff)
	}

	w := &walk{t: t, doc: doc, operator: f.Replicas[0].Operator}
	w.oidcRoutes(issuer)
	w.everyRoute(f)
	slices.Sort(w.called)
	if diff := cmp.Diff(described, slices.Compact(w.called)); diff != "" {
		t.Errorf("routes (-described +called by this test):\n%s", diff)
	}
}

// walk calls routes and checks each request and reply against the file.
type walk struct {
	t        *testing.T
	doc      *openapi3.T
	operator client.Client
	called   []string
}

// picked has the fields of replies that later calls need.
type picked struct {
	ID           json.RawMessage `json:"id"`
	Token        string          `json:"token"`
	TokenID      string          `json:"jti"`
	AuthorizeURL string          `json:"authorize_url"`
}

func (w *walk) call(route, body string, status int, params ...string) picked {
	w.t.Helper()
	return w.callAs(w.operator, route, body, status, params...)
}

// callAs fills the route's parameters in order. One more is the query.
func (w *walk) callAs(c client.Client, route, body string, status int, params ...string) (p picked) {
	w.t.Helper()
	w.called = append(w.called, route)
	method, path, _ := strings.Cut(route, " ")
	op := w.doc.Paths.Value(path).GetOperation(method)
	for _, param := range params {
		if open := strings.IndexByte(path, '{'); open >= 0 {
			path = path[:open] + param + path[strings.IndexByte(path, '}')+1:]
		} else {
			path += param
		}
	}
	if body != "" {
		w.conform(route+" request", op.RequestBody.Value.Content, []byte(body))
	}
	reply := []byte(fleettest.Send(w.t, c, status, method+" "+path, body))
	response := op.Responses.Value(strconv.Itoa(status))
	if response == nil && status >= http.StatusBadRequest {
		response = op.Responses.Default()
	}
	if response == nil {
		w.t.Fatalf("%s: the status %d is not described", route, status)
	}
	if w.conform(route+" reply", response.Value.Content, reply) {
		_ = json.Unmarshal(reply, &p) // It has just been decoded once.
	}
	return p
}

// conform checks text against content's JSON schema, and reports whether there is one.
func (w *walk) conform(what string, content openapi3.Content, text []byte) bool {
	w.t.Helper()
	media := content["application/json"]
	if media == nil {
		if json.Valid(bytes.TrimSpace(text)) {
			w.t.Errorf("%s is JSON, which is not described", what)
		}
		return false
	}
	var value any
	err := json.Unmarshal(text, &value)
	if err == nil {
		err = media.Schema.Value.VisitJSON(value)
	}
	if err != nil {
		w.t.Errorf("%s: %v", what, err)
	}
	return true
}

func (w *walk) everyRoute(f *fleettest.Fleet) {
	const other = "222222222222"
	anonymous := client.Client{Endpoint: w.operator.Endpoint}
	as := func(p picked) client.Client { return client.Client{Endpoint: w.operator.Endpoint, Token: p.Token} }

	question, err := client.Signed(w.t.Context(), f.Admin(), "orders:Get", "*")
	must.OK(w.t, err)
	signed, _ := json.Marshal(question)
	w.call("POST /v1/authorize", string(signed), 200)
	w.call("POST /v1/authorize", `{"method": "GET", "url": "http://x/", "action": "a:b", "resource": "*"}`, 401)
	w.callAs(anonymous, "GET /v1/forward-auth/{proxy}/{gateway}", "", 200, "envoy", "open", "/")
	w.callAs(anonymous, "POST /", "", 403, "?Action=GetCallerIdentity")
	w.callAs(anonymous, "GET /", "", 403, "?Action=GetCallerIdentity")
	w.callAs(anonymous, "POST /v1/vouch", "", 403)
	w.callAs(anonymous, "GET /management/cluster", "", 401)

	w.call("POST /management/cache/confirm", "", 200)
	w.call("POST /management/explain", `{"gateway": "open", "method": "GET", "path": "/", "principal": "admin"}`, 200)
	w.call("PUT /management/rules", `{"rules": "[[gateway]]\nname = 'new'"}`, 200)
	w.call("GET /management/rules", "", 200)
	w.call("GET /management/lost-changes", "", 200)
	w.call("POST /management/lost-changes/accept", "", 200)
	w.call("POST /management/cluster/declare-dead", "", 200)
	w.call("POST /management/cache/invalidate", `{"scope": "user", "selectors": {"account_id": "123456789012", "user_name": "admin"}}`, 200)
	w.call("POST /management/accounts", `{"account_id": "`+other+`", "name": "acme"}`, 201)
	w.call("POST /management/accounts/{id}/iam/{action}", `{"UserName": "alice"}`, 200, other, "CreateUser")
	w.call("POST /management/accounts/{id}/admin-key", "", 201, other)
	w.call("POST /management/accounts/{id}/access-keys", `{"user_name": "alice", "access_key_id": "IMPORTED", "secret_access_key": "0123456789abcdef"}`, 201, other)
	w.call("GET /management/access-keys/{id}", "", 200, "IMPORTED")
	w.call("POST /management/access-keys/{id}/revoke", `{"descendants": true}`, 200, "IMPORTED")
	w.call("PUT /management/accounts/{id}/default", "", 204, fleettest.AccountID)
	w.call("POST /management/accounts/{id}/iam/{action}", `{"UserName": "alice", "PolicyName": "mistake",
		"PolicyDocument": "{\"Statement\": {\"Effect\": \"Deny\", \"Action\": \"iam:GetUsr\", \"Resource\": \"*\"}}"}`, 200, other, "PutUserPolicy")
	w.call("GET /management/policies/review", "", 200)
	w.call("DELETE /management/accounts/{id}", "", 204, other)
	w.call("POST /management/operators", `{"name": "second", "password": "correct horse battery"}`, 201)
	w.call("GET /management/operators", "", 200)
	w.call("DELETE /management/operators/{name}", "", 204, "second")

	w.call("PUT /management/token-scopes/{name}", `{"policy": {"Statement": {"Effect": "Allow", "Action": "a:*", "Resource": "*"}}, "refreshes": true}`, 200, "mine")
	w.call("PUT /management/token-scopes/{name}", `{"issues": ["sensor"]}`, 200, "mine")
	w.call("DELETE /management/token-scopes/{name}", "", 204, "mine")
	executor := w.call("POST /service-accounts", `{"name": "runner", "scope": "executor", "ttl_days": 1}`, 201)
	w.callAs(as(executor), "POST /executions/{execution_id}/tokens", `{"timeout_seconds": 60}`, 201, "7")
	w.callAs(as(executor), "DELETE /executions/{execution_id}", `{"reason": "done"}`, 200, "7")
	w.call("DELETE /tokens/{jti}", `{"reason": "leaked"}`, 200, w.callAs(as(executor), "POST /auth/refresh", "", 200).TokenID)
	w.call("POST /service-accounts/{identity_id}/tokens", "", 201, "runner")
	w.call("POST /service-accounts/{identity_id}/rotate", `{"overlap_seconds": 60}`, 201, "runner")
	w.call("GET /management/access-keys/{id}", "", 200, executor.TokenID)
	w.call("GET /service-accounts/{identity_id}", "", 200, "runner")
	w.call("DELETE /service-accounts/{identity_id}", `{"reason": "retired"}`, 200, "runner")
	w.call("GET /service-accounts", "", 200, "?include=revoked,executions")
	w.call("POST /management/signing-keys/rotate", `{"revoke_old": true}`, 200)

	provider := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		_, _ = io.WriteString(w, `{"access_token": "`+r.FormValue("grant_type")+`", "refresh_token": "r", "expires_in": 3600, "scope": "read"}`)
	}))
	defer provider.Close()
	const connection = " /management/connections/{kind}/{name}"
	w.call("PUT"+connection, `{"grant": "authorization_code", "client_id": "c", "client_secret": "s",
		"authorize_url": "`+provider.URL+`", "token_url": "`+provider.URL+`"}`, 200, "crm", "main")
	consent, err := url.Parse(w.call("POST"+connection+"/connect", "", 200, "crm", "main").AuthorizeURL)
	must.OK(w.t, err)
	w.callAs(anonymous, "GET /oauth/callback", "", 200, "?code=x&state="+url.QueryEscape(consent.Query().Get("state")))
	w.call("GET /v1/connections/{kind}/{name}/token", "", 200, "crm", "main")
	w.call("POST"+connection+"/refresh", "", 200, "crm", "main")
	w.call("POST /v1/connections/{kind}/{name}/refused", `{"access_token": "a"}`, 200, "crm", "main")
	w.call("GET"+connection, "", 200, "crm", "main")
	w.call("GET"+connection+"/events", "", 200, "crm", "main")

	for _, path := range []string{
		"/healthz", "/readyz", "/metrics", "/.well-known/jwks.json", "/management/cluster", "/management/auth-cache-metrics",
		"/management/audit", "/management/accounts", "/management/token-scopes", "/management/signing-keys", "/management/connections",
	} {
		w.call("GET "+path, "", 200)
	}
	w.call("DELETE"+connection, "", 204, "crm", "main")
	w.call("PUT /management/operators/{name}/password", `{"password": "correct horse battery"}`, 204, f.AdminUser)

	w.operator.Password = "correct horse battery"
	w.call("GET /management/cluster", "", 200)
	f.Outage(w.t)
	w.call("GET /management/cluster", "", 200)
}
