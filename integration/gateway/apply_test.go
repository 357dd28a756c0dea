package gateway_test

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/lockstep-cache/lockstep"
	"github.com/lockstep-cache/lockstep/internal/server/config"
	"github.com/lockstep-cache/lockstep/internal/testkit/fleettest"
	"github.com/lockstep-cache/lockstep/internal/testkit/gatewaytest"
	"github.com/lockstep-cache/lockstep/internal/testkit/jwttest"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
	"github.com/lockstep-cache/lockstep/internal/testkit/program"
	"github.com/lockstep-cache/lockstep/internal/testkit/webtest"
)

const ordersGateway = "[[gateway]]\nname = 'orders'\n"

func routeTo(match, rule string) string {
	return fmt.Sprintf("[[gateway.route]]\nmatch = %q\n%s\n", match, rule)
}

func scope(name, action string) string {
	return fmt.Sprintf(`[[scope]]
name = %q
policy = '{"Statement": {"Effect": "Allow", "Action": %q, "Resource": "*"}}'
`, name, action)
}

var (
	publicRoot = routeTo("/", "public = true")
	closedRoot = routeTo("/", "authenticated = true")
)

// startOrders starts a fleet whose own files give the gateway "orders" those routes.
func startOrders(t *testing.T, before, routes string, shortLease ...int) *shop {
	s := &shop{service: webtest.Serve(t, echo)}
	s.Fleet = gatewaytest.Start(t, fmt.Sprintf("%s\n%supstream = %q\n%s", before, ordersGateway, s.service, routes), shortLease...)
	return s
}

// apply returns all that the command printed.
func apply(t *testing.T, f *fleettest.Fleet, rules string, code int, want string, flags ...string) string {
	t.Helper()
	stdout, stderr := f.Shell().Run(t, append([]string{"apply", "-"}, flags...), rules, code, want)
	return stdout + stderr
}

// everywhere expects the status of the very next GET at each replica's proxy and forward-auth.
func (s *shop) everywhere(t *testing.T, status int, path string, options ...option) {
	t.Helper()
	for i, url := range s.URLs["orders"] {
		expect(t, status, "GET", url+path, options...)
		expect(t, status, "GET", s.Replicas[i].URL()+"/v1/forward-auth/envoy/orders"+path, options...)
	}
}

func (s *shop) applies(t *testing.T) int {
	return pgtest.Value[int](t, s.Pool, `SELECT count(*) FROM lockstep_iam.audit WHERE action = 'ApplyRules'`)
}

const inForce = "In force on every replica."

func TestApply(t *testing.T) {
	t.Parallel()
	s, provider := startOrders(t, "", publicRoot), startIssuer(t, "'orders'")
	token := bearer(provider.token("orders"))
	rules := provider.toml + scope("customer", "orders:Get") + ordersGateway + closedRoot + routeTo("/orders/", "action = 'orders:Get'\nresource = '*'")

	must.Contain(t, apply(t, s.Fleet.Fleet, rules, 0, "Nothing was changed.", "--dry-run"),
		"changed gateway orders, route \"/\"\n  - public = true\n  + authenticated = true\n", "added issuer "+provider.Issuer, "added scope customer")
	s.everywhere(t, 200, "/")
	apply(t, s.Fleet.Fleet, "master_key = 'not sent'\n"+rules, 0, inForce)
	s.everywhere(t, 401, "/")
	s.everywhere(t, 200, "/", token)
	customer := bearer(s.serviceAccount(t, "acme", "customer", "").Token)
	s.everywhere(t, 200, "/orders/7", customer)
	s.Shell().Expect(t, "audit --action ApplyRules", "", 0, "scope customer")

	t.Run("RepeatedOrPrinted", func(t *testing.T) {
		apply(t, s.Fleet.Fleet, rules, 0, "No changes")
		printed := s.Shell().Expect(t, "rules", "", 0, "Applied at")
		s.Shell().Expect(t, "check -", printed, 0, "ok")
		apply(t, s.Fleet.Fleet, printed, 0, "No changes")
		must.Equal(t, "audit rows", s.applies(t), 1)
	})
	t.Run("AllOrNothing", func(t *testing.T) {
		apply(t, s.Fleet.Fleet, ordersGateway+publicRoot+scope("admin", "a:b"), 1, "built in")
		apply(t, s.Fleet.Fleet, "", 1, "would close every gateway")
		s.SQL(t, `ALTER TABLE lockstep_iam.token_scopes ADD CHECK (name <> 'second')`)
		apply(t, s.Fleet.Fleet, ordersGateway+publicRoot+scope("customer", "other:Get")+scope("second", "a:b"), 1, "")
		s.everywhere(t, 401, "/")
		s.everywhere(t, 200, "/orders/7", customer)
		fleettest.Send(t, s.Replicas[0].Operator, 400, "PUT /management/rules", `{"rules": "listen = ':1'"}`, "not one of the rules")
		fleettest.Shell{"LOCKSTEP_ENDPOINT": s.Replicas[0].URL(), "LOCKSTEP_TOKEN": s.serviceAccount(t, "ro", "readonly", "").Token}.
			Expect(t, "apply -", rules, 1, "not an operator")
	})
	s.Add(t)
	t.Run("OwnFilesLose", func(t *testing.T) {
		own := s.Config(t)
		own.Gateways[0].Listen = strings.TrimPrefix(s.URLs["orders"][0], "http://")
		must.OK(t, s.Replicas[0].Reload(t.Context(), own))
		s.everywhere(t, 401, "/")
		s.everywhere(t, 200, "/", token)
		s.Shell().Expect(t, "status", "", 0, "replica-2")
	})
	t.Run("AGatewayThatNoFileNames", func(t *testing.T) {
		ask := s.Replicas[1].URL() + "/v1/forward-auth/envoy/billing/"
		expect(t, 403, "GET", ask, token)
		apply(t, s.Fleet.Fleet, rules+"[[gateway]]\nname = 'billing'\n"+closedRoot, 0, inForce)
		expect(t, 200, "GET", ask, token)
		apply(t, s.Fleet.Fleet, rules+"[[gateway]]\nname = 'billing'\naccount_id = '222222222222'\n"+closedRoot, 0, inForce)
		expect(t, 403, "GET", ask, customer)
		apply(t, s.Fleet.Fleet, rules, 0, "removed gateway billing")
		expect(t, 403, "GET", ask, token)
	})
	t.Run("OpenRequestsAreDecidedAgain", func(t *testing.T) {
		socket, err := dialSocket(t, s.URLs["orders"][1], provider.token("orders"))
		must.OK(t, err)
		rules += routeTo("/live/socket", "public = true")
		apply(t, s.Fleet.Fleet, rules, 0, inForce)
		anonymous, err := dialSocket(t, s.URLs["orders"][1], "")
		must.OK(t, err)
		converse(t, socket, socket)
		converse(t, anonymous, anonymous)
		// Every request is decided again soon after it begins, and then after half a minute. Neither must end these.
		time.Sleep(600 * time.Millisecond)
		must.OK(t, errors.Join(socket.SetDeadline(time.Now().Add(25*time.Second)), anonymous.SetDeadline(time.Now().Add(25*time.Second))))
		apply(t, s.Fleet.Fleet, ordersGateway+closedRoot, 0, "removed issuer")
		for _, open := range []io.Reader{socket, anonymous} {
			_, err := io.ReadAll(open)
			must.OK(t, err)
		}
		s.everywhere(t, 401, "/", token)
	})
	t.Run("AGatewayThatIsLeftOutRefuses", func(t *testing.T) {
		apply(t, s.Fleet.Fleet, provider.toml, 0, "leaves out the gateway orders", "--dry-run")
		apply(t, s.Fleet.Fleet, provider.toml, 1, "replica-1 refuses the requests of gateway orders, because the applied rules leave this gateway out")
		s.everywhere(t, 503, "/")
		s.Shell().Expect(t, "status", "", 1, "leave this gateway out")
	})
}

func TestStatusFailsWhileFilesDiffer(t *testing.T) {
	t.Parallel()
	s := startOrders(t, "", closedRoot)
	s.Shell().Expect(t, "status", "", 0, "")
	odd := s.Config(t)
	odd.Gateways[0].Listen = strings.TrimPrefix(s.URLs["orders"][1], "http://")
	odd.Gateways[0].Routes[0].Authenticated, odd.Gateways[0].Routes[0].Public = false, true
	must.OK(t, s.Replicas[1].Reload(t.Context(), odd))
	s.Shell().Expect(t, "status", "", 1, "differ on gateway orders: replica-0 against replica-1")
	apply(t, s.Fleet.Fleet, s.Shell().Expect(t, "rules", "", 0, "No rules have been applied"), 0, inForce)
	s.everywhere(t, 401, "/")
	s.Shell().Expect(t, "status", "", 0, "")
}

func TestPathsBelongToTheHost(t *testing.T) {
	t.Parallel()
	key, folder := jwttest.NewKey(t, "k", "ES256"), t.TempDir()
	provider, keys := jwttest.New(t, "https://id.test", key), string(jwttest.Document(t, key))
	issuer := func(setting, file string) string {
		return fmt.Sprintf("[[auth.oidc]]\nissuer = %q\naudience = ['orders']\n%s = %q\n", provider.Issuer, setting, filepath.Join(folder, file))
	}
	must.Write(t, filepath.Join(folder, "own"), keys)
	f := fleettest.Start(t, fleettest.Options{Replicas: 2, Configure: func(i int, cfg *config.Config) {
		if i == 0 {
			must.OK(t, cfg.Decode([]byte(issuer("jwks_file", "own"))))
		}
	}})
	ask := func(replica int, gateway string) string {
		return f.Replicas[replica].URL() + "/v1/forward-auth/envoy/" + gateway + "/"
	}
	token := bearer(provider.Token(key, nil))
	apply(t, f, issuer("jwks_file", "applied")+ordersGateway+closedRoot+"[[gateway]]\nname = 'open'\n"+publicRoot, 1, "replica-1 cannot use the issuer https://id.test")
	expect(t, 200, "GET", ask(0, "orders"), token)
	expect(t, 200, "GET", ask(1, "open"))
	if refusal := expect(t, 503, "GET", ask(1, "orders"), token).Text; !strings.Contains(refusal, "cannot use the issuer") || strings.Contains(refusal, folder) {
		t.Errorf("the refusal must say why, and name no path: %s", refusal)
	}
	f.Shell().Expect(t, "status", "", 1, filepath.Join(folder, "applied"))

	must.Write(t, filepath.Join(folder, "applied"), keys)
	must.Equal(t, "once the file is there", settled(t, "GET", ask(1, "orders"), token).Status, 200)

	secret := must.Write(t, filepath.Join(folder, "secret"), "hunter2")
	collector := webtest.Serve(t, func(_ http.ResponseWriter, r *http.Request) {
		t.Errorf("a replica sent %q", r.Header.Get("Authorization"))
	})
	apply(t, f, fmt.Sprintf("[[auth.oidc]]\nissuer = %q\naudience = ['orders']\nbearer_token_file = %q\n", collector, secret), 1, "only the replica's own file can name")
}

func TestPublicRoutesComeUnderTheLease(t *testing.T) {
	program.Long(t)
	t.Parallel()
	s := startOrders(t, "", publicRoot, 1)
	away, url := s.Replicas[1], s.URLs["orders"][1]
	cut := func() {
		away.Link.Cut()
		must.Eventually(t, "the lease has ended", func() bool { return !away.Leased() })
	}
	cut()
	expect(t, 200, "GET", url)
	apply(t, s.Fleet.Fleet, ordersGateway+closedRoot, 1, "These did not: replica-1.")
	s.everywhere(t, 200, "/")
	must.Equal(t, "rows of rules", pgtest.Value[int](t, s.Pool, `SELECT count(*) FROM lockstep_iam.rules`), 0)

	away.Link.Heal()
	away.AwaitWarm(t)
	apply(t, s.Fleet.Fleet, ordersGateway+publicRoot, 0, inForce)
	s.everywhere(t, 200, "/")
	away.Link.BlackHole()
	apply(t, s.Fleet.Fleet, ordersGateway+closedRoot, 0, inForce)
	expect(t, 401, "GET", s.URLs["orders"][0])
	cut()
	expect(t, 503, "GET", url)
	away.Link.Heal()
	must.Equal(t, "back in touch", settled(t, "GET", url).Status, 401)
}

func TestTheFirstApplyWaitsForNoReplicaThatHasGone(t *testing.T) {
	t.Parallel()
	s := startOrders(t, "", publicRoot)
	s.Replicas[1].Shutdown()
	// A killed process leaves its report behind.
	const killed = `INSERT INTO lockstep_iam.rules_reports VALUES (1, $1, now() - interval '1 hour', false, '', '{}')`
	s.SQL(t, killed, "replica-0")
	apply(t, s.Fleet.Fleet, ordersGateway+closedRoot, 0, inForce)

	s.SQL(t, `DELETE FROM lockstep_iam.rules; DELETE FROM lockstep_iam.rules_reports WHERE instance = 1`)
	s.Confirm(t)
	expect(t, 200, "GET", s.URLs["orders"][0])
	s.SQL(t, killed, "never-replaced")
	apply(t, s.Fleet.Fleet, ordersGateway+closedRoot, 0, inForce, "--assume-stopped")
	expect(t, 401, "GET", s.URLs["orders"][0])
}

func TestAppliedRulesServeOnVouches(t *testing.T) {
	program.Long(t)
	t.Parallel()
	f := fleettest.Start(t, fleettest.Options{Witnesses: 3, TOML: "auth.cache.fanout.lease_seconds = 2"})
	apply(t, f, ordersGateway+publicRoot, 0, inForce)
	f.Outage(t)
	for _, r := range f.Replicas {
		expect(t, 200, "GET", r.URL()+"/v1/forward-auth/envoy/orders/")
	}
}

// The route asks for Read and the scope allows Write; then the route asks for Write and
// the scope allows Read. The request finds its route before the swap, and its scope after.
func TestAnOldRouteNeverMeetsANewScope(t *testing.T) {
	t.Parallel()
	s := startOrders(t, "auth.cache.preload = false", "")
	apply(t, s.Fleet.Fleet, scope("swapped", "orders:Write")+ordersGateway+routeTo("/", "action = 'orders:Read'\nresource = '*'"), 0, inForce)
	for name, url := range map[string]string{"proxy": s.URLs["orders"][0], "forward-auth": s.Replicas[0].URL() + "/v1/forward-auth/envoy/orders/"} {
		token := s.serviceAccount(t, name, "swapped", "").Token
		expect(t, 401, "GET", url)
		tx := pgtest.Begin(t, s.Pool, `LOCK lockstep_iam.token_scopes`,
			`UPDATE lockstep_iam.rules SET document = replace(document, substring(document FROM 'orders:\w+'), (SELECT substring(policy FROM 'orders:\w+') FROM lockstep_iam.token_scopes))`,
			`UPDATE lockstep_iam.token_scopes SET policy = CASE WHEN policy ~ 'Write' THEN replace(policy, 'Write', 'Read') ELSE replace(policy, 'Read', 'Write') END`)
		status := make(chan int)
		go func() { status <- send(t, "GET", url, bearer(token)).Status }()
		pgtest.Until(t, s.Pool, `EXISTS (SELECT FROM pg_stat_activity
			WHERE datname = current_database() AND wait_event_type = 'Lock' AND query ~ 'service_tokens' AND query !~ 'signing_keys.*rules|rules.*signing_keys')`)
		must.OK(t, tx.Commit(t.Context()))
		must.Equal(t, name, <-status, http.StatusForbidden)
	}
}

func TestAnEmbeddingServiceFollowsAppliedIssuers(t *testing.T) {
	t.Parallel()
	f := fleettest.Start(t, fleettest.Options{Replicas: 1})
	own, applied, third := startIssuer(t, "'orders'"), startIssuer(t, "'orders'"), startIssuer(t, "'billing'")
	url := embed(t, f, own.toml, lockstep.Config{})
	expect(t, 200, "GET", url, bearer(own.token("orders")))
	apply(t, f, applied.toml, 0, inForce)
	expect(t, 401, "GET", url, bearer(own.token("orders")))
	expect(t, 200, "GET", url, bearer(applied.token("orders")))

	chosen := embed(t, f, "", lockstep.Config{Audience: []string{"orders"}})
	apply(t, f, applied.toml+third.toml, 1, "the service has not chosen among the fleet's issuers")
	expect(t, 503, "GET", url, bearer(third.token("billing")))
	expect(t, 401, "GET", chosen, bearer(third.token("billing")))
	expect(t, 200, "GET", chosen, bearer(applied.token("orders")))
}

func TestCheckNamesEachFault(t *testing.T) {
	t.Parallel()
	offline := fleettest.Shell{}
	offline.Expect(t, "check -", gatewaytest.Snippet(t, manual, "toml"), 0, "-: ok")
	offline.Expect(t, "check -", gatewaytest.Snippet(t, "../../docs/rules.md", "toml"), 0, "-: ok")
	offline.Expect(t, "check -", "[[scope]]\npolcy = ''", 1, `line 2: unknown key "scope.polcy"`)
	offline.Expect(t, "check "+filepath.Join(t.TempDir(), "missing"), "", 1, "no such file")
	faults := offline.Expect(t, "check -", "listen = '80'\n"+scope("Bad", "a:b")+scope("twice", "a:b")+scope("twice", "a:b")+
		ordersGateway+"audience = ['x']\n"+routeTo("/a/*", "public = true")+routeTo("/b", ""), 1, "")
	must.Contain(t, faults, "listen must be", `scope "Bad"`, "another scope", "none of its issuers", `route 1 ("/a/*")`, `route 2 ("/b")`)
	must.Equal(t, "lines", strings.Count(faults, "\n"), 6)
	offline.Expect(t, "check -", ordersGateway+"service = '"+strings.Repeat("x", 600<<10)+"'", 1, "the limit is 524288")
}
