package config

import (
	"strings"
	"testing"

	"github.com/lockstep-cache/lockstep/internal/testkit/must"
)

func TestBadGatewaysAreNamed(t *testing.T) {
	const proxy = "listen = ':1'\nupstream = 'http://u'\n"
	for toml, cause := range map[string]string{
		"[[gateway]]\nname = 'g'":                                  "another gateway has this name",
		"kind = 's3'":                                              "kind must be",
		"account_id = '7'":                                         "12 digits",
		"listen = ':1'":                                            "set together",
		"listen = '1'\nupstream = 'http://u'":                      "host:port",
		"listen = ':1'\nupstream = 'u:80'":                         "upstream must",
		"listen = ':1'\nupstream = 'http://a:b@u'":                 "upstream must",
		"timeout_seconds = 0":                                      "timeout_seconds",
		"pass_credential = true":                                   "need an upstream",
		proxy + "max_signed_body_bytes = 0":                        "more than zero",
		proxy + "connection = 'crm'":                               "kind/name",
		proxy + "connection='a/b'\npass_credential=true":           "keep one",
		"kind = 'dynamodb'":                                        "needs listen and upstream",
		proxy + "kind = 'dynamodb'\n[[gateway.route]]":             "takes no routes",
		proxy + "upstream_ca_file = 'ca.pem'":                      "needs an https upstream",
		"[[gateway.route]]\nmatch = '/internal/*'\npublic = true":  `write match = "/internal/"`,
		"issuers = ['https://nobody.test']":                        "not spelt as the issuer",
		"audience = ['orders']":                                    "none of its issuers lists",
		"audience = []":                                            "must not be empty",
		"cors_origins = ['https://app.test/']":                     "without a path",
		"pass_claims = ['org_id', 'Org-ID']":                       "both be sent as Lockstep-Claim-Org-Id",
		"pass_claims = ['é']":                                      "ASCII letter or digit",
		proxy + "kind = 'dynamodb'\npass_claims = ['a']":           "or pass_claims",
		"cors_origins = ['null']":                                  "cors_origins",
		proxy + "trust_forwarded_host = true":                      "needs trusted_proxies",
		proxy + "trust_forwarded_host = true\nexternal_host = 'a'": "excludes external_host",
		"[[gateway.route]]\nmatch = 'GET /a'":                      `route 1 ("GET /a")`,
		"[[gateway.route]]\nmatch = '/'\nall_permissions = []":     `route 1 ("/")`,
	} {
		c := Default()
		must.OK(t, c.Decode([]byte("[[gateway]]\nname = 'g'\n"+toml)))
		if err := c.Validate(); err == nil || !strings.Contains(err.Error(), `gateway "g"`) || !strings.Contains(err.Error(), cause) {
			t.Errorf("%s\ngot %v, want %q", toml, err, cause)
		}
	}
}

func decoded(t *testing.T, toml string) Config {
	t.Helper()
	c := Default()
	must.OK(t, c.Decode([]byte(toml)))
	return c
}

func TestATokenRuleThatIsProbablyAHoleIsRefused(t *testing.T) {
	issuer := func(name, audience string) string {
		return "[[auth.oidc]]\nissuer = 'https://" + name + "'\naudience = [" + audience + "]\n"
	}
	const github, consumers = "token.actions.githubusercontent.com", "login.microsoftonline.com/9188040d-6c67-4c5b-b112-36a304b66dad/v2.0"
	for _, c := range []struct{ issuers, gateway, line string }{
		{"", "", ""},
		{issuer("a", "'x'") + issuer(github, "'sts.amazonaws.com'"), "", ""},
		{issuer("a", "'x', 'y'"), "", `audience = ["x"]`},
		{issuer("a", "'x', 'y'"), "audience = ['x', 'y']", ""},
		{issuer("a", "'x'") + issuer("b", "'y'"), "", `audience = ["x"]`},
		{issuer("a", "'x'") + issuer("b", "'y'"), "issuers = ['https://b']", ""},
		{issuer("a", "'x'") + issuer("b", "'x'"), "", `issuers = ["https://a"]`},
		{issuer("a", "'x'") + issuer("b", "'x'"), "audience = ['x']", `issuers = ["https://a"]`},
		{issuer("a", "'y'") + issuer("b", "'x'") + issuer("c", "'x'"), "audience = ['x']", `issuers = ["https://b"]`},
		{issuer("a", "'x'") + issuer("b", "'x'"), "audience = ['x']\nissuers = ['https://a', 'https://b']", ""},
		{issuer("a", "'x'") + issuer("b", "'y'"), "audience = ['x', 'y']", ""},
		{issuer("a", "'x', 'y'"), "issuers = []", ""},
		{issuer("accounts.google.com", "'x'") + "required_claims = {azp = 'x'}\n", "", "required_claims = { hd ="},
		{issuer("slack.com", "'x'"), "", `required_claims = { "https://slack.com/team_id" =`},
		{issuer(consumers, "'x'"), "", "required_claims = { oid ="},
		{issuer("login.microsoftonline.com/common/v2.0", "'x'") + "issuer_aliases = ['https://" + consumers + "']\n", "", "required_claims = { oid ="},
		{issuer(github, "'x'"), "", "required_claims = { repository_owner_id ="},
		{issuer(github, "'sts.amazonaws.com'"), "audience = ['sts.amazonaws.com']", "required_claims"},
		{issuer(github, "'x'") + "required_claims = {ref = 'main'}\n", "", "required_claims"},
		{issuer(github, "'x'") + "required_claims = {repository = 'us/shop'}\n", "", ""},
	} {
		err := decoded(t, c.issuers+"[[gateway]]\nname = 'g'\n"+c.gateway+"\n[[gateway.route]]\nmatch = '/'\nauthenticated = true").Validate()
		if (err == nil) != (c.line == "") || err != nil && !strings.Contains(err.Error(), c.line) {
			t.Errorf("%s%s\ngot %v, want %q", c.issuers, c.gateway, err, c.line)
		}
	}
}

func TestAListenerOffLoopbackNeedsItsProxiesStated(t *testing.T) {
	for toml, starts := range map[string]bool{
		"": true, "listen = 'localhost:1'": true, "listen = '[::1]:1'": true,
		"listen = ':1'": false, "listen = '0.0.0.0:1'": false, "listen = 'auth.test:1'": false, "[[gateway]]\nlisten = '10.0.0.1:1'": false,
		"listen = ':1'\ntrusted_proxies = []": true, "listen = ':1'\ntrusted_proxies = ['10.0.0.1']": true,
	} {
		if err := decoded(t, toml).CheckListeners(); (err == nil) != starts || !starts && !strings.Contains(err.Error(), "trusted_proxies = []") {
			t.Errorf("%s\ngot %v", toml, err)
		}
	}
	variables := map[string]string{"LOCKSTEP_LISTEN": ":1", "LOCKSTEP_TRUSTED_PROXIES": "[]"}
	c, err := Load("", func(name string) (string, bool) { return variables[name], variables[name] != "" })
	must.OK(t, err)
	must.OK(t, c.CheckListeners())
	if decoded(t, "trusted_proxies = ['::/0']").Validate() == nil {
		t.Error("every address is trusted")
	}
}

func TestBudgetFitsTheLargestBody(t *testing.T) {
	must.Equal(t, "the default", Default().BodyBudget(), 64<<20)
	must.Equal(t, "beside a limit of 100 MiB", decoded(t, "[[gateway]]\nmax_signed_body_bytes = 104857600").BodyBudget(), 400<<20)
	if err := decoded(t, "body_budget_mb = 0").Validate(); err == nil || !strings.Contains(err.Error(), "body_budget_mb") {
		t.Errorf("no budget: got %v", err)
	}
}

func TestWhatNeedsARestartIsNamed(t *testing.T) {
	running := decoded(t, "[[gateway]]\nname = 'a'\n[[gateway]]\nname = 'b'")
	next := decoded(t, `master_key = 'secret'
auth.cache.ttl_seconds = 99
[[auth.oidc]]
issuer = 'https://new'
[[gateway]]
name = 'c'
[[gateway]]
name = 'a'
service = 's3'
audience = ['x']
[[gateway.route]]
match = '/'`)
	must.Equal(t, "the settings", strings.Join(running.NeedsRestart(next), "; "),
		"master_key; auth.cache.ttl_seconds; gateway.service of a; the removal of gateway b; the new gateway c")
}

func TestDynamoDBGatewaysCannotShareARNs(t *testing.T) {
	t.Setenv("AWS_REGION", "eu-west-2")
	const head, one, two = "[[gateway]]\nkind = 'dynamodb'\nlisten = '127.0.0.1:1'\nupstream = 'http://u'\n", "account_id = '111111111111'", "account_id = '222222222222'"
	for settings, refused := range map[[2]string]bool{
		{"", ""}: true, {one, one}: true, {one, ""}: true, {"", "region = 'eu-west-2'"}: true,
		{one, two}: false, {"", "region = 'us-east-1'"}: false,
	} {
		err := decoded(t, head+"name = 'a'\n"+settings[0]+"\n"+head+"name = 'b'\n"+settings[1]).Validate()
		if (err != nil) != refused || refused && !strings.Contains(err.Error(), `share ARNs and tags with those of gateway "a"`) {
			t.Errorf("%q: got %v", settings, err)
		}
	}
}
