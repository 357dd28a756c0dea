package writes

import (
	"encoding/json"
	"fmt"
	"net/http"
	"strconv"
	"sync/atomic"
	"testing"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/iam"
	"github.com/aws/aws-sdk-go-v2/service/sts"
	"github.com/aws/aws-sdk-go-v2/service/sts/types"

	"github.com/lockstep-cache/lockstep/internal/cli/client"
	"github.com/lockstep-cache/lockstep/internal/operation/tokens"
	"github.com/lockstep-cache/lockstep/internal/testkit/fleettest"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
	"github.com/lockstep-cache/lockstep/internal/transport/api"
)

func TestMain(m *testing.M) { pgtest.Main(m) }

// An account has the user admin, and the role r that the whole account may assume.
type account struct {
	*fleettest.Fleet
	t     testing.TB
	id    string
	admin aws.Credentials
}

func newAccount(t testing.TB, f *fleettest.Fleet) account {
	t.Helper()
	a := account{Fleet: f, t: t}
	a.id, a.admin = f.NewAccount(t)
	a.role("r", `"Action": "sts:AssumeRole", "Principal": {"AWS": "`+a.id+`"}`)
	return a
}

func (a account) role(name, trust string) {
	a.t.Helper()
	a.do("CreateRole", `{"RoleName": %q, "AssumeRolePolicyDocument": %q}`, name, `{"Statement": {"Effect": "Allow", `+trust+`}}`)
}

func (a account) roleARN(name string) string { return "arn:aws:iam::" + a.id + ":role/" + name }

func (a account) path(action string) string { return "/management/accounts/" + a.id + "/iam/" + action }

// do makes an operator's IAM call that must succeed.
func (a account) do(action, params string, args ...any) string {
	a.t.Helper()
	return fleettest.Send(a.t, a.Replicas[0].Operator, http.StatusOK, "POST "+a.path(action), fmt.Sprintf(params, args...))
}

var names atomic.Int64

func newName() string { return "n" + strconv.FormatInt(names.Add(1), 10) }

// user makes a user who has no policy.
func (a account) user() (name string, key aws.Credentials) {
	a.t.Helper()
	name = newName()
	a.do("CreateUser", `{"UserName": %q}`, name)
	return name, a.key(name)
}

func (a account) key(user string) aws.Credentials {
	a.t.Helper()
	return must.Decode[struct{ AccessKey aws.Credentials }](a.t, a.do("CreateAccessKey", `{"UserName": %q}`, user)).AccessKey
}

func (a account) serviceAccount(scope string) tokens.Issued {
	a.t.Helper()
	body := fmt.Sprintf(`{"name": %q, "scope": %q, "account_id": %q}`, newName(), scope, a.id)
	return must.Decode[tokens.Issued](a.t, fleettest.Send(a.t, a.Replicas[0].Operator, http.StatusCreated, "POST /service-accounts", body))
}

// A credential is an access key of either kind, or else a token.
type credential struct {
	aws.Credentials
	token string
}

func session(c *types.Credentials) credential {
	return credential{Credentials: aws.Credentials{AccessKeyID: *c.AccessKeyId, SecretAccessKey: *c.SecretAccessKey, SessionToken: *c.SessionToken}}
}

func (a account) assumeRole(r *fleettest.Replica, as aws.Credentials) (credential, error) {
	out, err := sts.NewFromConfig(r.AWS(as)).AssumeRole(a.t.Context(), &sts.AssumeRoleInput{RoleArn: new(a.roleARN("r")), RoleSessionName: new(newName())})
	if err != nil {
		return credential{}, err
	}
	return session(out.Credentials), nil
}

// assumeRoleAs is assumeRole for an operator or an admin token.
func (a account) assumeRoleAs(c client.Client) (credential, error) {
	out, err := client.Call[struct{ Credentials aws.Credentials }](a.t.Context(), c, http.MethodPost, a.path("AssumeRole"),
		map[string]string{"RoleArn": a.roleARN("r"), "RoleSessionName": newName()})
	return credential{Credentials: out.Credentials}, err
}

func (a account) sessionToken(r *fleettest.Replica, as aws.Credentials) (credential, error) {
	out, err := sts.NewFromConfig(r.AWS(as)).GetSessionToken(a.t.Context(), &sts.GetSessionTokenInput{})
	if err != nil {
		return credential{}, err
	}
	return session(out.Credentials), nil
}

func (a account) issueToken(c client.Client, path string) (credential, error) {
	out, err := client.Call[tokens.Issued](a.t.Context(), c, http.MethodPost, path, struct{}{})
	return credential{token: out.Token}, err
}

func (a account) deleteKey(r *fleettest.Replica, user string, key aws.Credentials) error {
	_, err := iam.NewFromConfig(r.AWS(a.admin)).DeleteAccessKey(a.t.Context(), &iam.DeleteAccessKeyInput{UserName: &user, AccessKeyId: &key.AccessKeyID})
	return err
}

// call makes an operator's call.
func (a account) call(r *fleettest.Replica, method, path, body string, args ...any) error {
	_, err := client.Call[json.RawMessage](a.t.Context(), r.Operator, method, path, json.RawMessage(fmt.Sprintf(body, args...)))
	return err
}

func bearer(r *fleettest.Replica, token string) client.Client {
	return client.Client{Endpoint: r.URL(), Token: token}
}

// accepts checks whether the very next request on each of the replicas authenticates.
func (a account) accepts(want bool, c credential, replicas ...*fleettest.Replica) {
	a.t.Helper()
	in := api.AuthorizeRequest{
		Method: "GET", URL: "http://api.example.com/", Action: "orders:Get", Resource: "*",
		Headers: map[string]api.Strings{"Authorization": {"Bearer " + c.token}},
	}
	if c.token == "" {
		var err error
		in, err = client.Signed(a.t.Context(), c.Credentials, "orders:Get", "*")
		must.OK(a.t, err)
	}
	for _, r := range replicas {
		status, reply, err := r.Operator.Authorize(a.t.Context(), in)
		must.OK(a.t, err)
		if status >= http.StatusInternalServerError || (status != http.StatusUnauthorized) != want {
			a.t.Fatalf("through %s: got %d (%s), where accepted should be %v", r.ID(), status, reply.Reason, want)
		}
	}
}

// begin runs a call in the background.
func begin(call func() error) <-chan error {
	done := make(chan error, 1)
	go func() { done <- call() }()
	return done
}
