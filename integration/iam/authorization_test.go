package iam

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/aws/aws-sdk-go-v2/aws"
	awsiam "github.com/aws/aws-sdk-go-v2/service/iam"
	"github.com/aws/aws-sdk-go-v2/service/iam/types"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
	"github.com/lockstep-cache/lockstep/internal/operation/iam"
	"github.com/lockstep-cache/lockstep/internal/operation/iam/shape"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
)

func TestAuthorization(t *testing.T) {
	suite(t, 1, map[string]func(*testing.T, *account){
		"every operation needs its own action": testOwnActions, "paths": testPaths, "tags": testTagConditions,
		"boundaries and attachments": testPolicyConditions, "a target that moves": testMovingTarget, "accounts": testAccounts,
	})
}

// sample returns a valid value for a required parameter.
func (a *account) sample(f shape.Field) *shape.Node {
	n := &shape.Node{Name: f.Name, Type: f.Type}
	switch f.Type {
	case shape.List:
		n.Children = []*shape.Node{a.sample(*f.Item)}
	case shape.Object:
		for _, field := range f.Fields {
			if field.Required || field.Name == "UserName" {
				n.Children = append(n.Children, a.sample(field))
			}
		}
	default:
		special := map[string]string{
			"PolicyArn": "ARN/policy/absent", "RoleArn": "ARN/role/absent", "IdentityArn": "ARN/user/absent", "VersionId": "v1", "Status": "Active",
			"AccessKeyId": a.admin.AccessKeyID,
		}
		if n.Text = "absent"; special[f.Rule] != "" {
			n.Text = a.expand(special[f.Rule])
		}
	}
	return n
}

func testOwnActions(t *testing.T, a *account) {
	service := iam.New(a.fleet.Replicas[0].Runner())
	for _, op := range iam.Operations() {
		if op.Service == "sts" {
			continue
		}
		action := op.Service + ":" + op.Name
		for statements, denied := range map[string]bool{allow("*", "*") + "," + deny(action, "*"): true, allow(action, "*"): false} {
			principal := auth.IdentityPrincipal(catalog.Ref{AccountID: a.id, Kind: catalog.User, Name: "tester", Path: "/"})
			principal.Policies = compile(t, document(statements, allow("iam:PassRole", "*")))
			caller := iam.Caller{Caller: auth.Trusted(principal), AccountID: a.id}
			params := a.sample(shape.Field{Type: shape.Object, Fields: op.Params})
			_, err := service.Invoke(t.Context(), op, caller, params)
			if apierr.Is(err, apierr.CodeAccessDenied) != denied || apierr.Is(err, apierr.CodeValidation) ||
				err != nil && apierr.From(err).Status >= http.StatusInternalServerError {
				t.Errorf("%s with %s: got %v", action, statements, err)
			}
		}
	}
	rows, _ := a.fleet.Pool.Query(t.Context(), `SELECT action FROM lockstep_iam.audit WHERE account_id = $1`, a.id)
	for rows.Next() {
		if op, known := iam.Find(string(rows.RawValues()[0])); known && !op.Mutates {
			t.Errorf("%s left an audit row, but the table says that it does not mutate", op.Name)
		}
	}
}

func testPaths(t *testing.T, a *account) {
	ctx := t.Context()
	a.do(`CreateUser {"UserName": "Boss", "Path": "/team/"}`, `CreateUser {"UserName": "hidden", "Path": "/secret/"}`)
	lead := a.allowedTo(allow("iam:*", "ARN/user/team/*"), deny("iam:*", "ARN/user/team/Boss"))
	got(lead.CreateUser(ctx, &awsiam.CreateUserInput{UserName: new("bob"), Path: new("/team/")})).ok(t)
	got(lead.CreateUser(ctx, &awsiam.CreateUserInput{UserName: new("hidden")})).fails(t, "AccessDenied")
	got(lead.CreateAccessKey(ctx, &awsiam.CreateAccessKeyInput{UserName: new("BOB")})).ok(t)
	got(lead.CreateAccessKey(ctx, &awsiam.CreateAccessKeyInput{UserName: new("boss")})).fails(t, "AccessDenied")
	got(lead.UpdateUser(ctx, &awsiam.UpdateUserInput{UserName: new("bob"), NewPath: new("/secret/")})).fails(t, "AccessDenied")
	got(lead.UpdateUser(ctx, &awsiam.UpdateUserInput{UserName: new("hidden"), NewPath: new("/team/")})).fails(t, "AccessDenied")
	got(lead.ListUsers(ctx, &awsiam.ListUsersInput{PathPrefix: new("/team/")})).ok(t)
	got(lead.ListUsers(ctx, &awsiam.ListUsersInput{})).fails(t, "AccessDenied")

	denials := map[string]bool{}
	for _, name := range []string{"hidden", "absent", "Boss"} {
		denials[strings.ReplaceAll(got(lead.GetUser(ctx, &awsiam.GetUserInput{UserName: &name})).fails(t, "AccessDenied"), name, "")] = true
	}
	must.Equal(t, "ways to be denied", len(denials), 1)
}

func testTagConditions(t *testing.T, a *account) {
	ctx := t.Context()
	create := func(c *awsiam.Client, name string, tags ...types.Tag) result[*awsiam.CreateUserOutput] {
		return got(c.CreateUser(ctx, &awsiam.CreateUserInput{UserName: &name, Tags: tags}))
	}
	must.Contain(t, create(a.allowedTo(allow("iam:CreateUser", "*")), "bob", tag("team", "blue")).fails(t, "AccessDenied"), "iam:TagUser")
	blue := a.allowedTo(
		allow("iam:*", "*", `"StringEquals": {"aws:RequestTag/team": "blue"}`, `"ForAllValues:StringEquals": {"aws:TagKeys": ["team", "Owner"]}`),
		allow("iam:*", "*", `"StringEquals": {"aws:ResourceTag/team": "blue"}`),
		deny("iam:UntagUser", "*", `"ForAnyValue:StringEquals": {"aws:TagKeys": "Owner"}`))
	create(blue, "bob").fails(t, "AccessDenied")
	create(blue, "bob", tag("team", "red")).fails(t, "AccessDenied")
	create(blue, "bob", tag("team", "blue"), tag("admin", "yes")).fails(t, "AccessDenied")
	create(blue, "bob", tag("team", "blue"), tag("Owner", "me")).ok(t)
	got(blue.GetUser(ctx, &awsiam.GetUserInput{UserName: new("bob")})).ok(t)
	got(blue.GetUser(ctx, &awsiam.GetUserInput{UserName: new("admin")})).fails(t, "AccessDenied")
	got(blue.UntagUser(ctx, &awsiam.UntagUserInput{UserName: new("bob"), TagKeys: []string{"OWNER"}})).fails(t, "AccessDenied")
}

func testPolicyConditions(t *testing.T, a *account) {
	ctx, bob := t.Context(), new("bob")
	for _, name := range []string{"limit", "Root"} {
		a.do(fmt.Sprintf(`CreatePolicy {"PolicyName": %q, "PolicyDocument": %s}`, name, quoted(document(allow("*", "*")))))
	}
	delegate := a.allowedTo(
		allow("iam:*", "*", `"StringEquals": {"iam:PermissionsBoundary": "ARN/policy/limit"}`),
		deny("iam:Attach*", "*", `"ArnEquals": {"iam:PolicyARN": "ARN/policy/Root"}`))
	attach := func(user, policy string) result[*awsiam.AttachUserPolicyOutput] {
		return got(delegate.AttachUserPolicy(ctx, &awsiam.AttachUserPolicyInput{UserName: &user, PolicyArn: a.arn("policy/" + policy)}))
	}
	got(delegate.CreateUser(ctx, &awsiam.CreateUserInput{UserName: bob})).fails(t, "AccessDenied")
	got(delegate.CreateUser(ctx, &awsiam.CreateUserInput{UserName: bob, PermissionsBoundary: a.arn("policy/limit")})).ok(t)
	got(delegate.PutUserPermissionsBoundary(ctx, &awsiam.PutUserPermissionsBoundaryInput{UserName: bob, PermissionsBoundary: a.arn("policy/Root")})).fails(t, "AccessDenied")
	attach("bob", "limit").ok(t)
	attach("admin", "limit").fails(t, "AccessDenied")
	attach("bob", "Root").fails(t, "AccessDenied")
	attach("bob", "rOOT").fails(t, "AccessDenied")
}

// The test holds the account's lock and bob's gate, so that each call is authorized
// on /team/bob and then waits while bob moves out of its reach.
func testMovingTarget(t *testing.T, a *account) {
	ctx := t.Context()
	a.do(`CreateUser {"UserName": "bob", "Path": "/team/"}`)
	lead := a.allowedTo(allow("iam:*", "ARN/user/team/*"))
	key := a.credentials(a.do(`CreateAccessKey {"UserName": "bob"}`))
	tx := pgtest.Begin(t, a.fleet.Pool)
	pid := pgtest.Value[int](t, tx, `SELECT pg_backend_pid() FROM lockstep_iam.accounts WHERE id = $1 FOR UPDATE`, a.id)
	pgtest.Exec(t, tx, `
		SELECT pg_advisory_xact_lock(lockstep_iam.gate(id))
		FROM lockstep_iam.identities WHERE account_id = $1 AND name = 'bob'`, a.id)
	done := make(chan error, 3)
	go func() { done <- got(lead.CreateAccessKey(ctx, &awsiam.CreateAccessKeyInput{UserName: new("bob")})).err }()
	go func() {
		done <- got(lead.DeleteAccessKey(ctx, &awsiam.DeleteAccessKeyInput{UserName: new("bob"), AccessKeyId: &key.AccessKeyID})).err
	}()
	go func() {
		done <- got(lead.UntagUser(ctx, &awsiam.UntagUserInput{UserName: new("bob"), TagKeys: []string{"team"}})).err
	}()
	pgtest.Until(t, a.fleet.Pool, `count(*) = 3 FROM pg_locks WHERE NOT granted AND $1 = ANY (pg_blocking_pids(pid))`, pid)
	got(tx.Exec(ctx, `UPDATE lockstep_iam.identities SET path = '/admins/' WHERE account_id = $1 AND name = 'bob'`, a.id)).ok(t)
	must.OK(t, tx.Commit(ctx))
	for range cap(done) {
		got(0, <-done).fails(t, "AccessDenied")
	}
}

func testAccounts(t *testing.T, a *account) {
	ctx, other := t.Context(), newAccount(t, a.fleet)
	other.do(`CreateUser {"UserName": "theirs"}`, `CreatePolicy {"PolicyName": "p", "PolicyDocument": `+quoted(document(allow("*", "*")))+`}`)
	a.do(`CreatePolicy {"PolicyName": "p", "PolicyDocument": ` + quoted(document(allow("*", "*"))) + `}`)
	got(a.iam.GetUser(ctx, &awsiam.GetUserInput{UserName: new("theirs")})).fails(t, "NoSuchEntity")
	got(a.iam.DeletePolicy(ctx, &awsiam.DeletePolicyInput{PolicyArn: other.arn("policy/p")})).fails(t, "AccessDenied")
	got(a.iam.AttachUserPolicy(ctx, &awsiam.AttachUserPolicyInput{UserName: new("admin"), PolicyArn: other.arn("policy/p")})).fails(t, "NoSuchEntity")
	got(a.iam.SimulatePrincipalPolicy(ctx, &awsiam.SimulatePrincipalPolicyInput{
		PolicySourceArn: other.arn("user/admin"), ActionNames: []string{"a:B"},
	})).fails(t, "AccessDenied")

	status, _ := a.send(t, a.admin, "iam", "/management/accounts/"+a.id+"/iam/ListUsers", "{}")
	must.Equal(t, "an IAM user on the operators' route", status, http.StatusForbidden)
	status, _ = a.send(t, aws.Credentials{}, "", "/management/accounts/"+a.id+"/iam/ListUsers", "{}")
	must.Equal(t, "nobody on the operators' route", status, http.StatusUnauthorized)
	nowhere := &account{t: t, fleet: a.fleet, id: "000000000000"}
	nowhere.refuses("NoSuchEntity", `ListUsers {}`)
	nowhere.refuses("NoSuchEntity", `CreateUser {"UserName": "bob"}`)
}
