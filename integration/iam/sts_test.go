package iam

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	awsiam "github.com/aws/aws-sdk-go-v2/service/iam"
	"github.com/aws/aws-sdk-go-v2/service/sts"
	"github.com/aws/aws-sdk-go-v2/service/sts/types"

	"github.com/lockstep-cache/lockstep/internal/operation/iam"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
)

func TestAssumeRole(t *testing.T) {
	suite(t, 1, map[string]func(*testing.T, *account){
		"across accounts": testAcrossAccounts, "durations": testDurations, "session policies": testSessionPolicies,
		"session tags": testSessionTags, "namesakes": testNamesakes, "expiry": testExpiry,
	})
}

// assume asks for one of a's roles as creds.
func (a *account) assume(creds aws.Credentials, role string, in sts.AssumeRoleInput) result[aws.Credentials] {
	if in.RoleArn = a.arn("role/" + role); in.RoleSessionName == nil {
		in.RoleSessionName = new("work")
	}
	out, err := a.stsAs(creds).AssumeRole(a.t.Context(), &in)
	if err != nil {
		return result[aws.Credentials]{err: err}
	}
	return got(temporary(out.Credentials), nil)
}

func (a *account) whoIs(creds aws.Credentials) result[*sts.GetCallerIdentityOutput] {
	return got(a.stsAs(creds).GetCallerIdentity(a.t.Context(), &sts.GetCallerIdentityInput{}))
}

func testAcrossAccounts(t *testing.T, a *account) {
	home := newAccount(t, a.fleet)
	a.role("partner", trusts(home.id, "sts:AssumeRole", `"StringEquals": {"sts:ExternalId": "shared", "sts:RoleSessionName": "work"}`))
	a.role("private", trusts(a.id, "sts:AssumeRole"))
	right, powerless := sts.AssumeRoleInput{ExternalId: new("shared")}, home.user("powerless")
	must.Equal(t, "who needs no permission", *home.whoIs(powerless).ok(t).Arn, *home.arn("user/powerless"))

	a.assume(powerless, "partner", right).fails(t, "AccessDenied")
	a.assume(home.admin, "partner", sts.AssumeRoleInput{}).fails(t, "AccessDenied")
	a.assume(home.admin, "partner", sts.AssumeRoleInput{ExternalId: new("guess")}).fails(t, "AccessDenied")
	a.assume(home.admin, "partner", sts.AssumeRoleInput{ExternalId: new("shared"), RoleSessionName: new("play")}).fails(t, "AccessDenied")
	tooLong := sts.AssumeRoleInput{DurationSeconds: new(int32(43200))}
	must.Equal(t, "the denial of a role that exists",
		strings.ReplaceAll(a.assume(home.admin, "private", tooLong).fails(t, "AccessDenied"), "private", "absent"),
		a.assume(home.admin, "absent", tooLong).fails(t, "AccessDenied"))
	(&account{t: t, fleet: a.fleet, id: "000000000000"}).assume(home.admin, "absent", right).fails(t, "AccessDenied")

	session := a.assume(home.admin, "partner", right).ok(t)
	who := a.whoIs(session).ok(t)
	must.Equal(t, "session", *who.Account+" "+*who.Arn, a.id+" arn:aws:sts::"+a.id+":assumed-role/partner/work")
	a.answers(http.StatusOK, session, "orders:Get", "*")
	home.answers(http.StatusForbidden, session, "orders:Get", "*")
	session.SessionToken += "x"
	a.whoIs(session).fails(t, "InvalidClientTokenId")
}

func testDurations(t *testing.T, a *account) {
	a.role("r", trusts(a.id, "sts:AssumeRole"))
	lasting := func(seconds int32) sts.AssumeRoleInput { return sts.AssumeRoleInput{DurationSeconds: &seconds} }
	a.assume(a.admin, "r", lasting(899)).fails(t, "ValidationError")
	must.Contain(t, a.assume(a.admin, "r", lasting(7201)).fails(t, "ValidationError"), "MaxSessionDuration")
	session := a.assume(a.admin, "r", lasting(7200)).ok(t)
	must.Equal(t, "lifetime", time.Until(session.Expires).Round(10*time.Minute), 2*time.Hour)
	must.Contain(t, a.assume(session, "r", lasting(3601)).fails(t, "ValidationError"), "another role's session")
	must.Equal(t, "default lifetime", time.Until(a.assume(session, "r", sts.AssumeRoleInput{}).ok(t).Expires).Round(10*time.Minute), time.Hour)
}

func testSessionPolicies(t *testing.T, a *account) {
	a.role("r", trusts(a.id, "sts:AssumeRole"))
	a.do(`CreatePolicy {"PolicyName": "put", "PolicyDocument": ` + quoted(document(allow("orders:Put", "*"))) + `}`)
	managed := func(name string) []types.PolicyDescriptorType {
		return []types.PolicyDescriptorType{{Arn: a.arn("policy/" + name)}}
	}
	for _, in := range []sts.AssumeRoleInput{{Policy: new("")}, {Policy: new("{}")}, {PolicyArns: managed("absent")}} {
		a.assume(a.admin, "r", in).fails(t, "MalformedPolicyDocument")
	}
	a.assume(a.admin, "r", sts.AssumeRoleInput{Policy: new(document(allow("a:B", strings.Repeat("x", 9000))))}).fails(t, "PackedPolicyTooLarge")
	a.assume(a.admin, "r", sts.AssumeRoleInput{SerialNumber: new("a-device-id")}).fails(t, "ValidationError")

	both := a.assume(a.admin, "r", sts.AssumeRoleInput{Policy: new(document(allow("orders:Get", "*"))), PolicyArns: managed("put")}).ok(t)
	a.answers(http.StatusOK, both, "orders:Get", "*")
	a.answers(http.StatusOK, both, "orders:Put", "*")
	a.answers(http.StatusForbidden, both, "orders:Delete", "*")
	only := a.assume(a.admin, "r", sts.AssumeRoleInput{PolicyArns: managed("put")}).ok(t)
	a.answers(http.StatusOK, only, "orders:Put", "*")
	a.do(`DeletePolicy {"PolicyArn": "ARN/policy/put"}`)
	a.answers(http.StatusForbidden, only, "orders:Put", "*")
}

func testSessionTags(t *testing.T, a *account) {
	a.role("plain", trusts(a.id, "sts:AssumeRole"))
	a.role("r", trusts(a.id, "sts:*"))
	a.do(`TagRole {"RoleName": "r", "Tags": [{"Key": "team", "Value": "own"}, {"Key": "site", "Value": "own"}]}`,
		`PutRolePolicy {"RoleName": "r", "PolicyName": "own", "PolicyDocument": `+quoted(document(allow("sts:*", "*"),
			allow("orders:Get", "${aws:PrincipalTag/team}-${aws:PrincipalTag/site}-${aws:SourceIdentity, 'none'}")))+`}`)
	tagged := sts.AssumeRoleInput{Tags: []types.Tag{{Key: new("Team"), Value: new("blue")}, {Key: new("site"), Value: new("east")}}}
	must.Contain(t, a.assume(a.admin, "plain", tagged).fails(t, "AccessDenied"), "sts:TagSession")
	must.Contain(t, a.assume(a.user("bob", allow("sts:AssumeRole", "*")), "r", tagged).fails(t, "AccessDenied"), "sts:TagSession")
	must.Contain(t, a.assume(a.admin, "plain", sts.AssumeRoleInput{SourceIdentity: new("ann")}).fails(t, "AccessDenied"), "sts:SetSourceIdentity")
	a.answers(http.StatusOK, a.assume(a.admin, "r", sts.AssumeRoleInput{}).ok(t), "orders:Get", "own-own-none")

	tagged.TransitiveTagKeys, tagged.SourceIdentity = []string{"Team"}, new("ann")
	first := a.assume(a.admin, "r", tagged).ok(t)
	a.answers(http.StatusOK, first, "orders:Get", "blue-east-ann")
	a.answers(http.StatusOK, a.assume(first, "r", sts.AssumeRoleInput{}).ok(t), "orders:Get", "blue-own-ann")
	a.assume(first, "r", tagged).fails(t, "InvalidParameterValue")
	a.assume(first, "r", sts.AssumeRoleInput{SourceIdentity: new("eve")}).fails(t, "AccessDenied")
}

func testNamesakes(t *testing.T, a *account) {
	home, none := newAccount(t, a.fleet), sts.AssumeRoleInput{}
	shown := func(role string) string {
		return decoded(t, got(a.iam.GetRole(t.Context(), &awsiam.GetRoleInput{RoleName: &role})).ok(t).Role.AssumeRolePolicyDocument)
	}
	bob := home.user("bob", allow("*", "*"))
	a.role("r", trusts(*home.arn("user/bob"), "sts:AssumeRole"))
	a.role("all-but-bob", trusts(home.id, "sts:AssumeRole"), strings.Replace(trusts(*home.arn("user/bob"), "sts:AssumeRole"), "Allow", "Deny", 1))
	a.assume(bob, "r", none).ok(t)

	home.do(`UpdateUser {"UserName": "bob", "NewUserName": "rob"}`)
	namesake := home.user("bob", allow("*", "*"))
	a.assume(bob, "r", none).ok(t)
	a.assume(namesake, "r", none).fails(t, "AccessDenied")
	a.assume(bob, "all-but-bob", none).fails(t, "AccessDenied")
	a.assume(namesake, "all-but-bob", none).fails(t, "AccessDenied")
	must.Contain(t, shown("r"), "user/rob")

	id := *home.whoIs(bob).ok(t).UserId
	home.do(`DeleteAccessKey {"UserName": "rob", "AccessKeyId": "`+bob.AccessKeyID+`"}`,
		`DeleteUserPolicy {"UserName": "rob", "PolicyName": "own"}`, `DeleteUser {"UserName": "rob"}`)
	must.Contain(t, shown("r"), id)
	a.do(`UpdateAssumeRolePolicy {"RoleName": "r", "PolicyDocument": ` + quoted(shown("r")) + `}`)
	a.assume(namesake, "r", none).fails(t, "AccessDenied")
	a.do(`UpdateAssumeRolePolicy {"RoleName": "r", "PolicyDocument": ` + quoted(document(trusts(*home.arn("user/bob"), "sts:AssumeRole"))) + `}`)
	old := a.assume(namesake, "r", none).ok(t)

	a.role("by-role", trusts("ARN/role/r", "sts:AssumeRole"))
	a.role("by-session", trusts("arn:aws:sts::"+a.id+":assumed-role/r/work", "sts:AssumeRole"))
	a.assume(old, "by-role", none).ok(t)
	a.assume(old, "by-session", none).ok(t)
	a.do(`DeleteRolePolicy {"RoleName": "r", "PolicyName": "own"}`, `DeleteRole {"RoleName": "r"}`)
	a.role("r", trusts(a.id, "sts:AssumeRole"))
	a.whoIs(old).fails(t, "InvalidClientTokenId")
	fresh := a.assume(a.admin, "r", none).ok(t)
	a.assume(fresh, "by-role", none).fails(t, "AccessDenied")
	a.assume(fresh, "by-session", none).fails(t, "AccessDenied")

	// An account goes in one statement, though its roles trust each other.
	a.role("by-new", trusts("ARN/role/r", "sts:AssumeRole"), trusts("ARN/role/by-role", "sts:AssumeRole"), trusts("ARN/user/admin", "sts:AssumeRole"))
	a.fleet.SQL(t, `DELETE FROM lockstep_iam.accounts WHERE id = $1`, a.id)
}

func testExpiry(t *testing.T, a *account) {
	a.role("r", trusts(a.id, "sts:AssumeRole"))
	expiredFor := func(age time.Duration) aws.Credentials {
		session := a.assume(a.admin, "r", sts.AssumeRoleInput{}).ok(t)
		a.fleet.SQL(t, `UPDATE lockstep_iam.sessions SET expires_at = now() - $2::interval WHERE access_key_id = $1`, session.AccessKeyID, age)
		return session
	}
	live, lately, long := expiredFor(-time.Hour), expiredFor(time.Minute), expiredFor(2*time.Hour)
	must.Equal(t, "pruned", got(iam.New(a.fleet.Replicas[0].Runner()).PruneSessions(t.Context())).ok(t), 1)
	a.fleet.Confirm(t)
	a.whoIs(live).ok(t)
	a.whoIs(lately).fails(t, "ExpiredToken")
	a.whoIs(long).fails(t, "InvalidClientTokenId")
}
