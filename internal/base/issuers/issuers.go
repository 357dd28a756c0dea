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
	// TenantInSessionName says that every customer's token is the same, and that the
	// issuer puts the tenant in the name of the role session that it asks for.
	TenantInSessionName bool
}

func tenancy(name, claims string) Shared {
	return Shared{Name: name, TenantClaims: strings.Fields(claims)}
}

// shared has AWS's list of shared OIDC providers, and Google, by URL without the scheme.
var shared = map[string]Shared{
	"token.actions.githubusercontent.com": tenancy("GitHub Actions",
		"repository_owner_id repository_owner repository_id repository enterprise_id enterprise sub job_workflow_ref workflow_ref actor_id"),
	"gitlab.com":          tenancy("GitLab.com", "namespace_id namespace_path project_id project_path sub user_id"),
	"accounts.google.com": tenancy("Google", "hd sub email azp"),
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

	// These set the audience themselves, to the tenant.
	"cognito-identity.amazonaws.com": tenancy("Cognito's identity pools", "aud sub"),
	"oidc.vercel.com":                tenancy("Vercel", "aud sub owner_id project_id"),
	"api.pulumi.com/oidc":            tenancy("Pulumi Cloud", "aud sub"),
	"sandboxes.cloud":                tenancy("sandboxes.cloud", "aud"),

	"sts.windows.net/33e01921-4d64-4f8c-a055-5bdaffd5e33d": {Name: "Microsoft Sentinel", TenantClaims: []string{"sub"}, TenantInSessionName: true},
}

var turbonomic = tenancy("IBM Turbonomic", "sub")

// Lookup reports whether everyone shares the issuer, which may be written with or
// without its scheme and a final slash.
func Lookup(issuer string) (Shared, bool) {
	name := strings.TrimPrefix(strings.ToLower(issuer), "https://")
	s, ok := shared[strings.TrimSuffix(name, "/")]
	return s, ok
}

// ConfinedBy reports whether tokens that have the required claims, and an accepted
// audience, all belong to a chosen tenant.
func (s Shared) ConfinedBy(required map[string]string) bool {
	return slices.ContainsFunc(s.TenantClaims, func(claim string) bool { return claim == "aud" || required[claim] != "" })
}
