// Package issuers knows the OIDC issuers that everyone shares. Anybody can have such
// an issuer sign a token, often for any audience, so only a claim that names the
// tenant tells one's own tokens from a stranger's.
package issuers

import (
	"slices"
	"strings"
)

// Shared is an issuer that serves all of its customers under one URL.
type Shared struct {
	Name string
	// TenantClaims each say whose a token is. The first suits most uses.
	TenantClaims []string
	// ClientClaim names the application through which a person signed in, where anyone
	// may. As on AWS, a trust policy that tests it has chosen that application's users.
	// It names no tenant, so it confines nothing else.
	ClientClaim string
	// TenantInSessionName says that every customer's token is the same, and that the
	// issuer puts the tenant in the name of the role session that it asks for.
	TenantInSessionName bool
}

func tenancy(name, claims string) Shared {
	return Shared{Name: name, TenantClaims: strings.Fields(claims)}
}

// shared has AWS's list of shared OIDC providers, and the large providers of personal
// accounts, by URL without the scheme.
var shared = map[string]Shared{
	"token.actions.githubusercontent.com": tenancy("GitHub Actions",
		"repository_owner_id repository_owner repository_id repository enterprise_id enterprise sub job_workflow_ref workflow_ref actor_id"),
	"gitlab.com": tenancy("GitLab.com", "namespace_id namespace_path project_id project_path sub user_id"),
	"app.terraform.io": tenancy("HCP Terraform",
		"terraform_organization_id terraform_organization_name terraform_project_id terraform_workspace_id terraform_full_workspace sub"),
	"agent.buildkite.com": tenancy("Buildkite", "organization_slug organization_id pipeline_id cluster_id sub"),
	"oidc.codefresh.io":   tenancy("Codefresh", "account_id account_name pipeline_id sub"),
	"scalr.io":            tenancy("Scalr", "scalr_account_id scalr_account_name scalr_environment_id scalr_workspace_id sub"),

	"vstoken.actions.githubusercontent.com":              tenancy("GitHub Actions", "sub"),
	"oidc-configuration.audit-log.githubusercontent.com": tenancy("GitHub's audit log", "sub"),
	"studio.datachain.ai/api":                            tenancy("DVC Studio", "sub"),
	"tokens.cloud.shisho.dev":                            tenancy("Shisho Cloud", "sub"),
	"proidc.upbound.io":                                  tenancy("Upbound", "sub"),

	"rh-oidc.s3.us-east-1.amazonaws.com/22ejnvnnturfmt6km08idd0nt4hekbn7": turbonomic,
	"rh-oidc.s3.us-east-1.amazonaws.com/23e3sd27sju1hoou6ohfs68vbno607tr": turbonomic,
	"rh-oidc.s3.us-east-1.amazonaws.com/23ne21h005qjl3n33d8dui5dlrmv2tmg": turbonomic,
	"rh-oidc.s3.us-east-1.amazonaws.com/24jrf12m5dj7ljlfb4ta2frhrcoadm26": turbonomic,
	"oidc.op1.openshiftapps.com/2f785sojlpb85i7402pk3qogugim5nfb":         turbonomic,
	"oidc.op1.openshiftapps.com/2c51blsaqa9gkjt0o9rt11mle8mmropu":         turbonomic,

	"accounts.google.com": {Name: "Google", TenantClaims: []string{"hd", "sub", "email"}, ClientClaim: "azp"},
	"appleid.apple.com":   {Name: "Apple", TenantClaims: []string{"sub"}, ClientClaim: "aud"},
	"www.facebook.com":    {Name: "Facebook", TenantClaims: []string{"sub"}, ClientClaim: "aud"},
	"slack.com":           {Name: "Slack", TenantClaims: []string{"https://slack.com/team_id", "sub"}, ClientClaim: "aud"},

	"login.microsoftonline.com/9188040d-6c67-4c5b-b112-36a304b66dad/v2.0": microsoftAccounts,
	"sts.windows.net/9188040d-6c67-4c5b-b112-36a304b66dad":                microsoftAccounts,

	// These set the audience themselves, to the tenant.
	"cognito-identity.amazonaws.com": tenancy("Cognito's identity pools", "aud sub"),
	"oidc.vercel.com":                tenancy("Vercel", "aud sub owner_id project_id"),
	"api.pulumi.com/oidc":            tenancy("Pulumi Cloud", "aud sub"),
	"sandboxes.cloud":                tenancy("sandboxes.cloud", "aud"),

	"sts.windows.net/33e01921-4d64-4f8c-a055-5bdaffd5e33d": {Name: "Microsoft Sentinel", TenantClaims: []string{"sub"}, TenantInSessionName: true},
}

var (
	turbonomic = tenancy("IBM Turbonomic", "sub")
	// All personal Microsoft accounts are in one tenant of Entra.
	microsoftAccounts = tenancy("Microsoft's personal accounts", "oid sub")
)

// Lookup reports whether everyone shares the issuer or one of its aliases. Each may be
// written with or without its scheme and a final slash.
func Lookup(issuer string, aliases ...string) (Shared, bool) {
	for _, name := range append([]string{issuer}, aliases...) {
		name = strings.TrimPrefix(strings.ToLower(name), "https://")
		if s, ok := shared[strings.TrimSuffix(name, "/")]; ok {
			return s, true
		}
	}
	return Shared{}, false
}

// ConfinedBy reports whether tokens that have the required claims, and an accepted
// audience, all belong to a chosen tenant.
func (s Shared) ConfinedBy(required map[string]string) bool {
	return slices.ContainsFunc(s.TenantClaims, func(claim string) bool { return claim == "aud" || required[claim] != "" })
}
