package iam

import (
	"bytes"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"
	"github.com/aws/aws-sdk-go-v2/service/sts"

	"github.com/lockstep-cache/lockstep/internal/cli"
)

func TestClients(t *testing.T) {
	suite(t, 1, map[string]func(*testing.T, *account){"the protocol": testProtocol, "the AWS CLI": testAWSCLI, "lockstep iam": testCommand})
}

// send posts a body, signed for service unless that is empty.
func (a *account) send(t *testing.T, creds aws.Credentials, service, path, body string) (status int, reply string) {
	t.Helper()
	req := got(http.NewRequestWithContext(t.Context(), http.MethodPost, a.fleet.Replicas[0].URL()+path, strings.NewReader(body))).ok(t)
	if service != "" {
		hash := fmt.Sprintf("%x", sha256.Sum256([]byte(body)))
		if err := v4.NewSigner().SignHTTP(t.Context(), creds, req, hash, service, "us-east-1", time.Now()); err != nil {
			t.Fatal(err)
		}
	}
	return fetch(t, req)
}

func fetch(t *testing.T, req *http.Request) (status int, reply string) {
	t.Helper()
	resp, err := http.DefaultClient.Do(req)
	if err != nil {
		t.Fatal(err)
	}
	defer resp.Body.Close()
	return resp.StatusCode, string(got(io.ReadAll(resp.Body)).ok(t))
}

func testProtocol(t *testing.T, a *account) {
	wrong := aws.Credentials{AccessKeyID: a.admin.AccessKeyID, SecretAccessKey: "wrong"}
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
		equal(t, c.want, status, c.status)
		contains(t, reply, c.want)
	}

	presigned := got(sts.NewPresignClient(a.stsAs(a.admin)).PresignGetCallerIdentity(t.Context(), &sts.GetCallerIdentityInput{})).ok(t)
	_, reply := fetch(t, got(http.NewRequestWithContext(t.Context(), presigned.Method, presigned.URL, nil)).ok(t))
	contains(t, reply, *a.arn("user/admin"))

	req := got(http.NewRequestWithContext(t.Context(), http.MethodGet, a.fleet.Replicas[0].URL()+"/?Action=ListUsers", nil)).ok(t)
	req.SetBasicAuth(a.fleet.AdminUser, a.fleet.AdminPassword)
	_, reply = fetch(t, req)
	contains(t, reply, "only SigV4")
}

func testAWSCLI(t *testing.T, a *account) {
	if _, err := exec.LookPath("aws"); err != nil && os.Getenv("CI") == "" {
		t.Skip("the AWS CLI is not installed; CI insists on it")
	}
	run := func(creds aws.Credentials, args ...string) string {
		cmd := exec.CommandContext(t.Context(), "aws", append(args, "--endpoint-url", a.fleet.Replicas[0].URL(), "--output", "json")...)
		absent := filepath.Join(t.TempDir(), "absent")
		for _, variable := range os.Environ() {
			if !strings.HasPrefix(variable, "AWS_") {
				cmd.Env = append(cmd.Env, variable)
			}
		}
		cmd.Env = append(cmd.Env, "AWS_ACCESS_KEY_ID="+creds.AccessKeyID, "AWS_SECRET_ACCESS_KEY="+creds.SecretAccessKey,
			"AWS_DEFAULT_REGION=us-east-1", "AWS_EC2_METADATA_DISABLED=true", "AWS_CONFIG_FILE="+absent, "AWS_SHARED_CREDENTIALS_FILE="+absent)
		out, _ := cmd.CombinedOutput() // The output shows a failure.
		return string(out)
	}
	trust := document(trusts(a.id, "sts:AssumeRole"))
	contains(t, run(a.admin, "iam", "create-role", "--role-name", "app", "--assume-role-policy-document", trust, "--tags", "Key=team,Value=blue"),
		`"Action": "sts:AssumeRole"`, `"Value": "blue"`)
	bob := a.user("bob", allow("sts:AssumeRole", "*"))
	contains(t, run(bob, "sts", "assume-role", "--role-arn", *a.arn("role/app"), "--role-session-name", "cli"), "assumed-role/app/cli", "SessionToken")
	equal(t, "delete-access-key", run(a.admin, "iam", "delete-access-key", "--user-name", "bob", "--access-key-id", bob.AccessKeyID), "")
	contains(t, run(bob, "sts", "get-caller-identity"), "InvalidClientTokenId")
}

func testCommand(t *testing.T, a *account) {
	env := map[string]string{"LOCKSTEP_ENDPOINT": a.fleet.Replicas[0].URL(), "LOCKSTEP_ADMIN_PASSWORD": a.fleet.AdminPassword}
	lockstep := func(wantExit int, args ...string) string {
		t.Helper()
		var out bytes.Buffer
		exit := cli.Run(t.Context(), append([]string{"iam"}, args...), cli.Process{
			Stdout: &out, Stderr: &out, LookupEnv: func(name string) (string, bool) { return env[name], env[name] != "" },
		})
		if exit != wantExit {
			t.Fatalf("%v exited %d:\n%s", args, exit, &out)
		}
		return out.String()
	}
	run := func(args ...string) string {
		t.Helper()
		return lockstep(0, append(args, "--account-id", a.id)...)
	}
	contains(t, lockstep(0, "list-users"), "arn:aws:iam::"+a.fleet.AccountID+":user/admin")
	contains(t, lockstep(0, "--help"), "list-mfa-devices", "list-ssh-public-keys", "assume-role-with-web-identity")
	contains(t, lockstep(1, "create-user"), "user-name")
	contains(t, lockstep(1, "get-user", "--user-name", "nobody"), "NoSuchEntity")
	contains(t, run("create-user", "--user-name", "bob", "--tags", "Key=team,Value=blue", "--tags", `[{"Key": "site", "Value": "east"}]`),
		*a.arn("user/bob"), "team  blue", "site  east")

	// As PowerShell saves it.
	text, file := document(allow("orders:Get", "*", `"ForAnyValue:StringEquals": {"app:roles": "b"}`)), filepath.Join(t.TempDir(), "policy.json")
	utf16 := "\xff\xfe" + strings.Join(strings.Split(text, ""), "\x00") + "\x00"
	if err := os.WriteFile(file, []byte(utf16), 0o600); err != nil {
		t.Fatal(err)
	}
	contains(t, run("put-user-policy", "--user-name", "bob", "--policy-name", "p", "--policy-document", "file://"+file), "every replica")
	contains(t, run("get-user-policy", "--user-name", "bob", "--policy-name", "p"), `"Action":"orders:Get"`)
	contains(t, run("simulate-principal-policy", "--policy-source-arn", *a.arn("user/bob"), "--action-names", "orders:Get", "--action-names", "orders:Put",
		"--context-entries", "ContextKeyName=app:roles,ContextKeyValues=a,b"), "allowed by statement 1", "implicitDeny")
	contains(t, run("list-policies", "--only-attached"), "none")

	a.fleet.SQL(t, `INSERT INTO lockstep_iam.identities (id, account_id, kind, name) SELECT $1 || n, $1, 'group', n FROM generate_series(1, 250) n`, a.id)
	for want, args := range map[int][]string{250: {"list-groups", "--json"}, 7: {"list-groups", "--json", "--max-items", "7"}} {
		var list struct{ Groups []struct{ GroupName string } }
		if err := json.Unmarshal([]byte(run(args...)), &list); err != nil {
			t.Fatal(err)
		}
		equal(t, "groups", len(list.Groups), want)
	}
}
