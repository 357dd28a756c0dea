package services

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/lockstep-cache/lockstep/internal/testkit/gatewaytest"
	"github.com/lockstep-cache/lockstep/internal/testkit/jwttest"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
	"github.com/lockstep-cache/lockstep/internal/testkit/webtest"
)

func TestMain(m *testing.M) { pgtest.Main(m) }

const (
	manual = "../../../docs/gateways.md"
	seed   = 1
	// disguises is the number of random requests for each service at each entrance.
	disguises = 400

	settings = `trusted_proxies = ["127.0.0.1"]
[[auth.oidc]]
issuer = %q
audience = [%q]
policy = '''{"Version": "2012-10-17", "Statement": [
	{"Effect": "Allow", "Action": "orders:Get", "Resource": "*"},
	{"Effect": "Deny", "Action": "orders:Get", "Resource": "arn:aws:orders:::order/7"}]}'''
`
	gateway = `[[gateway]]
name = %q
upstream = %q
preserve_host = %t
route = [
	{match = "/", public = true},
	{match = "/admin/login", public = true},
	{match = "/admin/", all_permissions = ["admin"]},
	{match = "GET /report", all_permissions = ["admin"]},
	{match = "admin.test/console", all_permissions = ["admin"]},
	{match = "GET /orders/{id}", action = "orders:Get", resource = "arn:aws:orders:::order/{id}"},
	{match = "POST /orders/{id}", authenticated = true},
	{match = "DELETE /orders/{id}", all_permissions = ["admin"]},
]
`
)

// honest is a plain request for each guarded handler.
var honest = []struct{ handler, method, host, path string }{
	{"admin", "GET", "www.test", "/admin/secret"},
	{"admin", "GET", "www.test", "/admin/"},
	{"report", "GET", "www.test", "/report"},
	{"console", "GET", "admin.test", "/console"},
	{"get 7", "GET", "www.test", "/orders/7"},
	{"get 8", "GET", "www.test", "/orders/8"},
	{"post 7", "POST", "www.test", "/orders/7"},
	{"delete 7", "DELETE", "www.test", "/orders/7"},
}

// mayRun says what the routes mean, without their help.
func mayRun(caller, handler string) bool {
	verb, id, _ := strings.Cut(handler, " ")
	switch caller {
	case "admin":
		return verb != "get" || id != "7"
	case "alice":
		return verb == "post" || verb == "get" && id != "7"
	}
	return false
}

// A trial is a request that has been sent. An honest one names the handler that it is for.
type trial struct {
	request
	entrance, caller, handler string
	status                    int
}

func (c trial) String() string {
	return fmt.Sprintf("%s through %s got %d for %.600q", c.caller, c.entrance, c.status, c.request)
}

func TestAGuardedHandlerRunsOnlyForWhomItsRouteAdmits(t *testing.T) {
	for name, start := range services {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			runs := filepath.Join(t.TempDir(), "runs")
			must.Write(t, runs, "")
			service := start(t, runs)
			key := jwttest.NewKey(t, "k", "ES256")
			provider := jwttest.Start(t, key)
			f := gatewaytest.Start(t, gatewaytest.LongLease+fmt.Sprintf(settings, provider.Issuer, jwttest.Audience)+
				fmt.Sprintf(gateway, "orders", service, true)+fmt.Sprintf(gateway, "hostless", service, false))
			tokens := map[string]string{
				"alice": provider.Token(key, jwttest.Claims{"sub": "alice"}),
				"admin": provider.Token(key, jwttest.Claims{"sub": "admin", "scope": "admin"}),
			}
			must.Eventually(t, "the issuer's keys are loaded", func() bool {
				r := webtest.Request(t, "GET", f.Replicas[0].URL()+"/v1/forward-auth/envoy/orders/report", "")
				r.Header.Set("Authorization", "Bearer "+tokens["admin"])
				return webtest.Send(t, r).Status == http.StatusOK
			})

			var trials []trial
			for i, entrance := range []struct {
				name, url string
				seesForms bool
			}{
				{"the proxy", f.URLs["orders"][0], true},
				{"the proxy without preserve_host", f.URLs["hostless"][0], true},
				{"nginx", gatewaytest.Nginx(t, manual, f.Replicas[0].URL(), service), false},
				{"Caddy", gatewaytest.Caddy(t, manual, f.Replicas[0].URL(), service), false},
			} {
				try := func(caller, handler string, r request) {
					r.headers = append(slices.Clip(r.headers), fmt.Sprint("Case: ", len(trials)))
					if token := tokens[caller]; token != "" {
						r.headers = append(r.headers, "Authorization: Bearer "+token)
					}
					trials = append(trials, trial{r, entrance.name, caller, handler, r.send(t, entrance.url)})
				}
				for _, h := range honest {
					for _, caller := range []string{"anonymous", "alice", "admin"} {
						try(caller, h.handler, request{method: h.method, host: h.host, path: h.path})
					}
				}
				d := disguiser{rand.New(rand.NewPCG(seed, uint64(i))), entrance.seesForms}
				for range disguises {
					h := honest[d.IntN(len(honest))]
					try(d.pick("anonymous", "alice", "alice", "admin"), "", d.disguise(request{method: h.method, host: h.host, path: h.path}))
				}
			}
			checkRuns(t, trials, must.Read(t, runs))
		})
	}
}

func checkRuns(t *testing.T, trials []trial, runs string) {
	ran, disguisedRuns := map[int]string{}, map[string]int{}
	for line := range strings.Lines(runs) {
		fields := strings.SplitN(strings.TrimSuffix(line, "\n"), "\t", 4)
		i, err := strconv.Atoi(fields[0])
		must.OK(t, err)
		c, principal, forwarded, handler := trials[i], fields[1], fields[2], fields[3]
		switch {
		case !mayRun(c.caller, handler):
			t.Errorf("%q ran: %v", handler, c)
		case !strings.HasSuffix(principal, c.caller) || strings.Contains(principal+forwarded, forged):
			t.Errorf("%q saw the principal %q from %q: %v", handler, principal, forwarded, c)
		}
		ran[i] = handler
		if c.handler == "" {
			disguisedRuns[c.entrance]++
		}
	}
	for i, c := range trials {
		if c.handler != "" && mayRun(c.caller, c.handler) && (ran[i] != c.handler || c.status != http.StatusOK) {
			t.Errorf("%q did not run: %v", c.handler, c)
		}
	}
	t.Logf("disguised requests that reached a guarded handler: %v", disguisedRuns)
	for _, c := range trials {
		if disguisedRuns[c.entrance] < disguises/20 {
			t.Fatalf("too few disguised requests pass %s for their refusal to show anything", c.entrance)
		}
	}
}
