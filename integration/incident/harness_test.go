package incident

import (
	"testing"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/iam"
	"github.com/aws/aws-sdk-go-v2/service/sts"

	"github.com/lockstep-cache/lockstep/internal/testkit/fleettest"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
)

func TestMain(m *testing.M) { pgtest.Main(m) }

const (
	iamARN   = "arn:aws:iam::" + fleettest.AccountID + ":"
	allowAll = `{"Version":"2012-10-17","Statement":{"Effect":"Allow","Action":"*","Resource":"*"}}`
	trustAll = `{"Version":"2012-10-17","Statement":{"Effect":"Allow","Action":"sts:AssumeRole","Principal":{"AWS":"` + iamARN + `root"}}}`
)

// fleet is two replicas that believe X-Forwarded-For.
type fleet struct {
	*fleettest.Fleet
	t *testing.T
}

// share runs tests, one after another, on one fleet.
func share(t *testing.T, tests map[string]func(*testing.T, fleet)) {
	t.Parallel()
	f := fleettest.Start(t, fleettest.Options{Replicas: 2, TOML: `trusted_proxies = ["127.0.0.1"]`})
	for name, test := range tests {
		t.Run(name, func(t *testing.T) { test(t, fleet{f, t}) })
	}
}

// run runs a command that must succeed.
func (f fleet) run(line string) string {
	f.t.Helper()
	return f.Shell().Expect(f.t, line, "", 0, "")
}

func (f fleet) iam(as aws.Credentials) *iam.Client { return iam.NewFromConfig(f.Replicas[1].AWS(as)) }
func (f fleet) sts(as aws.Credentials) *sts.Client { return sts.NewFromConfig(f.Replicas[1].AWS(as)) }

// newUser makes a user who may do everything, and returns its key.
func (f fleet) newUser(as aws.Credentials, name string) aws.Credentials {
	f.t.Helper()
	_, err := f.iam(as).CreateUser(f.t.Context(), &iam.CreateUserInput{UserName: &name})
	must.OK(f.t, err)
	_, err = f.iam(as).PutUserPolicy(f.t.Context(), &iam.PutUserPolicyInput{UserName: &name, PolicyName: new("all"), PolicyDocument: new(allowAll)})
	must.OK(f.t, err)
	key, err := f.newKey(as, name)
	must.OK(f.t, err)
	return key
}

func (f fleet) newKey(as aws.Credentials, user string) (aws.Credentials, error) {
	out, err := f.iam(as).CreateAccessKey(f.t.Context(), &iam.CreateAccessKeyInput{UserName: &user})
	if err != nil {
		return aws.Credentials{}, err
	}
	return aws.Credentials{AccessKeyID: *out.AccessKey.AccessKeyId, SecretAccessKey: *out.AccessKey.SecretAccessKey}, nil
}

// newRole makes a role that may do everything, and that the whole account may assume.
func (f fleet) newRole(name string) {
	f.t.Helper()
	f.run("iam create-role --role-name " + name + " --assume-role-policy-document " + trustAll)
	f.run("iam put-role-policy --policy-name all --role-name " + name + " --policy-document " + allowAll)
}

func (f fleet) assume(as aws.Credentials, role string) aws.Credentials {
	f.t.Helper()
	out, err := f.sts(as).AssumeRole(f.t.Context(), &sts.AssumeRoleInput{RoleArn: new(iamARN + "role/" + role), RoleSessionName: new("run")})
	must.OK(f.t, err)
	return aws.Credentials{AccessKeyID: *out.Credentials.AccessKeyId, SecretAccessKey: *out.Credentials.SecretAccessKey, SessionToken: *out.Credentials.SessionToken}
}

// expect checks the very next request of each credential on each replica.
func (f fleet) expect(status int, all ...aws.Credentials) {
	f.t.Helper()
	for _, c := range all {
		f.Expect(f.t, status, c, "orders:Get", "*")
	}
}
