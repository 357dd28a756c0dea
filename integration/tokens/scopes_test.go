package tokens_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/lockstep-cache/lockstep/internal/testkit/fleettest"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/transport/api"
)

func TestBuiltInScopes(t *testing.T) {
	t.Parallel()
	f := start(t, 1, "")
	const trigger, execution = "arn:aws:events:::trigger/", "arn:aws:executions:::execution/"
	for _, c := range []struct {
		account         string
		allowed, denied []string
	}{{
		`"name": "a", "scope": "admin"`,
		[]string{"keys:Delete *"}, nil,
	}, {
		`"name": "b", "scope": "sensor", "metadata": {"trigger_types": ["core.timer", "a*", "b?", "${aws:userid}", "\"]"]}`,
		[]string{
			"rules:List *", "triggers:Get *", "events:Create " + trigger + "core.timer", "events:Create " + trigger + "a*",
			"events:Create " + trigger + "${aws:userid}", "events:Create " + trigger + `"]`,
		},
		[]string{
			"rules:Update *", "keys:Get *", "events:Delete " + trigger + "core.timer", "events:Create " + trigger + "core.timer/x",
			"events:Create " + trigger + "ab", "events:Create " + trigger + "bb", "events:Create " + trigger + "*",
		},
	}, {
		`"name": "c", "scope": "sensor"`,
		[]string{"rules:Get *"}, []string{"events:Create " + trigger, "events:Create " + trigger + "x"},
	}, {
		`"name": "d", "scope": "action_execution", "metadata": {"execution_id": 456}`,
		[]string{"keys:Get *", "executions:Update " + execution + "456"},
		[]string{"keys:Put *", "executions:Update " + execution + "4567", "executions:Delete " + execution + "456"},
	}, {
		`"name": "e", "scope": "action_execution", "metadata": {"execution_id": "*"}`,
		[]string{"executions:Update " + execution + "*"}, []string{"executions:Update " + execution + "1"},
	}, {
		`"name": "f", "scope": "webhook", "metadata": {"allowed_paths": ["/hooks/a"]}`,
		[]string{"events:Create *", "actions:Trigger *"}, []string{"events:List *", "keys:Get *"},
	}, {
		`"name": "g", "scope": "webhook"`,
		nil, []string{"events:Create *"},
	}, {
		`"name": "h", "scope": "readonly"`,
		[]string{"orders:Get *", "iam:ListUsers *", "dynamodb:DescribeTable *"},
		[]string{
			"orders:Put *", "keys:Get *", "secretsmanager:GetSecretValue *", "vault:GetSecret *", "sts:GetSessionToken *",
			"lockstep:UseConnection *", "orders:Get arn:aws:orders::210987654321:order/1",
		},
	}} {
		token := f.create("{" + c.account + "}").Token
		for status, requests := range map[int][]string{200: c.allowed, 403: c.denied} {
			for _, request := range requests {
				action, resource, _ := strings.Cut(request, " ")
				f.answers(status, question(token, action, resource))
			}
		}
	}
}

func TestLimitsHoldOnEveryRoute(t *testing.T) {
	t.Parallel()
	f := start(t, 1, "")
	hook := f.create(`{"name": "hook", "scope": "webhook",
		"metadata": {"allowed_paths": ["/hooks/a", "/any/*"], "ip_whitelist": ["203.0.113.0/24", "2001:db8::1"]}}`).Token
	for _, c := range []struct {
		path, source string
		status       int
	}{
		{"/hooks/a?x=1", "203.0.113.9", 200}, {"/hooks/a", "::ffff:203.0.113.9", 200}, {"/any/*", "2001:db8::1", 200},
		{"/hooks/a", "203.0.114.9", 403}, {"/hooks/a", "", 403},
		{"/hooks/ab", "203.0.113.9", 403}, {"/hooks/a/", "203.0.113.9", 403}, {"/hooks/a/../b", "203.0.113.9", 403}, {"/any/x", "203.0.113.9", 403},
	} {
		q := question(hook, "events:Create", "*")
		q.URL, q.SourceIP = "http://api.example.com"+c.path, c.source
		q.Headers["X-Forwarded-For"] = api.Strings{"203.0.113.9"}
		f.answers(c.status, q)
	}

	elsewhere := f.bearer(f.create(`{"name": "a", "scope": "admin", "metadata": {"ip_whitelist": "203.0.113.9"}}`).Token)
	narrow := f.bearer(f.create(`{"name": "b", "scope": "admin", "metadata": {"ip_whitelist": "127.0.0.1", "allowed_paths": "/metrics"}}`).Token)
	f.send(elsewhere, 403, "GET", "/metrics", "")
	f.send(narrow, 200, "GET", "/metrics", "")
	f.send(narrow, 403, "GET", "/management/cluster", "")
	f.send(f.bearer(f.create(`{"name": "c", "scope": "sensor", "metadata": {"allowed_paths": "/events"}}`).Token), 403, "POST", "/auth/refresh", "")
}

func TestUserScopeFollowsItsUserAndNoNamesake(t *testing.T) {
	t.Parallel()
	f := start(t, 2, "")
	addUser := func(id string) {
		f.SQL(t, `INSERT INTO lockstep_iam.identities (id, account_id, kind, name) VALUES ($1, $2, 'user', 'bob')`, id, fleettest.AccountID)
	}
	allow := func(id string) {
		f.SQL(t, `INSERT INTO lockstep_iam.inline_policies (identity_id, name, document) VALUES ($1, 'p', $2)`, id,
			`{"Statement": {"Effect": "Allow", "Action": "rules:Get", "Resource": "*", "Condition": {"StringEquals": {"aws:username": "bob"}}}}`)
		f.Confirm(t)
	}
	addUser("AIDAFIRST")
	byName := f.create(`{"name": "a", "scope": "user", "metadata": {"user_name": "bob"}}`).Token
	byID := f.create(`{"name": "b", "scope": "user", "metadata": {"user_id": "AIDAFIRST"}}`).Token
	f.reads(403, byName, byID)
	allow("AIDAFIRST")
	f.reads(200, byName, byID)
	f.SQL(t, `DELETE FROM lockstep_iam.identities WHERE id = 'AIDAFIRST'`)
	addUser("AIDASECOND")
	allow("AIDASECOND")
	f.reads(401, byName, byID)
	f.send(f.operator, 404, "POST", "/service-accounts/a/tokens", "")
}

func TestOperatorsOwnScope(t *testing.T) {
	t.Parallel()
	f := start(t, 2, "")
	const path = "/management/token-scopes/billing"
	definition := func(action, rest string) string {
		return `{"policy": {"Version": "2012-10-17", "Statement": {"Effect": "Allow", "Action": "` + action +
			`", "Resource": "arn:aws:rules:::rule/${lockstep:metadata/rule}"}}` + rest + `}`
	}
	f.send(f.operator, 200, "PUT", path, definition("rules:Get", `, "default_ttl_days": 2, "refreshes": true`))
	token := f.create(`{"name": "a", "scope": "billing", "metadata": {"rule": "r"}}`).Token
	f.reads(200, token, f.refresh(token).Token)
	f.reads(403, f.create(`{"name": "b", "scope": "billing", "metadata": {"rule": "*"}}`).Token)
	if c := claimsOf(t, token); c.Exp-c.Iat != 2*day {
		t.Errorf("it lives %d s", c.Exp-c.Iat)
	}

	f.send(f.operator, 200, "PUT", path, definition("rules:List", `, "max_ttl_days": 1, "refreshes": true`))
	f.reads(403, token)
	if c := claimsOf(t, f.refresh(token).Token); c.Exp-c.Iat != day {
		t.Errorf("a refresh lives %d s, beyond the new limit", c.Exp-c.Iat)
	}
	f.send(f.operator, 409, "DELETE", path, "")
	f.send(f.operator, 400, "PUT", "/management/token-scopes/admin", definition("*", ""))
	f.send(f.operator, 400, "DELETE", "/management/token-scopes/sensor", "")
	f.send(f.operator, 400, "PUT", path, `{"policy": {"Statement": {"Effect": "Maybe"}}}`)
	f.send(f.operator, 400, "PUT", path, definition("*", `, "max_ttl_days": 366`))

	// A new scope of the same name revives nothing.
	f.SQL(t, `DELETE FROM lockstep_iam.token_scopes`)
	f.send(f.operator, 200, "PUT", path, definition("rules:Get", ""))
	f.reads(401, token)
	f.send(f.operator, 204, "DELETE", path, "")
}

func TestMetadataThatOnlyLooksLikeALimitIsRefused(t *testing.T) {
	t.Parallel()
	f := start(t, 1, "")
	const account = `{"name": %q, "scope": %q, "metadata": {%[1]q: ["x"]}}`
	for meant, members := range map[string][]string{
		"ip_whitelist":  {"ip_allowlist", "ipWhitelist", "ip-white-list", "allowed_ips", "allowed_cidrs", "ip_whitelisy", "ip_denylist", "trusted_networks"},
		"allowed_paths": {"allowed_path", "allowedPaths", "path_whitelist", "allowed_urls"},
	} {
		for _, member := range members {
			must.Contain(t, f.send(f.operator, 400, "POST", "/service-accounts", fmt.Sprintf(account, member, "sensor")), "did you mean", meant)
		}
	}
	for _, member := range []string{"host_ip", "callback_url", "allowed_recipients", "rate_limit"} {
		f.create(fmt.Sprintf(account, member, "sensor"))
	}
	f.send(f.operator, 200, "PUT", "/management/token-scopes/own", `{"policy": {"Version": "2012-10-17",
		"Statement": {"Effect": "Allow", "Action": "a:B", "Resource": "arn:aws:a:::${lockstep:metadata/allowed_network}"}}}`)
	f.create(fmt.Sprintf(account, "allowed_network", "own"))
}
