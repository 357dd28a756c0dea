package iam

import (
	"net/http"
	"strings"
	"testing"

	"github.com/aws/aws-sdk-go-v2/aws"
	awsiam "github.com/aws/aws-sdk-go-v2/service/iam"
	"github.com/aws/aws-sdk-go-v2/service/sts"
	"github.com/aws/aws-sdk-go-v2/service/sts/types"

	"github.com/lockstep-cache/lockstep/internal/cli/client"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/transport/api"
)

func TestADenyBites(t *testing.T) {
	suite(t, 1, map[string]func(*testing.T, *account){
		"keys that are always set": testAlwaysSet, "mistakes": testMistakesAreRefused, "a named caller": testNamedCaller, "STS's codes": testSTSCodes,
		"principals must exist": testPrincipalsMustExist, "lists have AWS's fields": testListsHaveAWSFields,
	})
}

// asks returns /v1/authorize's status for a request that change has adjusted.
func (a *account) asks(creds aws.Credentials, change func(*api.AuthorizeRequest)) int {
	a.t.Helper()
	in := got(client.Signed(a.t.Context(), creds, "orders:Get", "*")).ok(a.t)
	in.AccountID = a.id
	change(&in)
	status, _, _ := a.fleet.Replicas[0].Operator.Authorize(a.t.Context(), in) // A failure has no status.
	return status
}

func testAlwaysSet(t *testing.T, a *account) {
	from := func(ip string) func(*api.AuthorizeRequest) {
		return func(in *api.AuthorizeRequest) { in.SourceIP = ip }
	}
	office := a.user("office", allow("*", "*"), deny("*", "*", `"NotIpAddress": {"aws:SourceIp": "192.0.2.0/24"}`, `"Bool": {"aws:ViaAWSService": "false"}`))
	must.Equal(t, "from the office", a.asks(office, from("192.0.2.7")), http.StatusOK)
	must.Equal(t, "from elsewhere", a.asks(office, from("198.51.100.7")), http.StatusForbidden)
	must.Equal(t, "when the service says otherwise", a.asks(office, func(in *api.AuthorizeRequest) {
		in.Context = map[string]api.Strings{"aws:ViaAWSService": {"true"}}
	}), http.StatusOK)
	got(a.iamAs(office).GetUser(t.Context(), &awsiam.GetUserInput{})).fails(t, "AccessDenied")
	for _, key := range []string{"AWS:PrincipalIsAWSService", "aws:MultiFactorAuthPresent", "aws:PrincipalOrgID"} {
		must.Equal(t, "forging "+key, a.asks(office, func(in *api.AuthorizeRequest) { in.Context = map[string]api.Strings{key: {"true"}} }), http.StatusBadRequest)
	}

	browser := a.user("browser", allow("*", "*", `"StringEquals": {"aws:UserAgent": "agent", "aws:referer": "https://shop.test/"}`,
		`"Bool": {"aws:PrincipalIsAWSService": false, "aws:ViaAWSMCPService": false}`))
	must.Equal(t, "with the headers", a.asks(browser, func(in *api.AuthorizeRequest) {
		in.Headers["user-agent"], in.Headers["Referer"] = api.Strings{"agent"}, api.Strings{"https://shop.test/"}
	}), http.StatusOK)
	a.answers(http.StatusForbidden, browser, "orders:Get", "*")

	elsewhere := a.allowedTo(allow("*", "*"), deny("iam:*", "*", `"StringEquals": {"aws:RequestedRegion": "us-east-1"}`))
	got(elsewhere.GetUser(t.Context(), &awsiam.GetUserInput{}, func(o *awsiam.Options) { o.Region = "eu-west-1" })).fails(t, "AccessDenied")

	a.role("r", trusts(a.id, "sts:AssumeRole"))
	a.do(`PutRolePolicy {"RoleName": "r", "PolicyName": "mfa", "PolicyDocument": ` + quoted(document(deny("orders:Put", "*", `"Bool": {"aws:MultiFactorAuthPresent": "false"}`))) + `}`)
	session := a.assume(a.admin, "r", sts.AssumeRoleInput{}).ok(t)
	a.answers(http.StatusOK, session, "orders:Get", "*")
	a.answers(http.StatusForbidden, session, "orders:Put", "*")
}

func testMistakesAreRefused(t *testing.T, a *account) {
	const malformed = "MalformedPolicyDocument"
	a.role("r", trusts(a.id, "sts:AssumeRole"))
	a.do(`CreatePolicy {"PolicyName": "p", "PolicyDocument": ` + quoted(document(allow("orders::Get", "arn:mine:orders:x:y:z"))) + `}`)
	for _, mistake := range []string{
		deny("*", "*", `"StringEquals": {"lockstep:email": "eve@example.com"}`), deny("*", "*", `"StringEquals": {"lockstep:subject": "eve"}`),
		deny("iam::GetUser", "*"), deny("*", "arn:aws:iam:us-east-1:"+a.id+":user/boss"), deny("*", *a.arn("users/boss")),
	} {
		doc := `"PolicyDocument": ` + quoted(document(mistake)) + `}`
		a.refuses(malformed, `CreatePolicy {"PolicyName": "q", `+doc)
		a.refuses(malformed, `CreatePolicyVersion {"PolicyArn": "ARN/policy/p", `+doc)
		a.refuses(malformed, `PutRolePolicy {"RoleName": "r", "PolicyName": "q", `+doc)
		must.Contain(t, a.assume(a.admin, "r", sts.AssumeRoleInput{Policy: new(document(mistake))}).fails(t, malformed), "statement 1", "(line 1, column ")
	}
	unversioned := `"PolicyName": "q", "PolicyDocument": ` + quoted(`{"Statement": `+deny("*", "ARN/user/${aws:username}")+`}`) + `}`
	a.refuses(malformed, `CreatePolicy {`+unversioned)
	a.refuses(malformed, `PutRolePolicy {"RoleName": "r", `+unversioned)
	a.do(`PutRolePolicy {"RoleName": "r", ` + strings.Replace(unversioned, "Deny", "Allow", 1))
	foreign := quoted(document(trusts(a.id, "s3:GetObject"))) + `}`
	a.refuses(malformed, `CreateRole {"RoleName": "q", "AssumeRolePolicyDocument": `+foreign)
	a.refuses(malformed, `UpdateAssumeRolePolicy {"RoleName": "r", "PolicyDocument": `+foreign)
}

func testNamedCaller(t *testing.T, a *account) {
	other, none := newAccount(t, a.fleet), sts.AssumeRoleInput{}
	bob, stranger := a.user("bob"), other.user("bob")
	a.role("named", trusts("ARN/user/bob", "sts:AssumeRole"), trusts(*other.arn("user/bob"), "sts:AssumeRole"), trusts(a.id, "sts:*"))
	a.role("anyone", trusts("*", "sts:AssumeRole"))
	session := a.assume(bob, "named", none).ok(t)
	a.assume(stranger, "named", none).fails(t, "AccessDenied")
	a.assume(a.user("ann"), "named", none).fails(t, "AccessDenied")
	a.assume(bob, "anyone", none).fails(t, "AccessDenied")
	must.Contain(t, a.assume(bob, "named", sts.AssumeRoleInput{SourceIdentity: new("bob")}).fails(t, "AccessDenied"), "sts:SetSourceIdentity")

	a.role("next", trusts("ARN/role/named", "sts:AssumeRole"))
	a.do(`DeleteRolePolicy {"RoleName": "named", "PolicyName": "own"}`)
	a.assume(session, "next", none).ok(t)
	a.assume(a.assume(bob, "named", sts.AssumeRoleInput{Policy: new(document(allow("orders:Get", "*")))}).ok(t), "next", none).fails(t, "AccessDenied")

	a.do(`CreatePolicy {"PolicyName": "orders", "PolicyDocument": `+quoted(document(allow("orders:*", "*")))+`}`,
		`PutUserPermissionsBoundary {"UserName": "bob", "PermissionsBoundary": "ARN/policy/orders"}`)
	a.assume(bob, "named", none).fails(t, "AccessDenied")
	a.do(`DeleteUserPermissionsBoundary {"UserName": "bob"}`,
		`PutUserPolicy {"UserName": "bob", "PolicyName": "no", "PolicyDocument": `+quoted(document(deny("sts:*", "*")))+`}`)
	a.assume(bob, "named", none).fails(t, "AccessDenied")
}

func testSTSCodes(t *testing.T, a *account) {
	a.role("r", trusts(a.id, "sts:*"))
	tags := []types.Tag{{Key: new("a"), Value: new("1")}, {Key: new("A"), Value: new("2")}}
	a.assume(a.admin, "r", sts.AssumeRoleInput{Tags: tags}).fails(t, "InvalidParameterValue")
	for key := "b"; len(tags) < 52; key += "b" {
		tags = append(tags, types.Tag{Key: new(key), Value: new("")})
	}
	a.assume(a.admin, "r", sts.AssumeRoleInput{Tags: tags[1:]}).fails(t, "ValidationError")

	size := func(in sts.AssumeRoleInput) *int32 {
		in.RoleArn, in.RoleSessionName = a.arn("role/r"), new("work")
		return got(a.stsAs(a.admin).AssumeRole(t.Context(), &in)).ok(t).PackedPolicySize //nolint:staticcheck // Tools still read it.
	}
	must.Equal(t, "with nothing", size(sts.AssumeRoleInput{}), nil)
	must.Equal(t, "with a policy", *size(sts.AssumeRoleInput{Policy: new(document(allow("orders:Get", "*")))}), 2)
	must.Equal(t, "with 50 tags", *size(sts.AssumeRoleInput{Tags: tags[2:]}), 100)
}

func testPrincipalsMustExist(t *testing.T, a *account) {
	a.do(`CreateUser {"UserName": "bob", "Path": "/team/"}`)
	a.role("r", trusts("ARN/user/team/bob", "sts:AssumeRole"))
	sts := "arn:aws:sts::" + a.id + ":"
	for _, principal := range []string{"ARN/user/ghost", "ARN/user/bob", "ARN/user/team/Bob", "ARN/role/team/bob", sts + "assumed-role/ghost/s", "arn:aws:iam::999999999999:user/bob"} {
		doc := quoted(document(trusts(principal, "sts:AssumeRole"))) + `}`
		a.refuses("MalformedPolicyDocument", `CreateRole {"RoleName": "q", "AssumeRolePolicyDocument": `+doc)
		a.refuses("MalformedPolicyDocument", `UpdateAssumeRolePolicy {"RoleName": "r", "PolicyDocument": `+doc)
	}
	a.role("q", trusts("ARN/role/r", "sts:AssumeRole"), trusts(sts+"assumed-role/r/s", "sts:AssumeRole"), trusts(sts+"federated-user/f", "sts:AssumeRole"))
}

func testListsHaveAWSFields(t *testing.T, a *account) {
	a.do(`CreatePolicy {"PolicyName": "p", "Description": "d", "PolicyDocument": `+quoted(document(allow("*", "*")))+`}`,
		`CreateUser {"UserName": "bob", "Path": "/team/", "PermissionsBoundary": "ARN/policy/p"}`)
	admin := a.iamAs(a.admin)
	users := got(admin.ListUsers(t.Context(), &awsiam.ListUsersInput{PathPrefix: new("/team/")})).ok(t).Users
	must.Equal(t, "the boundary", users[0].PermissionsBoundary, nil)
	for _, p := range got(admin.ListPolicies(t.Context(), &awsiam.ListPoliciesInput{})).ok(t).Policies {
		must.Equal(t, "the description", p.Description, nil)
	}
}
