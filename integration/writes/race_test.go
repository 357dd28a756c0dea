package writes

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/sts"

	"github.com/lockstep-cache/lockstep/internal/cli/client"
	"github.com/lockstep-cache/lockstep/internal/testkit/fleettest"
	"github.com/lockstep-cache/lockstep/internal/testkit/jwttest"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/program"
)

// A race is a way to issue a credential, and a revocation that ends such credentials.
type race struct {
	issue  func() (credential, error)
	revoke func() error
}

// Each call is held just before its commit, so that they meet in both orders:
//
//  1. An issuing comes first. The revocation waits for it, and must end what it issued.
//  2. Another issuing comes after the revocation. It must neither pass that, nor succeed.
func TestIssuingRacesTheRevocationOfItsParent(t *testing.T) {
	program.Long(t)
	t.Parallel()
	signer := jwttest.NewKey(t, "key", "ES256")
	provider := jwttest.Start(t, signer)
	f := fleettest.Start(t, fleettest.Options{
		Replicas: 2, TOML: fmt.Sprintf("[[auth.oidc]]\nissuer = %q\naudience = [%q]\n", provider.Issuer, jwttest.Audience),
	})
	issuer, revoker := f.Replicas[0], f.Replicas[1]
	calling := func(a account, method, path, body string, args ...any) func() error {
		return func() error { return a.call(revoker, method, path, body, args...) }
	}
	assuming := func(a account, as aws.Credentials) func() (credential, error) {
		return func() (credential, error) { return a.assumeRole(issuer, as) }
	}
	revokingKey := func(a account) func() error {
		return calling(a, http.MethodPost, "/management/access-keys/"+a.admin.AccessKeyID+"/revoke", "{}")
	}
	// chained returns a session that may assume the role again.
	chained := func(a account, first credential, err error) aws.Credentials {
		must.OK(a.t, err)
		for _, role := range []string{"r", "web"} {
			_ = a.call(issuer, http.MethodPost, a.path("PutRolePolicy"), `{"RoleName": %q, "PolicyName": "p", "PolicyDocument": %q}`, // One may be missing.
				role, `{"Statement": {"Effect": "Allow", "Action": "*", "Resource": "*"}}`)
		}
		return first.Credentials
	}
	web := func(a account) race {
		_, host, _ := strings.Cut(strings.TrimSuffix(provider.Issuer, "/"), "://")
		a.role("web", `"Action": "sts:*", "Principal": {"Federated": "`+host+`"}`)
		subject := newName()
		token := provider.Token(signer, map[string]any{"sub": subject})
		return race{func() (credential, error) {
			out, err := sts.NewFromConfig(issuer.AWS(aws.Credentials{})).AssumeRoleWithWebIdentity(a.t.Context(),
				&sts.AssumeRoleWithWebIdentityInput{RoleArn: new(a.roleARN("web")), RoleSessionName: &subject, WebIdentityToken: &token})
			if err != nil {
				return credential{}, err
			}
			return session(out.Credentials), nil
		}, calling(a, http.MethodPost, "/management/oidc/revocations", `{"issuer": %q, "subject": %q}`, provider.Issuer, subject)}
	}

	for name, arrange := range map[string]func(a account) race{
		"a session token, and its key's deletion": func(a account) race {
			user, key := a.user()
			return race{func() (credential, error) { return a.sessionToken(issuer, key) }, func() error { return a.deleteKey(revoker, user, key) }}
		},
		"a session token, and its key's deactivation": func(a account) race {
			user, key := a.user()
			return race{
				func() (credential, error) { return a.sessionToken(issuer, key) },
				calling(a, http.MethodPost, a.path("UpdateAccessKey"), `{"UserName": %q, "AccessKeyId": %q, "Status": "Inactive"}`, user, key.AccessKeyID),
			}
		},
		"a session, and key revoke": func(a account) race { return race{assuming(a, a.admin), revokingKey(a)} },
		"a chained session, and key revoke": func(a account) race {
			first, err := a.assumeRole(issuer, a.admin)
			return race{assuming(a, chained(a, first, err)), revokingKey(a)}
		},
		"a chained session of a large family, and key revoke": func(a account) race {
			a.SQL(a.t, `INSERT INTO lockstep_iam.lineage (id, parent_id, owner, created_at, expires_at)
				SELECT $1 || n, $1, 'x', now(), now() FROM generate_series(1, 300) n`, a.admin.AccessKeyID)
			first, err := a.assumeRole(issuer, a.admin)
			return race{assuming(a, chained(a, first, err)), revokingKey(a)}
		},
		"a session, and its role's deletion": func(a account) race {
			return race{assuming(a, a.admin), calling(a, http.MethodPost, a.path("DeleteRole"), `{"RoleName": "r"}`)}
		},
		"a session, and its account's deletion": func(a account) race {
			return race{assuming(a, a.admin), calling(a, http.MethodDelete, "/management/accounts/"+a.id, "{}")}
		},
		"a session, and its admin token": func(a account) race {
			parent := a.serviceAccount("admin")
			return race{
				func() (credential, error) { return a.assumeRoleAs(bearer(issuer, parent.Token)) },
				calling(a, http.MethodDelete, "/tokens/"+parent.TokenID, "{}"),
			}
		},
		"a session, and its operator's password": func(a account) race {
			operator := client.Client{Endpoint: issuer.URL(), User: newName(), Password: f.AdminPassword}
			a.SQL(a.t, `INSERT INTO lockstep_iam.operators SELECT $1, hashed_password FROM lockstep_iam.operators WHERE name = $2`, operator.User, f.AdminUser)
			a.Confirm(a.t)
			return race{
				func() (credential, error) { return a.assumeRoleAs(operator) },
				calling(a, http.MethodPut, "/management/operators/"+operator.User+"/password", `{"password": "quite another password"}`),
			}
		},
		"a session, and its OIDC subject": web,
		"a chained session, and its OIDC subject": func(a account) race {
			r := web(a)
			first, err := r.issue()
			return race{assuming(a, chained(a, first, err)), r.revoke}
		},
		"an execution's token, and its executor": func(a account) race {
			parent := a.serviceAccount("executor")
			return race{
				func() (credential, error) { return a.issueToken(bearer(issuer, parent.Token), "/executions/e/tokens") },
				calling(a, http.MethodDelete, "/service-accounts/"+parent.IdentityID, "{}"),
			}
		},
		"a refreshed token, and its parent": func(a account) race {
			parent := a.serviceAccount("sensor")
			return race{
				func() (credential, error) { return a.issueToken(bearer(issuer, parent.Token), "/auth/refresh") },
				calling(a, http.MethodDelete, "/tokens/"+parent.TokenID, "{}"),
			}
		},
		"one more token, and its service account": func(a account) race {
			path := "/service-accounts/" + a.serviceAccount("sensor").IdentityID
			return race{func() (credential, error) { return a.issueToken(issuer.Operator, path+"/tokens") }, calling(a, http.MethodDelete, path, "{}")}
		},
	} {
		t.Run(name, func(t *testing.T) {
			a := newAccount(t, f)
			r := arrange(a)
			release := f.HoldCommits(t, "")
			var issued credential
			early := begin(func() (err error) { issued, err = r.issue(); return err })
			f.AwaitBlocked(t, 1)
			revoked := begin(r.revoke)
			f.AwaitBlocked(t, 2)
			late := begin(func() (err error) { _, err = r.issue(); return err })
			f.AwaitBlocked(t, 3)
			release()

			must.OK(t, <-early)
			must.OK(t, <-revoked)
			a.accepts(false, issued, f.Replicas...)
			if err := <-late; err == nil || strings.Contains(err.Error(), "ServiceUnavailable") {
				t.Fatalf("the issuing that came after the revocation got %v, and not a refusal", err)
			}
		})
	}
}
