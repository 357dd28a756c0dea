package iam

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/sts"

	"github.com/lockstep-cache/lockstep/internal/testkit/fleettest"
	"github.com/lockstep-cache/lockstep/internal/testkit/jwttest"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/program"
)

// exchange is an account that trusts an identity provider.
type exchange struct {
	*account
	provider *jwttest.Provider
	signer   jwttest.Key
	name     string
}

func (e exchange) trust(effect, action string, conditions ...string) string {
	return statement(effect, action, `"Principal": {"Federated": "ARN/oidc-provider/`+e.name+`"}`, conditions)
}

func (e exchange) web(role string, claims jwttest.Claims) result[aws.Credentials] {
	out, err := sts.NewFromConfig(e.fleet.Replicas[1].AWS(aws.Credentials{})).AssumeRoleWithWebIdentity(e.t.Context(), &sts.AssumeRoleWithWebIdentityInput{
		RoleArn: e.arn("role/" + role), RoleSessionName: new("work"), WebIdentityToken: new(e.provider.Token(e.signer, claims)),
	})
	if err != nil {
		return result[aws.Credentials]{err: err}
	}
	return got(temporary(out.Credentials), nil)
}

const awsClaim = "https://aws.amazon.com/"

var contractor = jwttest.Claims{awsClaim + "tags": jwttest.Claims{"principal_tags": jwttest.Claims{"Team": []string{"contractor"}}, "transitive_tag_keys": []string{"Team"}}}

// The cases take turns, since the review is the whole fleet's.
func TestWebClaimsAndReview(t *testing.T) {
	program.Long(t)
	t.Parallel()
	signer := jwttest.NewKey(t, "key", "ES256")
	provider := jwttest.Start(t, signer)
	f := fleettest.Start(t, fleettest.Options{Replicas: 2, TOML: fmt.Sprintf(
		"[[auth.oidc]]\nissuer = %q\naudience = [%q]\ncondition_claims = [\"ref\", \"repository_id\"]\n", provider.Issuer, jwttest.Audience)})
	for name, test := range map[string]func(*testing.T, exchange){"tags": testWebTags, "claims": testWebClaims, "review": testReview} {
		t.Run(name, func(t *testing.T) {
			e := exchange{newAccount(t, f), provider, signer, strings.TrimPrefix(provider.Issuer, "http://")}
			e.role("plain", e.trust("Allow", "sts:AssumeRoleWithWebIdentity"))
			e.role("r", e.trust("Allow", "sts:*"), trusts(e.id, "sts:*"))
			e.do(`PutRolePolicy {"RoleName": "r", "PolicyName": "no", "PolicyDocument": ` + quoted(document(
				deny("orders:*", "*", `"StringEquals": {"aws:PrincipalTag/team": "contractor"}`), deny("orders:*", "*", `"StringEquals": {"aws:SourceIdentity": "eve"}`))) + `}`)
			test(t, e)
		})
	}
}

func testWebTags(t *testing.T, e exchange) {
	eve := jwttest.Claims{awsClaim + "source_identity": "eve"}
	e.answers(http.StatusOK, e.web("r", nil).ok(t), "orders:Get", "*")
	for _, claims := range []jwttest.Claims{contractor, eve, {awsClaim + "tags/principal_tags/Team": "contractor", awsClaim + "tags/transitive_tag_keys": []string{"team"}}} {
		session := e.web("r", claims).ok(t)
		e.answers(http.StatusForbidden, session, "orders:Get", "*")
		e.answers(http.StatusForbidden, e.assume(session, "r", sts.AssumeRoleInput{}).ok(t), "orders:Get", "*")
	}
	must.Contain(t, e.web("plain", contractor).fails(t, "AccessDenied"), "sts:TagSession")
	must.Contain(t, e.web("plain", eve).fails(t, "AccessDenied"), "sts:SetSourceIdentity")
	e.role("staff", e.trust("Allow", "sts:*"), e.trust("Deny", "sts:*", `"StringEquals": {"aws:RequestTag/team": "contractor"}`))
	e.web("staff", contractor).fails(t, "AccessDenied")

	for _, claims := range []jwttest.Claims{
		{awsClaim + "tags": "Team=contractor"},
		{awsClaim + "tags": jwttest.Claims{"principal_tags": jwttest.Claims{"Team": []string{"staff", "contractor"}}}},
		{awsClaim + "tags": jwttest.Claims{"Team": "contractor"}},
		{awsClaim + "tags/principal_tags/Team": 7},
		{awsClaim + "tags/principal_tags/Team": "a\x00b"},
		{awsClaim + "source_identity": "two words"},
		{awsClaim + "roles": []string{*e.arn("role/plain")}},
	} {
		e.web("r", claims).fails(t, "InvalidIdentityToken")
	}
	e.role("listed", e.trust("Allow", "sts:*", `"Bool": {"sts:RoleAuthorizedByIdp": true, "aws:ViaAWSService": false}`))
	e.web("listed", nil).fails(t, "AccessDenied")
	e.web("listed", jwttest.Claims{awsClaim + "roles": e.expand("ARN/role/r; ARN/role/listed")}).ok(t)
}

func testWebClaims(t *testing.T, e exchange) {
	is := func(claim, value string) string {
		return fmt.Sprintf(`"StringEquals": {"%s:%s": %q}`, e.name, claim, value)
	}
	e.role("ci", e.trust("Allow", "sts:*", is("repository_id", "74")), e.trust("Deny", "sts:*", is("ref", "refs/heads/fork")))
	e.web("ci", jwttest.Claims{"repository_id": "74", "ref": "refs/heads/main"}).ok(t)
	e.web("ci", jwttest.Claims{"repository_id": "74", "ref": "refs/heads/fork"}).fails(t, "AccessDenied")
	e.web("ci", jwttest.Claims{"repository_id": "75"}).fails(t, "AccessDenied")
	e.refuses("MalformedPolicyDocument", `UpdateAssumeRolePolicy {"RoleName": "ci", "PolicyDocument": `+quoted(document(e.trust("Deny", "sts:*", is("actor", "eve"))))+`}`)
}

func testReview(t *testing.T, e exchange) {
	const store = `UPDATE lockstep_iam.inline_policies SET document = $2
		WHERE identity_id = (SELECT id FROM lockstep_iam.identities WHERE account_id = $1 AND name = 'old')`
	old := e.user("old", allow("none:None", "*"))
	e.fleet.SQL(t, store, e.id, document(deny("iam::GetUser", "*"), allow("orders:Get", "*", `"Bool": {"aws:ViaAWSService": false}`), deny("iam:GetUsr", "*")))
	e.fleet.Confirm(t)
	e.answers(http.StatusOK, old, "orders:Get", "*")
	out := strings.Join(strings.Fields(e.fleet.Shell().Expect(t, "policy review", "", 1, "Documents read")), " ")
	must.Contain(t, out, *e.arn("user/old own (inline) refused statement 1: Action"), "warning statement 3: Action")
	e.do(`DeleteUserPolicy {"UserName": "old", "PolicyName": "own"}`)
}
