package policy_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/lockstep-cache/lockstep/internal/decision/policy"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
)

func TestATrustPolicyMustNameASharedProvidersTenant(t *testing.T) {
	const github, google = "token.actions.githubusercontent.com", "accounts.google.com"
	for _, c := range []struct {
		provider, operator, claim, values string
		saved                             bool
	}{
		{github, "StringEquals", "aud", `"sts.amazonaws.com"`, false},
		{github, "StringLike", "sub", `"*"`, false},
		{github, "StringLike", "sub", `"repo:*:ref:refs/heads/main"`, false},
		{github, "StringLike", "sub", `"repo:acme*"`, false},
		{github, "StringLike", "sub", `["repo:acme/*", "repo:*"]`, false},
		{github, "StringNotEquals", "sub", `"repo:evil/x"`, false},
		{github, "StringEquals", "sub", `"${sts:RoleSessionName}"`, false},
		{github, "Null", "sub", `false`, false},
		{github, "StringEqualsIfExists", "repository_owner", `"acme"`, false},
		{github, "StringEquals", "repository_owner", `"acme"`, true},
		{github, "StringLike", "sub", `"repo:acme/*"`, true},
		{github, "ForAllValues:StringLike", "sub", `"repo:acme@7/*"`, true},
		{github, "StringLike", "job_workflow_ref", `"acme/ci/*"`, true},
		{"gitlab.com", "StringLike", "sub", `"project_path:*"`, false},
		{"app.terraform.io", "StringLike", "sub", `"organization:acme:*"`, true},
		{"oidc.vercel.com", "StringLike", "aud", `"https://vercel.com/*"`, false},
		{"oidc.vercel.com", "StringEquals", "aud", `"https://vercel.com/acme"`, true},
		{google, "StringEquals", "oaud", `"client"`, false},
		{google, "StringEquals", "aud", `"client"`, true},
		{google, "StringLike", "email", `"*@acme.example"`, true},
		{google, "StringLike", "email", `"ci@*"`, false},
		{"appleid.apple.com", "StringEquals", "aud", `"client"`, true},
		{"appleid.apple.com", "StringLike", "aud", `"*"`, false},
		{"id.example.com", "StringEquals", "aud", `"orders"`, true},
	} {
		for _, federated := range []string{c.provider, "arn:aws:iam::123456789012:oidc-provider/" + c.provider} {
			doc := fmt.Sprintf(`{"Version": "2012-10-17", "Statement": {"Effect": "Allow", "Action": "sts:AssumeRoleWithWebIdentity",
				"Principal": {"Federated": %q}, "Condition": {%q: {"%s:%s": %s}}}}`, federated, c.operator, c.provider, c.claim, c.values)
			if _, err := (policy.Reviewer{Kind: policy.Trust}).Accept([]byte(doc)); (err == nil) != c.saved {
				t.Errorf("%s\nsaving it: %v", doc, err)
			}
		}
	}
}

func TestAKeyMustBeOneThatItsHolderHas(t *testing.T) {
	for key, holders := range map[string][]policy.Holder{
		"lockstep:subject": {policy.IssuerHolder},
		"lockstep:scope":   {policy.IdentityHolder, policy.ScopeHolder},
		"aws:username":     {policy.IdentityHolder},
		"aws:PrincipalArn": {policy.IdentityHolder, policy.ScopeHolder},
		"idp.test:sub":     {policy.IdentityHolder},
		"aws:SourceIp":     {policy.IdentityHolder, policy.ScopeHolder, policy.IssuerHolder},
	} {
		var saved []policy.Holder
		doc := fmt.Appendf(nil, `{"Statement": {"Effect": "Deny", "Action": "*", "Resource": "*", "Condition": {"StringEquals": {%q: "x"}}}}`, key)
		for _, h := range []policy.Holder{policy.IdentityHolder, policy.ScopeHolder, policy.IssuerHolder} {
			if _, err := (policy.Reviewer{Holder: h, Providers: policy.Providers{"idp.test": {"sub"}}}).Accept(doc); err == nil {
				saved = append(saved, h)
			}
		}
		must.Equal(t, "who may test "+key, fmt.Sprintf("%d", saved), fmt.Sprintf("%d", holders))
	}
}

func TestADecisionsWorkIsBounded(t *testing.T) {
	long := strings.Repeat("a", 2000)
	decide := func(element, pattern, text string) policy.Decision {
		list := `[` + strings.Repeat(`"`+pattern+`",`, 119) + `"` + pattern + `"]`
		p, err := policy.Parse(fmt.Appendf(nil, `{"Statement": [{"Effect": "Allow", "Action": "*", "Resource": "*"}, {"Effect": "Deny", `+element+`}]}`, list))
		must.OK(t, err)
		grants := policy.Grants{Own: []policy.Named{{Name: "p", Policy: p}}}
		return grants.Evaluate(&policy.Request{Action: "a:" + text, Resource: text, Context: policy.Values{"a:b": {text}}})
	}
	const resources = `"Action": "*", "Resource": %s`
	slow := "*" + strings.Repeat("a?", 400) + "b*"
	for element, pattern := range map[string]string{
		resources:                          slow,
		`"Action": "*", "NotResource": %s`: slow,
		`"Resource": "*", "Action": %s`:    "a:" + slow,
		`"Action": "*", "Resource": "*", "Condition": {"StringLike": {"a:b": %s}}`: slow,
	} {
		if d := decide(element, pattern, long); d.Effect != policy.ExplicitDeny || !d.TooCostly {
			t.Errorf("%s: %v", element, d)
		}
	}
	must.Equal(t, "a short resource", decide(resources, slow, "order/7").Effect, policy.Allow)
	must.Equal(t, "long plain text", decide(resources, "*"+long[:800]+"b*", long).Effect, policy.Allow)
}
