package iam

import (
	"net/http"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/sts"

	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/program"
	"github.com/lockstep-cache/lockstep/internal/testkit/webtest"
)

func TestClients(t *testing.T) {
	suite(t, 1, map[string]func(*testing.T, *account){"the protocol": testProtocol, "the AWS CLI": testAWSCLI, "lockstep iam": testCommand})
}

// send posts a body, signed for service unless that is empty.
func (a *account) send(t *testing.T, creds aws.Credentials, service, path, body string) (status int, text string) {
	t.Helper()
	req := webtest.Request(t, http.MethodPost, a.fleet.Replicas[0].URL()+path, body)
	if service != "" {
		webtest.Sign(t, req, creds, service, body)
	}
	reply := webtest.Send(t, req)
	return reply.Status, reply.Text
}

func testProtocol(t *testing.T, a *account) {
	url, wrong := a.fleet.Replicas[0].URL(), aws.Credentials{AccessKeyID: a.admin.AccessKeyID, SecretAccessKey: "wrong"}
	for _, c := range []struct {
		creds               aws.Credentials
		service, path, body string
		status              int
		want                string
	}{
		{a.admin, "iam", "/", "Action=ListUsers&Version=2010-05-08", 200, `<ListUsersResponse xmlns="https://iam.amazonaws.com/doc/2010-05-08/">`},
		{a.admin, "iam", "/?Action=GetUser", "UserName=admin", 200, "<UserName>admin<"},
		{a.admin, "iam", "/?UserName=other", "Action=GetUser&UserName=admin", 400, "twice"},
		{a.admin, "iam", "/", "Action=GetUser&UserName=nobody", 404, "NoSuchEntity"},
		{a.admin, "iam", "/", "Action=CreateUser&UserName=admin&Tags=", 409, "EntityAlreadyExists"},
		{a.admin, "iam", "/", "Action=<Dance>", 400, "InvalidAction"},
		{a.admin, "iam", "/", "", 400, "MissingAction"},
		{a.admin, "iam", "/", "Action=ListUsers&x=" + strings.Repeat("x", 1<<20), 413, "RequestEntityTooLarge"},
		{a.admin, "orders", "/", "Action=ListUsers", 403, "SignatureDoesNotMatch"},
		{wrong, "iam", "/", "Action=ListUsers", 403, "SignatureDoesNotMatch"},
		{a.admin, "", "/", "Action=GetCallerIdentity", 403, "MissingAuthenticationToken"},
	} {
		status, reply := a.send(t, c.creds, c.service, c.path, c.body)
		must.Equal(t, c.want, status, c.status)
		must.Contain(t, reply, c.want)
	}

	presigned := got(sts.NewPresignClient(a.stsAs(a.admin)).PresignGetCallerIdentity(t.Context(), &sts.GetCallerIdentityInput{})).ok(t)
	must.Contain(t, webtest.Send(t, webtest.Request(t, presigned.Method, presigned.URL, "")).Text, *a.arn("user/admin"))

	req := webtest.Request(t, http.MethodGet, url+"/?Action=ListUsers", "")
	req.SetBasicAuth(a.fleet.AdminUser, a.fleet.AdminPassword)
	must.Contain(t, webtest.Send(t, req).Text, "only SigV4")
}

func testAWSCLI(t *testing.T, a *account) {
	program.Long(t)
	program.Need(t, "aws")
	run := func(creds aws.Credentials, args ...string) string {
		cmd := exec.CommandContext(t.Context(), "aws", append(args, "--endpoint-url", a.fleet.Replicas[0].URL(), "--output", "json")...)
		cmd.Env = program.Environ("AWS_ACCESS_KEY_ID="+creds.AccessKeyID, "AWS_SECRET_ACCESS_KEY="+creds.SecretAccessKey, "AWS_DEFAULT_REGION=us-east-1")
		out, _ := cmd.CombinedOutput() // The output shows a failure.
		return string(out)
	}
	trust := document(trusts(a.id, "sts:AssumeRole"))
	must.Contain(t, run(a.admin, "iam", "create-role", "--role-name", "app", "--assume-role-policy-document", trust, "--tags", "Key=team,Value=blue"),
		`"Action": "sts:AssumeRole"`, `"Value": "blue"`)
	bob := a.user("bob", allow("sts:AssumeRole", "*"))
	must.Contain(t, run(bob, "sts", "assume-role", "--role-arn", *a.arn("role/app"), "--role-session-name", "cli"), "assumed-role/app/cli", "SessionToken")
	must.Equal(t, "delete-access-key", run(a.admin, "iam", "delete-access-key", "--user-name", "bob", "--access-key-id", bob.AccessKeyID), "")
	must.Contain(t, run(bob, "sts", "get-caller-identity"), "InvalidClientTokenId")
}

func testCommand(t *testing.T, a *account) {
	lockstep := func(wantExit int, args ...string) string {
		t.Helper()
		stdout, stderr := a.fleet.Shell().Run(t, append([]string{"iam"}, args...), "", wantExit, "")
		return stdout + stderr
	}
	run := func(args ...string) string {
		t.Helper()
		return lockstep(0, append(args, "--account-id", a.id)...)
	}
	must.Contain(t, lockstep(0, "list-users"), "arn:aws:iam::"+a.fleet.AccountID+":user/admin")
	must.Contain(t, lockstep(0, "--help"), "list-mfa-devices", "list-ssh-public-keys", "assume-role-with-web-identity")
	must.Contain(t, lockstep(1, "create-user"), "user-name")
	must.Contain(t, lockstep(1, "get-user", "--user-name", "nobody"), "NoSuchEntity")
	must.Contain(t, run("create-user", "--user-name", "bob", "--tags", "Key=team,Value=blue", "--tags", `[{"Key": "site", "Value": "east"}]`),
		*a.arn("user/bob"), "team  blue", "site  east")

	// As PowerShell saves it.
	text, file := document(allow("orders:Get", "*", `"ForAnyValue:StringEquals": {"app:roles": "b"}`)), filepath.Join(t.TempDir(), "policy.json")
	utf16 := "\xff\xfe" + strings.Join(strings.Split(text, ""), "\x00") + "\x00"
	must.Write(t, file, utf16)
	must.Contain(t, run("put-user-policy", "--user-name", "bob", "--policy-name", "p", "--policy-document", "file://"+file), "every replica")
	must.Contain(t, run("get-user-policy", "--user-name", "bob", "--policy-name", "p"), `"Action":"orders:Get"`)
	must.Contain(t, run("simulate-principal-policy", "--policy-source-arn", *a.arn("user/bob"), "--action-names", "orders:Get", "--action-names", "orders:Put",
		"--context-entries", "ContextKeyName=app:roles,ContextKeyValues=a,b"), "allowed by statement 1", "implicitDeny")
	must.Contain(t, run("list-policies", "--only-attached"), "none")

	a.fleet.SQL(t, `INSERT INTO lockstep_iam.identities (id, account_id, kind, name) SELECT $1 || n, $1, 'group', n FROM generate_series(1, 250) n`, a.id)
	for want, args := range map[int][]string{250: {"list-groups", "--json"}, 7: {"list-groups", "--json", "--max-items", "7"}} {
		list := must.Decode[struct{ Groups []struct{ GroupName string } }](t, run(args...))
		must.Equal(t, "groups", len(list.Groups), want)
	}
}
