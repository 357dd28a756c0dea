package gateway_test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/lockstep-cache/lockstep"
	"github.com/lockstep-cache/lockstep/internal/testkit/fleettest"
	"github.com/lockstep-cache/lockstep/internal/testkit/gatewaytest"
	"github.com/lockstep-cache/lockstep/internal/testkit/jwttest"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/webtest"
	"github.com/lockstep-cache/lockstep/internal/transport/api"
)

// An issuer is a provider whose tokens may do anything.
type issuer struct {
	*jwttest.Provider
	key  jwttest.Key
	toml string
}

func startIssuer(t *testing.T, audiences string) issuer {
	key := jwttest.NewKey(t, "k", "ES256")
	p := jwttest.Start(t, key)
	return issuer{p, key, fmt.Sprintf("[[auth.oidc]]\nissuer = %q\naudience = [%s]\npolicy = '%s'\n", p.Issuer, audiences,
		`{"Version": "2012-10-17", "Statement": {"Effect": "Allow", "Action": "*", "Resource": "*"}}`)}
}

func (i issuer) token(audience ...string) string {
	return i.Token(i.key, jwttest.Claims{"aud": audience})
}

// embed returns the URL of an echo behind the middleware.
func embed(t *testing.T, f *fleettest.Fleet, toml string, cfg lockstep.Config) string {
	frontend, err := joinFleet(t, f, toml, cfg)
	must.OK(t, err)
	return webtest.Serve(t, frontend.Authenticate(http.HandlerFunc(echo)).ServeHTTP)
}

// settled sends a request until the replica can tell, which it cannot before it has an issuer's keys.
func settled(t *testing.T, method, url string, options ...option) (a answer) {
	t.Helper()
	must.Eventually(t, "the issuer's keys are loaded", func() bool {
		a = send(t, method, url, options...)
		return a.Status != http.StatusServiceUnavailable
	})
	return a
}

func TestTokensPassOnlyWhereTheyAreMeantTo(t *testing.T) {
	t.Parallel()
	const sts = "sts.amazonaws.com"
	staff, partner, ci := startIssuer(t, "'orders', 'billing'"), startIssuer(t, "'billing'"), startIssuer(t, "'"+sts+"'")
	issuers, service := staff.toml+partner.toml+ci.toml, webtest.Serve(t, echo)
	tokens := []string{staff.token("orders"), staff.token("billing", "x"), partner.token("billing"), ci.token(sts), ci.token(sts, "billing")}
	entrances := []struct {
		name              string
		issuers, audience []string
		want              string
	}{
		{"unchosen", nil, nil, "401 401 401 401 401"},
		{"either", nil, []string{"billing"}, "401 401 401 401 401"},
		{"billing", []string{staff.Issuer, partner.Issuer}, []string{"billing"}, "401 200 200 401 401"},
		{"partners", []string{partner.Issuer}, nil, "401 401 200 401 401"},
		{"builds", nil, []string{sts}, "401 401 401 200 200"},
		{"keys-only", []string{}, nil, "401 401 401 401 401"},
	}
	missing := []string{"Audience", "Issuers"} // from the first entrances
	toml := issuers
	for _, d := range entrances[len(missing):] { // A gateway that has not chosen does not start.
		var settings string
		for key, names := range map[string][]string{"issuers": d.issuers, "audience": d.audience} {
			if list, _ := json.Marshal(names); names != nil {
				settings += fmt.Sprintf("%s = %s\n", key, list)
			}
		}
		toml += open(d.name, service, settings)
	}
	f := gatewaytest.Start(t, toml)
	main := f.Replicas[0].URL()

	check := func(where, want string, ask func(token string) answer) {
		t.Helper()
		var got []string
		for _, token := range tokens {
			got = append(got, fmt.Sprint(ask(token).Status))
		}
		if got := strings.Join(got, " "); got != want {
			t.Errorf("%s: got %s, want %s", where, got, want)
		}
	}
	get := func(url string) func(string) answer {
		return func(token string) answer { return settled(t, "GET", url, bearer(token)) }
	}
	for i, d := range entrances {
		check("/v1/authorize like "+d.name, d.want, func(token string) answer {
			in, _ := json.Marshal(api.AuthorizeRequest{
				Method: "GET", URL: service, Headers: map[string]api.Strings{"Authorization": {"Bearer " + token}},
				Action: "orders:Get", Resource: "*", Issuers: d.issuers, Audience: d.audience,
			})
			return settled(t, "POST", main+"/v1/authorize", body(string(in)))
		})
		cfg := lockstep.Config{Issuers: d.issuers, Audience: d.audience}
		if i < len(missing) {
			_, err := joinFleet(t, f.Fleet, issuers, cfg)
			must.Contain(t, fmt.Sprint(err), missing[i]+`: []string{"`)
			continue
		}
		check(d.name+"'s proxy", d.want, get(f.URLs[d.name][0]))
		check(d.name+"'s forward-auth", d.want, get(main+"/v1/forward-auth/envoy/"+d.name+"/"))
		expect(t, 200, "GET", f.URLs[d.name][0], signed(t, f.Admin(), ""))
		check("middleware like "+d.name, d.want, get(embed(t, f.Fleet, issuers, cfg)))
	}
	check("the management API", "403 403 403 401 401", get(main+"/management/accounts"))
}

func TestRoutesAndSignaturesSeeOneHost(t *testing.T) {
	t.Parallel()
	service, routes := webtest.Serve(t, echo), ""
	for _, match := range []string{"api.test/admin/", "inner.test/ops/", "api.test/one/", "inner.test/two/", "fleet.test/admin/"} {
		routes += fmt.Sprintf("[[gateway.route]]\nmatch = %q\naction = 'orders:Admin'\nresource = '*'\n", match)
	}
	routes += "[[gateway.route]]\nmatch = 'inner.test/one/'\npublic = true\n[[gateway.route]]\nmatch = 'api.test/two/'\npublic = true\n"
	start := func(proxy string) *gatewaytest.Fleet {
		return gatewaytest.Start(t, "external_url = 'http://fleet.test'\ntrusted_proxies = ['"+proxy+"']\n"+open("plain", service, "")+routes+
			open("fixed", service, "external_host = 'api.test'")+routes+open("moved", service, "trust_forwarded_host = true")+routes)
	}
	f := start("127.0.0.1")
	nobody := f.User(t, "nobody", readOrder7)
	host := func(name string) option { return func(r *http.Request) { r.Host = name } }
	prefixed := func(r *http.Request) { r.URL.Path = "/v1/forward-auth/envoy/fixed" + r.URL.Path }
	moved := header("X-Forwarded-Host", "forged.test, api.test")

	for url, balancer := range map[string]option{f.URLs["fixed"][0]: host("inner.test"), f.URLs["moved"][0]: moved, f.Replicas[0].URL(): prefixed} {
		for path, status := range map[string]int{"/x": 200, "/admin/x": 403, "/ops/x": 403, "/one/x": 403, "/two/x": 403} {
			expect(t, status, "GET", url+path, host("api.test"), signed(t, nobody, ""), host("inner.test"), balancer)
			expect(t, 200, "GET", url+path, host("api.test"), signed(t, f.Admin(), ""), host("inner.test"), balancer)
		}
	}
	a := expect(t, 200, "GET", f.URLs["moved"][0], host("api.test"), signed(t, nobody, ""), host("inner.test"), moved)
	expectHeaders(t, a.seen.Header, "X-Forwarded-Host", "api.test")

	// The fleet's external host is tried for any signature, so its routes must apply too.
	expect(t, 200, "PUT", f.URLs["plain"][0]+"/x", host("fleet.test"), body("x"), signed(t, nobody, "x"), host("inner.test"))
	expect(t, 403, "PUT", f.URLs["plain"][0]+"/admin/x", host("fleet.test"), body("x"), signed(t, nobody, "x"), host("inner.test"))

	// The header counts only by the setting, and only from a trusted proxy.
	expect(t, 401, "GET", f.URLs["plain"][0], host("api.test"), signed(t, nobody, ""), host("inner.test"), moved)
	f = start("192.0.2.1")
	expect(t, 401, "GET", f.URLs["moved"][0], host("api.test"), signed(t, f.Admin(), ""), host("inner.test"), moved)
}
