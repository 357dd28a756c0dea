//go:build unix

package faults

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"net/http"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/cli/client"
	"github.com/lockstep-cache/lockstep/internal/operation/admin"
	"github.com/lockstep-cache/lockstep/internal/operation/ops"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
)

// A tenant is an account with one subject of each kind. No two subjects share a
// user, so a write to one cannot drop, and so hide, a stale entry of another.
type tenant struct {
	*fleet
	account  string
	subjects []*subject
	swaps    []*subject // those of the subjects that have two inputs
}

// iamCall holds the parameters of every IAM action used here.
type iamCall struct {
	UserName        string `json:",omitempty"`
	GroupName       string `json:",omitempty"`
	RoleName        string `json:",omitempty"`
	RoleArn         string `json:",omitempty"`
	RoleSessionName string `json:",omitempty"`
	TrustPolicy     string `json:"AssumeRolePolicyDocument,omitempty"`
	PolicyName      string `json:",omitempty"`
	PolicyArn       string `json:",omitempty"`
	PolicyDocument  string `json:",omitempty"`
	AccessKeyID     string `json:"AccessKeyId,omitempty"`
	Status          string `json:",omitempty"`
	SetAsDefault    bool   `json:",omitempty"`
}

func iam(ctx context.Context, via *process, account, action string, in iamCall) error {
	_, err := client.Call[json.RawMessage](ctx, via.client, http.MethodPost, "/management/accounts/"+account+"/iam/"+action, in)
	return err
}

// document allows the probes' action, and gives v away in the reason for doing so.
func document(v value) string { return documentWith(v, "") }

func documentWith(v value, more string) string {
	return fmt.Sprintf(`{"Version":"2012-10-17","Statement":[{"Sid":"v%d","Effect":"Allow","Action":%q,"Resource":"*"%s}]}`, v, action, more)
}

func (f *fleet) newTenant() *tenant {
	t := &tenant{fleet: f}
	f.eventually("an account exists", func(ctx context.Context) error {
		key, err := newAccount(ctx, t.anyProcess())
		t.account = key.AccountID
		return err
	})
	t.swaps = []*subject{t.swapped(allowed), t.swapped(refused)}
	t.subjects = append([]*subject{
		t.userPolicy(), t.key(), t.groupPolicy(), t.token(), t.managedPolicy(), t.membership(),
		t.typedPolicy(), t.confirmedPolicy(), t.rolePolicy(), t.session(), t.gatewayPolicy(), t.oidcToken(), t.replicatedPolicy(),
		t.joinedPolicy(),
	}, t.swaps...)
	return t
}

func newAccount(ctx context.Context, via *process) (admin.AdminKey, error) {
	return client.Call[admin.AdminKey](ctx, via.client, http.MethodPost, "/management/accounts", admin.NewAccount{})
}

func (t *tenant) anyProcess() *process { return t.replicas[0].process.Load() }

// prepare makes a call before any fault has begun.
func (t *tenant) prepare(action string, in iamCall) {
	t.eventually(action+" succeeds", func(ctx context.Context) error {
		return done(iam(ctx, t.anyProcess(), t.account, action, in))
	})
}

// done takes "it exists" for success: an earlier attempt must have committed.
func done(err error) error {
	if apierr.Is(err, apierr.CodeAlreadyExists) {
		return nil
	}
	return err
}

// user makes a user with a key, and returns the probe of the register of that name.
func (t *tenant) user(name string) *probe {
	t.prepare("CreateUser", iamCall{UserName: name})
	key := admin.KeyImport{UserName: name, AccessKeyID: rand.Text(), SecretAccessKey: rand.Text() + rand.Text()}
	t.eventually(name+" has a key", func(ctx context.Context) error {
		_, err := client.Call[admin.ImportedKey](ctx, t.anyProcess().client, http.MethodPost, "/management/accounts/"+t.account+"/access-keys", key)
		return done(err)
	})
	return &probe{register: t.account + "/" + name, account: t.account, key: aws.Credentials{AccessKeyID: key.AccessKeyID, SecretAccessKey: key.SecretAccessKey}}
}

func (t *tenant) userPolicy() *subject {
	const name = "user-policy"
	return t.versioned(t.user(name), func(ctx context.Context, via *process, v value) error {
		return iam(ctx, via, t.account, "PutUserPolicy", iamCall{UserName: name, PolicyName: "version", PolicyDocument: document(v)})
	})
}

func (t *tenant) joinedPolicy() *subject {
	const name = "joined-policy"
	p := t.user(name)
	p.joined = true
	return t.versioned(p, func(ctx context.Context, via *process, v value) error {
		return iam(ctx, via, t.account, "PutUserPolicy", iamCall{UserName: name, PolicyName: "version", PolicyDocument: document(v)})
	})
}

func (t *tenant) groupPolicy() *subject {
	const name = "group-policy"
	p := t.user(name)
	t.prepare("CreateGroup", iamCall{GroupName: name})
	t.prepare("AddUserToGroup", iamCall{GroupName: name, UserName: name})
	return t.versioned(p, func(ctx context.Context, via *process, v value) error {
		return iam(ctx, via, t.account, "PutGroupPolicy", iamCall{GroupName: name, PolicyName: "version", PolicyDocument: document(v)})
	})
}

func (t *tenant) managedPolicy() *subject {
	const name = "managed-policy"
	p, arn, start := t.user(name), "arn:aws:iam::"+t.account+":policy/"+name, t.now()
	t.prepare("CreatePolicy", iamCall{PolicyName: name, PolicyDocument: document(allowed)})
	t.prepare("AttachUserPolicy", iamCall{UserName: name, PolicyArn: arn})
	must.OK(t.t, t.wrote(start, p.register, allowed, t.anyProcess().name, nil))
	return t.versioned(p, func(ctx context.Context, via *process, v value) error {
		// A policy may have only five versions.
		_, err := t.admin.Exec(ctx, `
			DELETE FROM lockstep_iam.policy_versions v USING lockstep_iam.policies p
			WHERE p.account_id = $1 AND v.policy_id = p.id AND v.version < p.default_version`, t.account)
		if err != nil {
			return err
		}
		return iam(ctx, via, t.account, "CreatePolicyVersion", iamCall{PolicyArn: arn, PolicyDocument: document(v), SetAsDefault: true})
	})
}

func (t *tenant) membership() *subject {
	const name = "membership"
	p := t.user(name)
	t.prepare("CreateGroup", iamCall{GroupName: name})
	t.prepare("PutGroupPolicy", iamCall{GroupName: name, PolicyName: "members", PolicyDocument: document(allowed)})
	return t.toggled(p, func(ctx context.Context, via *process, v value) error {
		action := map[value]string{allowed: "AddUserToGroup", refused: "RemoveUserFromGroup"}[v]
		return iam(ctx, via, t.account, action, iamCall{GroupName: name, UserName: name})
	})
}

func (t *tenant) typedPolicy() *subject {
	const name = "typed-policy"
	return t.versioned(t.user(name), func(ctx context.Context, _ *process, v value) error {
		return byHand(t.typePolicy(ctx, t.admin, name, v))
	})
}

func (t *tenant) confirmedPolicy() *subject {
	const name = "confirmed-policy"
	return t.versioned(t.user(name), func(ctx context.Context, _ *process, v value) error {
		return t.confirmedByHand(ctx, t.typePolicy(ctx, t.admin, name, v))
	})
}

// replicatedPolicy is written in the role that a subscription has, which fires few triggers.
func (t *tenant) replicatedPolicy() *subject {
	const name = "replicated-policy"
	return t.versioned(t.user(name), func(ctx context.Context, _ *process, v value) error {
		options := pgx.TxOptions{BeginQuery: `BEGIN; SET LOCAL session_replication_role = replica`}
		return t.confirmedByHand(ctx, pgx.BeginTxFunc(ctx, t.admin, options, func(tx pgx.Tx) error { return t.typePolicy(ctx, tx, name, v) }))
	})
}

// gatewayPolicy comes and goes, since a gateway does not say which statement
// allowed a request. Its user has to be in the default account.
func (t *tenant) gatewayPolicy() *subject {
	name, home := "gateway-"+t.account, &tenant{fleet: t.fleet, account: t.fleet.account}
	p := home.user(name)
	p.gateway = true
	return t.toggled(p, func(ctx context.Context, via *process, v value) error {
		in := iamCall{UserName: name, PolicyName: "version"}
		if v == refused {
			return iam(ctx, via, home.account, "DeleteUserPolicy", in)
		}
		in.PolicyDocument = document(allowed)
		return iam(ctx, via, home.account, "PutUserPolicy", in)
	})
}

// An executor is a pool or a transaction.
type executor interface {
	Exec(ctx context.Context, sql string, args ...any) (pgconn.CommandTag, error)
}

// typePolicy sets a user's policy as somebody would in psql.
func (t *tenant) typePolicy(ctx context.Context, db executor, user string, v value) error {
	_, err := db.Exec(ctx, `
		INSERT INTO lockstep_iam.inline_policies (identity_id, name, document)
		SELECT id, 'version', $3 FROM lockstep_iam.identities WHERE account_id = $1 AND name = $2
		ON CONFLICT (identity_id, name_key) DO UPDATE SET document = excluded.document`, t.account, user, document(v))
	return err
}

// key returns a subject whose keys are in turn deleted, deactivated, and dropped
// with their account. Each comes in a new account, where no quota can be full.
func (t *tenant) key() *subject {
	turn := 0
	return t.revolving(func(ctx context.Context, via *process) (*probe, revoker, error) {
		key, err := newAccount(ctx, via)
		p := &probe{
			register: "key/" + key.AccessKeyID, account: key.AccountID, revocable: true,
			key: aws.Credentials{AccessKeyID: key.AccessKeyID, SecretAccessKey: key.SecretAccessKey},
		}
		turn++
		return p, func(ctx context.Context, via *process) error {
			in := iamCall{UserName: key.UserName, AccessKeyID: key.AccessKeyID}
			switch turn % 3 {
			case 0:
				return iam(ctx, via, key.AccountID, "DeleteAccessKey", in)
			case 1:
				in.Status = "Inactive"
				return iam(ctx, via, key.AccountID, "UpdateAccessKey", in)
			}
			return remove(ctx, via, "/management/accounts/"+key.AccountID)
		}, err
	})
}

func remove(ctx context.Context, via *process, path string) error {
	return revokeBy(ctx, via, http.MethodDelete, path, ops.None{})
}

func revokeBy[In any](ctx context.Context, via *process, method, path string, in In) error {
	out, err := client.Call[struct{ Announced *ops.Announced }](ctx, via.client, method, path, in)
	if out.Announced != nil {
		return errAnnounced
	}
	return err
}
