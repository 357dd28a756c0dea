//go:build unix

package compat

import (
	"fmt"
	"net/http"
	"net/http/cookiejar"
	"net/url"
	"regexp"
	"testing"

	"github.com/lockstep-cache/lockstep/internal/testkit/jwttest"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/oauthtest"
	"github.com/lockstep-cache/lockstep/internal/testkit/program"
	"github.com/lockstep-cache/lockstep/internal/testkit/webtest"
)

// peers are the servers and clients around a fleet, which outlive its upgrade.
type peers struct {
	oauth     *oauthtest.Provider
	issuer    *jwttest.Provider
	issuerKey jwttest.Key
	tables    string // the address of the DynamoDB gateway
	browser   *http.Client
}

// startPeers also adds them to the configuration of db's replicas.
func startPeers(t *testing.T, db *database) *peers {
	jar, err := cookiejar.New(nil)
	must.OK(t, err)
	p := &peers{oauth: oauthtest.Start(t, nil), issuerKey: jwttest.NewKey(t, "first", "ES256"), tables: program.FreeAddress(t), browser: &http.Client{Jar: jar}}
	p.issuer = jwttest.Start(t, p.issuerKey)
	dynamoDB := webtest.Serve(t, func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "{}") })
	db.config += fmt.Sprintf(`
		[[auth.oidc]]
		issuer = %q
		audience = [%q]
		policy = %q
		[[gateway]]
		name = "tables"
		kind = "dynamodb"
		region = "us-east-1"
		listen = %q
		upstream = %q`, p.issuer.Issuer, jwttest.Audience, allow("rules:Get"), p.tables, dynamoDB)
	return p
}

// token returns one of the issuer's, signed with its current key.
func (p *peers) token(claims jwttest.Claims) output {
	return output{Token: p.issuer.Token(p.issuerKey, claims)}
}

// open sends a request from the browser, follows redirects and returns the page.
func (p *peers) open(t *testing.T, method, url, form string, status int) string {
	t.Helper()
	request := webtest.Request(t, method, url, form)
	request.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	reply := webtest.SendWith(t, p.browser, request)
	must.Equal(t, fmt.Sprintf("%s %s, which says %.300s", method, url, reply.Text), reply.Status, status)
	return reply.Text
}

var csrfToken = regexp.MustCompile(`name="csrf_token" value="([^"]+)"`)

func (p *peers) signIn(t *testing.T, r *replica, password string, status int) string {
	token := csrfToken.FindStringSubmatch(p.open(t, http.MethodGet, r.url+"/console/login", "", http.StatusOK))[1]
	form := url.Values{"csrf_token": {token}, "form": {"sign-in"}, "username": {"admin"}, "password": {password}}
	return p.open(t, http.MethodPost, r.url+"/console/login", form.Encode(), status)
}

// consent authorizes a flow at the provider, and returns to r.
func (p *peers) consent(t *testing.T, r *replica, flow output) {
	p.open(t, http.MethodGet, r.url+oauthtest.Consent(t, flow.AuthorizeURL).RequestURI(), "", http.StatusOK)
}

func (p *peers) createTable(t *testing.T, as output, body string) {
	request := webtest.Request(t, http.MethodPost, "http://"+p.tables, body)
	request.Header.Set("Content-Type", "application/x-amz-json-1.0")
	request.Header.Set("X-Amz-Target", "DynamoDB_20120810.CreateTable")
	reply := webtest.Send(t, webtest.Sign(t, request, as.key(), "dynamodb", body))
	must.Equal(t, "CreateTable, which says "+reply.Text, reply.Status, http.StatusOK)
}
