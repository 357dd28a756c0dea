package tokens_test

import (
	"errors"
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/iam"
	"github.com/aws/aws-sdk-go-v2/service/sts"

	"github.com/lockstep-cache/lockstep/internal/testkit/fleettest"
	"github.com/lockstep-cache/lockstep/internal/testkit/jwttest"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
)

func TestAssumeRoleWithWebIdentity(t *testing.T) {
	t.Parallel()
	key := newKey(t, "k")
	p, other, down := jwttest.Start(t, key), jwttest.Start(t, key), jwttest.Start(t, key)
	down.SetDown(true)
	f := start(t, 2, trusting(p)+trusting(other)+trusting(down))
	f.settles(200, p.Token(key, nil))
	f.settles(200, other.Token(key, nil))

	name, admin := strings.TrimPrefix(p.Issuer, "http://"), iam.NewFromConfig(f.Replicas[0].AWS(f.Admin()))
	role, err := admin.CreateRole(t.Context(), &iam.CreateRoleInput{RoleName: new("ci"), AssumeRolePolicyDocument: new(fmt.Sprintf(`{
		"Version": "2012-10-17", "Statement": {"Effect": "Allow", "Action": "sts:AssumeRoleWithWebIdentity",
		"Principal": {"Federated": "arn:aws:iam::%s:oidc-provider/%s"},
		"Condition": {"StringEquals": {"%[2]s:aud": "orders"}, "StringLike": {"%[2]s:sub": "ali*"}}}}`, fleettest.AccountID, name))})
	if err == nil {
		_, err = admin.PutRolePolicy(t.Context(), &iam.PutRolePolicyInput{RoleName: new("ci"), PolicyName: new("own"), PolicyDocument: new(`{
			"Version": "2012-10-17", "Statement": {"Effect": "Allow", "Action": "rules:Get", "Resource": "arn:aws:rules:::rule/${` + name + `:sub}"}}`)})
	}
	must.OK(t, err)
	assume := func(token string) (*sts.AssumeRoleWithWebIdentityOutput, error) {
		return sts.NewFromConfig(f.Replicas[1].AWS(aws.Credentials{})).AssumeRoleWithWebIdentity(t.Context(),
			&sts.AssumeRoleWithWebIdentityInput{RoleArn: role.Role.Arn, RoleSessionName: new("build"), WebIdentityToken: &token})
	}

	token := p.Token(key, jwttest.Claims{"aud": []string{"billing", "orders"}})
	out, err := assume(token + "\n")
	must.OK(t, err)
	if *out.SubjectFromWebIdentityToken != "alice" || *out.Audience != "orders" || *out.Provider != p.Issuer {
		t.Errorf("subject %s, audience %s, provider %s", *out.SubjectFromWebIdentityToken, *out.Audience, *out.Provider)
	}
	session := aws.Credentials{AccessKeyID: *out.Credentials.AccessKeyId, SecretAccessKey: *out.Credentials.SecretAccessKey, SessionToken: *out.Credentials.SessionToken}
	f.Expect(t, 200, session, "rules:Get", "arn:aws:rules:::rule/alice")
	f.Expect(t, 403, session, "rules:Get", "arn:aws:rules:::rule/bob")
	if strings.Contains(f.Logs()+f.send(f.operator, 200, "GET", "/management/audit", ""), token[len(token)-8:]) {
		t.Error("the token was logged")
	}

	for _, c := range [][2]string{
		{p.Token(key, jwttest.Claims{"sub": "bob"}), "AccessDenied"},
		{other.Token(key, nil), "AccessDenied"},
		{p.Token(key, jwttest.Claims{"exp": 1}), "ExpiredTokenException"},
		{p.Token(key, jwttest.Claims{"aud": "billing"}), "InvalidIdentityToken"},
		{p.Token(key, jwttest.Claims{"sub": nil}), "InvalidIdentityToken"},
		{p.Token(newKey(t, "k"), nil), "InvalidIdentityToken"},
		{f.create(`{"name": "root", "scope": "admin"}`).Token, "InvalidIdentityToken"},
		{down.Token(key, nil), "IDPCommunicationError"},
	} {
		var refusal interface{ ErrorCode() string }
		if _, err := assume(c[0]); !errors.As(err, &refusal) || refusal.ErrorCode() != c[1] {
			t.Errorf("got %v, want %s", err, c[1])
		}
	}
}

// The keys come from a file, so no provider is asked.
func TestSharedProvidersAdmitNoStranger(t *testing.T) {
	t.Parallel()
	const github, gitlab, google = "token.actions.githubusercontent.com", "gitlab.com", "accounts.google.com"
	key, keys := newKey(t, "k"), filepath.Join(t.TempDir(), "keys.json")
	must.Write(t, keys, string(jwttest.Document(t, key)))
	section := func(name string) string {
		return fmt.Sprintf("[[auth.oidc]]\nissuer = 'https://%s'\naudience = ['orders']\njwks_file = %q\n", name, keys)
	}
	f := start(t, 2, section(github)+section(google)+section(gitlab)+"required_claims = { namespace_path = 'acme' }\n")
	trust := func(name, claim, value string) string {
		return fmt.Sprintf(`{"Version": "2012-10-17", "Statement": {"Effect": "Allow", "Action": "sts:AssumeRoleWithWebIdentity",
			"Principal": {"Federated": %q}, "Condition": {"StringLike": {"%[1]s:%s": %q}}}}`, name, claim, value)
	}
	admin := iam.NewFromConfig(f.Replicas[0].AWS(f.Admin()))
	create := func(document string) error {
		_, err := admin.CreateRole(t.Context(), &iam.CreateRoleInput{RoleName: new("web"), AssumeRolePolicyDocument: &document})
		return err
	}
	store := func(document string) {
		f.SQL(t, `UPDATE lockstep_iam.identities SET trust_policy = $1 WHERE name = 'web'`, document)
	}
	exchange := func(name string, c claims) error {
		_, err := f.exchange(jwttest.New(t, "https://"+name).Token(key, c))
		return err
	}

	refusedAs(t, "MalformedPolicyDocument", create(trust(github, "aud", "orders")))
	must.OK(t, create(trust(github, "sub", "repo:acme/*")))
	must.OK(t, exchange(github, claims{"sub": "repo:acme/shop"}))
	store(trust(github, "aud", "orders"))
	refusedAs(t, "AccessDenied", exchange(github, claims{"sub": "repo:stranger/shop"}))
	must.Contain(t, f.send(f.operator, 200, "GET", "/management/policies/review", ""), "role/web", "anyone can get a token from GitHub")

	store(trust(gitlab, "aud", "orders"))
	must.OK(t, exchange(gitlab, claims{"namespace_path": "acme"}))

	store(trust(google, "aud", "orders"))
	must.OK(t, exchange(google, nil))
	must.OK(t, exchange(google, claims{"azp": "orders"}))
	refusedAs(t, "AccessDenied", exchange(google, claims{"azp": "stranger"}))
}
