//go:build unix

package compat

import (
	"net/http"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/iam"
	"github.com/aws/aws-sdk-go-v2/service/sts"
	"github.com/aws/aws-sdk-go-v2/service/sts/types"

	"github.com/lockstep-cache/lockstep/internal/testkit/jwttest"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/oauthtest"
)

// A kind is one kind of stored data.
type kind struct {
	since    int // the first format that has it
	name     string
	listings []string
	fill     func(t *testing.T, r *replica, p *peers) []check
}

// stored is every kind of entity and secret. The release runs each fill, in
// order. After the upgrade the listings must show all that they showed before,
// and the checks that the fills returned must pass.
var stored = []kind{
	// Every command proves the operator's password.
	{1, "accounts", []string{"account list", "iam list-users --account-id 210987654321"}, func(t *testing.T, r *replica, _ *peers) []check {
		outsider := r.run(t, "account create other --account-id 210987654321")
		return []check{answers(200, r.db.init, "rules:Get"), answers(403, outsider, "rules:Get")}
	}},
	{1, "users and access keys", []string{
		"iam list-users", "iam list-user-tags --user-name alice", "iam list-access-keys --user-name alice",
		"iam get-user-policy --user-name alice --policy-name main",
	}, func(t *testing.T, r *replica, _ *peers) []check {
		key := r.run(t, "iam create-user --user-name alice --path /team/ --tags Key=team,Value=blue",
			"iam put-user-policy --user-name alice --policy-name main --policy-document "+allow("rules:Get", `"aws:PrincipalTag/team":"blue"`),
			"iam create-access-key --user-name alice")
		inactive := r.run(t, "iam create-access-key --user-name alice")
		r.run(t, "iam update-access-key --user-name alice --status Inactive --access-key-id "+inactive.AccessKey.AccessKeyID)
		return []check{answers(200, key, "rules:Get"), answers(403, key, "rules:Put"), answers(401, inactive, "rules:Get")}
	}},
	{1, "groups, managed policies and boundaries", []string{
		"iam get-group --group-name staff", "iam list-attached-group-policies --group-name staff", "iam get-user --user-name bob",
		"iam list-policies", "iam list-policy-versions --policy-arn " + iamARN + "policy/orders", "iam list-policy-tags --policy-arn " + iamARN + "policy/orders",
		"iam get-policy-version --version-id v1 --policy-arn " + iamARN + "policy/orders",
	}, func(t *testing.T, r *replica, _ *peers) []check {
		orders := " --policy-arn " + iamARN + "policy/orders"
		key := r.run(t, "iam create-policy --policy-name orders --description Orders --tags Key=owner,Value=sales --policy-document "+allow("rules:Get"),
			"iam create-policy-version --set-as-default"+orders+" --policy-document "+allow("orders:*"),
			"iam create-policy --policy-name reading --policy-document "+allow("*:Get"),
			"iam create-group --group-name staff", "iam attach-group-policy --group-name staff"+orders,
			"iam create-user --user-name bob --permissions-boundary "+iamARN+"policy/reading", "iam add-user-to-group --group-name staff --user-name bob",
			"iam create-access-key --user-name bob")
		return []check{answers(200, key, "orders:Get"), answers(403, key, "orders:Put"), answers(403, key, "rules:Get")}
	}},
	{1, "roles and sessions", []string{"iam list-roles", "iam get-role --role-name worker"}, func(t *testing.T, r *replica, _ *peers) []check {
		// Deleting the user whom the role trusts pins the trust to that user's id.
		r.run(t, "iam create-user --user-name former", createRole("worker", "user/former")+" --max-session-duration 7200 --tags Key=team,Value=blue",
			"iam delete-user --user-name former",
			"iam put-role-policy --role-name worker --policy-name main --policy-document "+allow("*", `"aws:PrincipalTag/team":"red"`, `"aws:SourceIdentity":"carol"`))
		session := r.run(t, assumeRole("worker")+" --tags Key=team,Value=red --source-identity carol --policy-arns arn="+iamARN+"policy/orders --policy "+allow("rules:Get"))
		return []check{answers(200, session, "rules:Get"), answers(200, session, "orders:Put"), answers(403, session, "rules:Put")}
	}},
	{1, "resource tags", nil, func(t *testing.T, r *replica, p *peers) []check {
		p.createTable(t, r.db.init, `{"TableName": "scores", "Tags": [{"Key": "team", "Value": "blue"}]}`)
		key := r.run(t, "iam create-user --user-name dave",
			"iam put-user-policy --user-name dave --policy-name main --policy-document "+allow("dynamodb:Scan", `"aws:ResourceTag/team":"blue"`),
			"iam create-access-key --user-name dave")
		const table = "arn:aws:dynamodb:us-east-1:" + account + ":table/"
		return []check{answersOn(200, key, "dynamodb:Scan", table+"scores"), answersOn(403, key, "dynamodb:Scan", table+"untagged")}
	}},
	{1, "service accounts, scopes and revocations", []string{
		"service-account list --all", "service-account show billing", "service-account show timer", "service-account scope list",
	}, func(t *testing.T, r *replica, _ *peers) []check {
		policy := must.Write(t, filepath.Join(t.TempDir(), "policy.json"), allow("invoices:Get", `"lockstep:metadata/tenant":"acme"`))
		scoped := r.run(t, "service-account scope put invoices --max-ttl-days 30 --refreshes "+policy,
			`service-account create billing --scope invoices --description Billing --metadata {"tenant":"acme"}`)
		user := r.run(t, `service-account create laptop --scope user --metadata {"user_name":"alice"}`)
		leaked, retired := r.run(t, "service-account create timer --scope readonly"), r.run(t, "service-account create retired --scope readonly")
		r.run(t, "service-account revoke-token --reason leaked "+leaked.TokenID, "service-account revoke --reason unused retired")
		return []check{
			answers(200, scoped, "invoices:Get"), answers(403, scoped, "rules:Get"), answers(200, user, "rules:Get"),
			answers(401, leaked, "rules:Get"), answers(401, retired, "rules:Get"),
		}
	}},
	{1, "signing keys", nil, func(t *testing.T, r *replica, p *peers) []check {
		byOldKey := r.run(t, "service-account create monitor --scope readonly")
		byNewKey := r.run(t, "service-account rotate-key", "service-account issue monitor")
		published := func(t *testing.T, r *replica) []string {
			return flatten("", []byte(p.open(t, http.MethodGet, r.url+"/.well-known/jwks.json", "", http.StatusOK)))
		}
		before := published(t, r)
		return []check{answers(200, byOldKey, "rules:Get"), answers(200, byNewKey, "rules:Get"), func(t *testing.T, r *replica) {
			answers(200, r.run(t, "service-account issue monitor"), "rules:Get")(t, r) // signed by the sealed key
			expectKept(t, "public keys", before, published(t, r))
		}}
	}},
	{1, "issuer keys", nil, func(t *testing.T, r *replica, p *peers) []check {
		withdrawn := p.token(nil)
		p.issuerKey = jwttest.NewKey(t, "second", "ES256")
		p.issuer.Publish(p.issuerKey)
		r.run(t, "cache invalidate jwks --issuer "+p.issuer.Issuer)
		return []check{answers(200, p.token(nil), "rules:Get"), answers(401, withdrawn, "rules:Get")}
	}},
	{1, "sessions of web identities", nil, func(t *testing.T, r *replica, p *peers) []check {
		r.run(t, `iam create-role --role-name web --assume-role-policy-document {"Version":"2012-10-17","Statement":[`+
			`{"Effect":"Allow","Action":"sts:AssumeRole","Principal":{"AWS":"`+account+`"}},{"Effect":"Allow","Action":"sts:AssumeRoleWithWebIdentity",`+
			`"Principal":{"Federated":"`+iamARN+"oidc-provider/"+strings.TrimPrefix(p.issuer.Issuer, "http://")+`"}}]}`,
			"iam put-role-policy --role-name web --policy-name main --policy-document "+allow("*"))
		role := iamARN + "role/web"
		exchanged, err := sts.NewFromConfig(r.aws(output{})).AssumeRoleWithWebIdentity(t.Context(), &sts.AssumeRoleWithWebIdentityInput{
			RoleArn: &role, RoleSessionName: new("first"), WebIdentityToken: new(p.token(jwttest.Claims{"sub": "erin"}).Token),
		})
		must.OK(t, err)
		chain := func(name string, from output) output {
			out, err := sts.NewFromConfig(r.aws(from)).AssumeRole(t.Context(), &sts.AssumeRoleInput{RoleArn: &role, RoleSessionName: &name})
			must.OK(t, err)
			return session(out.Credentials)
		}
		first := session(exchanged.Credentials)
		chained, unrelated := chain("chained", first), chain("unrelated", r.db.init)
		status := 200
		if r.db.format == 1 { // It did not record a session's token, so a revocation would miss the session.
			status = 401
		}
		return []check{
			answers(status, first, "rules:Get"), answers(status, chained, "rules:Get"),
			runs("oidc revoke --subject erin --issuer " + p.issuer.Issuer),
			answers(401, first, "rules:Get"), answers(401, chained, "rules:Get"), answers(200, unrelated, "rules:Get"),
		}
	}},
	{2, "revoked OIDC tokens", []string{"oidc revocations"}, func(t *testing.T, r *replica, p *peers) (checks []check) {
		surrendered := p.token(jwttest.Claims{"sub": "holder"})
		for _, revoked := range []output{
			surrendered, p.token(jwttest.Claims{"sub": "gone"}), p.token(jwttest.Claims{"sid": "ended"}), p.token(jwttest.Claims{"sub": "logged-out"}),
		} {
			checks = append(checks, answers(401, revoked, "rules:Get"))
		}
		r.run(t, "oidc revoke --subject gone --issuer "+p.issuer.Issuer, "oidc revoke --session-id ended --issuer "+p.issuer.Issuer)
		p.open(t, http.MethodPost, r.url+"/oauth/revoke", "token="+surrendered.Token, http.StatusOK)
		p.open(t, http.MethodPost, r.url+"/oidc/backchannel-logout", "logout_token="+p.issuer.Logout(p.issuerKey, jwttest.Claims{"sub": "logged-out"}), http.StatusOK)
		return append(checks, answers(200, p.token(nil), "rules:Get"))
	}},
	{2, "users' tokens, descendants and last uses", nil, func(t *testing.T, r *replica, _ *peers) []check {
		parent := reader(t, r, "frank")
		r.run(t, "iam put-user-policy --user-name frank --policy-name main --policy-document "+allow("*"))
		client := sts.NewFromConfig(r.aws(parent))
		own, err := client.GetSessionToken(t.Context(), &sts.GetSessionTokenInput{})
		must.OK(t, err)
		federated, err := client.GetFederationToken(t.Context(), &sts.GetFederationTokenInput{Name: new("guest"), Policy: new(allow("rules:Get"))})
		must.OK(t, err)
		made, err := iam.NewFromConfig(r.aws(parent)).CreateAccessKey(t.Context(), &iam.CreateAccessKeyInput{UserName: new("frank")})
		must.OK(t, err)
		child, revoked := output{KeyID: *made.AccessKey.AccessKeyId, KeySecret: *made.AccessKey.SecretAccessKey}, r.run(t, assumeRole("worker"))
		r.run(t, "key revoke "+revoked.key().AccessKeyID)
		return []check{
			func(t *testing.T, r *replica) {
				must.Contain(t, r.text(t, "iam get-access-key-last-used --access-key-id "+parent.key().AccessKeyID), "LastUsedDate")
			},
			answers(200, session(own.Credentials), "rules:Put"), answers(401, revoked, "rules:Get"),
			answers(200, session(federated.Credentials), "rules:Get"), answers(403, session(federated.Credentials), "rules:Put"),
			answers(200, child, "rules:Get"), runs("key revoke --descendants " + parent.key().AccessKeyID),
			answers(401, child, "rules:Get"), answers(401, session(own.Credentials), "rules:Get"),
		}
	}},
	{2, "AWS managed policies, instance profiles and aliases", []string{
		"iam list-attached-user-policies --user-name grace", "iam list-instance-profiles", "iam list-account-aliases",
	}, func(t *testing.T, r *replica, _ *peers) []check {
		const managed = "arn:aws:iam::aws:policy/"
		key := r.run(t, "iam create-instance-profile --instance-profile-name hosts", "iam add-role-to-instance-profile --instance-profile-name hosts --role-name worker",
			"iam create-account-alias --account-alias acme", "iam create-policy --account-id aws --policy-name Rules --policy-document "+allow("rules:*"),
			"iam create-user --user-name grace --permissions-boundary "+managed+"Rules",
			"iam attach-user-policy --user-name grace --policy-arn "+managed+"AdministratorAccess", "iam create-access-key --user-name grace")
		return []check{answers(200, key, "rules:Put"), answers(403, key, "orders:Get")}
	}},
	{2, "operators", []string{"operator list"}, func(t *testing.T, r *replica, _ *peers) []check {
		const password = "a-long-enough-password"
		r.run(t, "operator create heidi < "+password, "operator create ivan < "+password, "operator delete ivan")
		return []check{func(t *testing.T, r *replica) {
			for name, admitted := range map[string]bool{"heidi": true, "ivan": false} {
				err := r.With("LOCKSTEP_ADMIN_USER="+name, "LOCKSTEP_ADMIN_PASSWORD="+password).Command("account", "list").Run()
				must.Equal(t, name+" is admitted", err == nil, admitted)
			}
		}}
	}},
	{2, "connections' options", []string{"connection get mail/main"}, func(t *testing.T, r *replica, p *peers) []check {
		r.run(t, "connection put mail/main --grant authorization_code --issuer https://id.example.com --default-lifetime-seconds 600 --client-id "+oauthtest.ClientID+
			" --authorize-url "+p.oauth.AuthorizeURL+" --token-url "+p.oauth.TokenURL+" --client-secret-stdin < "+oauthtest.ClientSecret)
		return nil
	}},
	{1, "connections", []string{"connection list", "connection events crm/main", "connection token crm/main", "connection token billing/main"},
		func(t *testing.T, r *replica, p *peers) []check {
			provider := " --scope all --token-url " + p.oauth.TokenURL + " --client-id " + oauthtest.ClientID + " --client-secret-stdin < " + oauthtest.ClientSecret
			byCode := " --grant authorization_code --authorize-url " + p.oauth.AuthorizeURL + provider
			p.consent(t, r, r.run(t, "connection put crm/main"+byCode, "connection connect crm/main"))
			r.run(t, "connection put billing/main --grant client_credentials"+provider)
			unfinished := r.run(t, "connection put crm/late"+byCode, "connection connect crm/late")
			crm, billing := r.run(t, "connection token crm/main"), r.run(t, "connection token billing/main")
			return []check{func(t *testing.T, r *replica) {
				r.db.query(t, "UPDATE lockstep_credential.credentials SET refresh_at = now() WHERE token IS NOT NULL RETURNING name")
				must.Eventually(t, "the sealed client secrets and refresh token have got new tokens", func() bool {
					return r.run(t, "connection token crm/main").AccessToken != crm.AccessToken &&
						r.run(t, "connection token billing/main").AccessToken != billing.AccessToken
				})
				p.consent(t, r, unfinished)
				must.Contain(t, r.run(t, "connection token crm/late").AccessToken, oauthtest.Marker)
			}}
		}},
	{1, "console sessions", nil, func(t *testing.T, r *replica, p *peers) []check {
		p.signIn(t, r, "not the password", http.StatusUnauthorized)
		links := regexp.MustCompile(`<a href="(/console[^"?]*)"`).FindAllStringSubmatch(p.signIn(t, r, r.db.init.AdminPassword, http.StatusOK), -1)
		must.Equal(t, "the console's first page has links", len(links) > 0, true)
		return []check{func(t *testing.T, r *replica) {
			for _, link := range links {
				must.Contain(t, p.open(t, http.MethodGet, r.url+link[1], "", http.StatusOK), "/console/logout")
			}
		}}
	}},
	{1, "audit trail", []string{"audit --limit 1000"}, nil},
}

func session(c *types.Credentials) output {
	return output{Credentials: aws.Credentials{AccessKeyID: *c.AccessKeyId, SecretAccessKey: *c.SecretAccessKey, SessionToken: *c.SessionToken}}
}

func runs(line string) check { return func(t *testing.T, r *replica) { r.text(t, line) } }

func answers(status int, who output, action string) check { return answersOn(status, who, action, "*") }

func answersOn(status int, who output, action, resource string) check {
	return func(t *testing.T, r *replica) {
		must.Equal(t, action+" on "+resource, r.ask(t, who, action, resource), status)
	}
}
