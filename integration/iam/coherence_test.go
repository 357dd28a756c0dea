package iam

import (
	"fmt"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"

	"github.com/lockstep-cache/lockstep/internal/operation/iam"
	"github.com/lockstep-cache/lockstep/internal/testkit/fleettest"
	"github.com/lockstep-cache/lockstep/internal/testkit/jwttest"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
	"github.com/lockstep-cache/lockstep/internal/testkit/program"
)

// A row is one mutation and a request whose answer it changes.
//
// Each row has an account with the user u, who is in the group g, and a session
// of the role r; all may do nothing. The policy all allows everything and the
// policy none nothing useful. Each of them has the tag old. In a call, KEY is
// the id of u's key, ALL and NONE are those policies' documents, and TAGGED
// allows what carries the tag new and not the tag old.
type row struct {
	given []string
	call  string
	// asRole makes the request with r's session, and not with u's key.
	asRole bool
	// on is the request's resource.
	on            string
	before, after int
	// shows is for a change that no cached answer depends on: a read, and what
	// its reply holds only afterwards.
	shows [2]string
	// elsewhere marks a call that an operator cannot make, and that has a test of its own.
	elsewhere bool
}

const (
	yes     = http.StatusOK
	no      = http.StatusForbidden
	unknown = http.StatusUnauthorized
)

func rows() map[string]row {
	const (
		userAll    = `PutUserPolicy {"UserName": "u", "PolicyName": "p", "PolicyDocument": ALL}`
		groupAll   = `PutGroupPolicy {"GroupName": "g", "PolicyName": "p", "PolicyDocument": ALL}`
		userTagged = `PutUserPolicy {"UserName": "u", "PolicyName": "p", "PolicyDocument": TAGGED}`
		leave      = `RemoveUserFromGroup {"UserName": "u", "GroupName": "g"}`
		attachAll  = `AttachGroupPolicy {"GroupName": "g", "PolicyArn": "ARN/policy/all"}`
		secondNone = `CreatePolicyVersion {"PolicyArn": "ARN/policy/all", "PolicyDocument": NONE}`
		newTag     = `"Tags": [{"Key": "new", "Value": "1"}]`
		oldTag     = `"TagKeys": ["old"]`
		profile    = `CreateInstanceProfile {"InstanceProfileName": "i", ` + newTag + `}`
		inProfile  = `{"InstanceProfileName": "i", "RoleName": "r"}`
		getProfile = `GetInstanceProfile {"InstanceProfileName": "i"}`
	)
	created := func(call, on string) row {
		return row{given: []string{userTagged}, call: call, on: on, before: no, after: yes}
	}
	all := map[string]row{
		"CreateUser":   created(`{"UserName": "new", `+newTag+`}`, "ARN/user/new"),
		"CreateRole":   created(`{"RoleName": "new", "AssumeRolePolicyDocument": TRUST, `+newTag+`}`, "ARN/role/new"),
		"CreatePolicy": created(`{"PolicyName": "new", "PolicyDocument": ALL, `+newTag+`}`, "ARN/policy/new"),
		"CreateGroup":  {call: `{"GroupName": "new"}`, shows: [2]string{`ListGroups {}`, "group/new"}},
		"UpdateUser": {
			given: []string{`PutUserPolicy {"UserName": "u", "PolicyName": "p", "PolicyDocument": ` + quoted(document(allow("*", "${aws:username}"))) + `}`},
			call:  `{"UserName": "u", "NewUserName": "v"}`, on: "u", before: yes, after: no,
		},
		"UpdateGroup":           {call: `{"GroupName": "g", "NewPath": "/moved/"}`, shows: [2]string{`ListGroups {}`, "/moved/"}},
		"UpdateRole":            {call: `{"RoleName": "r", "MaxSessionDuration": 7201}`, shows: [2]string{`GetRole {"RoleName": "r"}`, ":7201"}},
		"UpdateRoleDescription": {call: `{"RoleName": "r", "Description": "words"}`, shows: [2]string{`GetRole {"RoleName": "r"}`, "words"}},
		"UpdateAssumeRolePolicy": {
			call:  `{"RoleName": "r", "PolicyDocument": ` + quoted(document(trusts("ARN/user/u", "sts:AssumeRole"))) + `}`,
			shows: [2]string{`GetRole {"RoleName": "r"}`, "user/u"},
		},
		"DeleteUser": {
			given: []string{userTagged, `CreateUser {"UserName": "new", ` + newTag + `}`},
			call:  `{"UserName": "new"}`, on: "ARN/user/new", before: yes, after: no,
		},
		"DeletePolicy": {
			given: []string{userTagged, `CreatePolicy {"PolicyName": "new", "PolicyDocument": ALL, ` + newTag + `}`},
			call:  `{"PolicyArn": "ARN/policy/new"}`, on: "ARN/policy/new", before: yes, after: no,
		},
		"DeleteGroup": {given: []string{leave}, call: `{"GroupName": "g"}`, shows: [2]string{`ListGroups {}`, `"Groups":[]`}},
		"DeleteRole":  {call: `{"RoleName": "r"}`, asRole: true, before: no, after: unknown},

		"CreateInstanceProfile":    created(`{"InstanceProfileName": "new", `+newTag+`}`, "ARN/instance-profile/new"),
		"DeleteInstanceProfile":    {given: []string{userTagged, profile}, call: `{"InstanceProfileName": "i"}`, on: "ARN/instance-profile/i", before: yes, after: no},
		"AddRoleToInstanceProfile": {given: []string{profile}, call: inProfile, shows: [2]string{getProfile, "role/r"}},
		"RemoveRoleFromInstanceProfile": {
			given: []string{profile, "AddRoleToInstanceProfile " + inProfile}, call: inProfile, shows: [2]string{getProfile, `"Roles":[]`},
		},
		"CreateAccountAlias": {call: `{"AccountAlias": "first"}`, shows: [2]string{`ListAccountAliases {}`, "first"}},
		"DeleteAccountAlias": {
			given: []string{`CreateAccountAlias {"AccountAlias": "second"}`}, call: `{"AccountAlias": "second"}`, shows: [2]string{`ListAccountAliases {}`, "[]"},
		},

		"AddUserToGroup":      {given: []string{groupAll, leave}, call: `{"UserName": "u", "GroupName": "g"}`, before: no, after: yes},
		"RemoveUserFromGroup": {given: []string{groupAll}, call: `{"UserName": "u", "GroupName": "g"}`, before: yes, after: no},

		// The credential in the reply makes the request afterwards.
		"CreateAccessKey":           {given: []string{userAll}, call: `{"UserName": "u"}`, after: yes},
		"AssumeRole":                {call: `{"RoleArn": "ARN/role/r", "RoleSessionName": "new"}`, after: no},
		"AssumeRoleWithWebIdentity": {call: `{"RoleArn": "ARN/role/r", "RoleSessionName": "new", "WebIdentityToken": "TOKEN"}`, after: no},
		"GetSessionToken":           {elsewhere: true},
		"GetFederationToken":        {elsewhere: true},

		"UpdateAccessKey": {given: []string{userAll}, call: `{"UserName": "u", "AccessKeyId": "KEY", "Status": "Inactive"}`, before: yes, after: unknown},
		"DeleteAccessKey": {given: []string{userAll}, call: `{"UserName": "u", "AccessKeyId": "KEY"}`, before: yes, after: unknown},

		"CreatePolicyVersion": {
			given: []string{attachAll}, call: `{"PolicyArn": "ARN/policy/all", "PolicyDocument": NONE, "SetAsDefault": true}`, before: yes, after: no,
		},
		"SetDefaultPolicyVersion": {given: []string{attachAll, secondNone}, call: `{"PolicyArn": "ARN/policy/all", "VersionId": "v2"}`, before: yes, after: no},
		"DeletePolicyVersion": {
			given: []string{secondNone}, call: `{"PolicyArn": "ARN/policy/all", "VersionId": "v2"}`,
			shows: [2]string{`ListPolicyVersions {"PolicyArn": "ARN/policy/all"}`, `[{"VersionId":"v1"`},
		},
	}
	// pair adds the rows of a call that allows the request and of the call that undoes it.
	pair := func(base row, grant, grantParams, revoke, revokeParams string) {
		base.call, base.before, base.after = grantParams, no, yes
		all[grant] = base
		base.given = append(base.given[:len(base.given):len(base.given)], grant+" "+grantParams)
		base.call, base.before, base.after = revokeParams, yes, no
		all[revoke] = base
	}
	for _, kind := range []string{"User", "Group", "Role"} {
		name, base := strings.ToLower(kind[:1]), row{asRole: kind == "Role"}
		with := func(params string) string { return fmt.Sprintf(`{"%sName": %q%s}`, kind, name, params) }
		inline, attached := with(`, "PolicyName": "p", "PolicyDocument": ALL`), with(`, "PolicyArn": "ARN/policy/all"`)
		pair(base, "Put"+kind+"Policy", inline, "Delete"+kind+"Policy", with(`, "PolicyName": "p"`))
		pair(base, "Attach"+kind+"Policy", attached, "Detach"+kind+"Policy", attached)
		if kind == "Group" {
			continue
		}
		bound := with(`, "PermissionsBoundary": "ARN/policy/none"`)
		base.given = []string{"Put" + kind + "Policy " + inline, "Put" + kind + "PermissionsBoundary " + bound}
		pair(base, "Delete"+kind+"PermissionsBoundary", with(""), "Put"+kind+"PermissionsBoundary", bound)

		untagged := document(allow("*", "*", `"Null": {"aws:PrincipalTag/old": true}`))
		base.given = []string{"Put" + kind + "Policy " + with(`, "PolicyName": "p", "PolicyDocument": `+quoted(untagged))}
		pair(base, "Untag"+kind, with(", "+oldTag), "Tag"+kind, with(`, "Tags": [{"Key": "old"}]`))
	}
	pair(row{given: []string{userTagged, `TagPolicy {"PolicyArn": "ARN/policy/all", ` + newTag + `}`}, on: "ARN/policy/all"},
		"UntagPolicy", `{"PolicyArn": "ARN/policy/all", `+oldTag+`}`, "TagPolicy", `{"PolicyArn": "ARN/policy/all", "Tags": [{"Key": "old"}]}`)
	pair(row{given: []string{userTagged, profile, `TagInstanceProfile {"InstanceProfileName": "i", "Tags": [{"Key": "old"}]}`}, on: "ARN/instance-profile/i"},
		"UntagInstanceProfile", `{"InstanceProfileName": "i", `+oldTag+`}`, "TagInstanceProfile", `{"InstanceProfileName": "i", "Tags": [{"Key": "old"}]}`)
	return all
}

// Replica 1 hears of each change late, so an operation that did not wait for it
// would be caught. Nothing expires during the test, so one whose tables did not
// invalidate would be too. A row's account is set up while the link is fast.
func TestEveryMutationIsInForceEverywhereWhenItReturns(t *testing.T) {
	program.Long(t)
	t.Parallel()
	signer := jwttest.NewKey(t, "key", "ES256")
	provider := jwttest.Start(t, signer)
	f := fleettest.Start(t, fleettest.Options{
		TOML: fmt.Sprintf("[auth.cache]\nttl_seconds = 600\nsoft_ttl_seconds = 600\nnegative_ttl_seconds = 600\n"+
			"[auth.cache.fanout]\nlease_seconds = 30\n[[auth.oidc]]\nissuer = %q\naudience = [%q]\n", provider.Issuer, jwttest.Audience),
	})
	table := rows()
	for _, op := range iam.Operations() {
		if _, has := table[op.Name]; has != op.Mutates {
			t.Errorf("%s: mutates is %v, but having a row is %v", op.Name, op.Mutates, has)
		}
	}
	for name, r := range table {
		if r.elsewhere {
			continue
		}
		t.Run(name, func(t *testing.T) { r.run(t, newAccount(t, f), name, provider.Issuer, provider.Token(signer, nil)) })
	}
}

func (r row) run(t *testing.T, a *account, action, issuer, token string) {
	const old = `"Tags": [{"Key": "old"}]`
	key := a.credentials(a.do(`CreateUser {"UserName": "u", `+old+`}`, `CreateAccessKey {"UserName": "u"}`))
	_, provider, _ := strings.Cut(strings.TrimSuffix(issuer, "/"), "://")
	fill := strings.NewReplacer("KEY", key.AccessKeyID, "TOKEN", token,
		"ALL", quoted(document(allow("*", "*"))), "NONE", quoted(document(allow("none:None", "*"))),
		"TAGGED", quoted(document(allow("*", "*", `"Null": {"aws:ResourceTag/new": false, "aws:ResourceTag/old": true}`))),
		"TRUST", quoted(document(statement("Allow", "sts:*", `"Principal": {"Federated": "ARN/oidc-provider/`+provider+`"}`, nil))),
	).Replace
	// Only what the row names is made: every call costs a confirmation.
	script := strings.Join(append(r.given, r.call), " ")
	for _, part := range [][2]string{
		{`"g"`, `CreateGroup {"GroupName": "g"}`},
		{`"g"`, `AddUserToGroup {"GroupName": "g", "UserName": "u"}`},
		{`r"`, `CreateRole {"RoleName": "r", "AssumeRolePolicyDocument": TRUST, ` + old + `}`},
		{`policy/all`, `CreatePolicy {"PolicyName": "all", "PolicyDocument": ALL, ` + old + `}`},
		{`policy/none`, `CreatePolicy {"PolicyName": "none", "PolicyDocument": NONE}`},
	} {
		if strings.Contains(script, part[0]) {
			a.do(fill(part[1]))
		}
	}
	if r.asRole {
		key = a.credentials(a.do(`AssumeRole {"RoleArn": "ARN/role/r", "RoleSessionName": "old"}`))
	}
	for _, call := range r.given {
		a.do(fill(call))
	}
	if r.on == "" {
		r.on = "anything"
	}
	r.expect(a, key, r.before, false)

	slow := a.fleet.Replicas[1].Link
	slow.Slow(20 * time.Millisecond)
	defer slow.Heal()
	reply := a.do(action + " " + fill(r.call))
	if r.before == 0 {
		key = a.credentials(reply)
	}
	r.expect(a, key, r.after, true)

	last := pgtest.Value[string](t, a.fleet.Pool, `SELECT action FROM lockstep_iam.audit WHERE account_id = $1 ORDER BY id DESC LIMIT 1`, a.id)
	must.Equal(t, "the last audit row", last, action)
}

func (r row) expect(a *account, key aws.Credentials, status int, done bool) {
	a.t.Helper()
	if status != 0 {
		a.answers(status, key, "orders:Get", r.on)
	}
	for _, replica := range a.fleet.Replicas {
		if r.shows[0] == "" {
			return
		}
		if reply, err := a.try(replica, r.shows[0]); err != nil || strings.Contains(string(reply), r.shows[1]) != done {
			a.t.Fatalf("%s through %s, with done %v: %s, %v", r.shows[0], replica.ID(), done, reply, err)
		}
	}
}

func TestConflictingChangesOnTwoReplicas(t *testing.T) {
	const (
		user   = `CreateUser {"UserName": "u#"}`
		key    = `CreateAccessKey {"UserName": "u#"}`
		attach = `AttachUserPolicy {"UserName": "u#", "PolicyArn": "ARN/policy/p#"}`
	)
	policy := `CreatePolicy {"PolicyName": "p#", "PolicyDocument": ` + quoted(document(allow("*", "*"))) + `}`
	race := func(given []string, first, second, codes string) func(*testing.T, *account) {
		return func(t *testing.T, a *account) {
			for round := range 8 {
				numbered := strings.NewReplacer("#", fmt.Sprint(round)).Replace
				for _, call := range given {
					a.do(numbered(call))
				}
				var errs [2]error
				var both sync.WaitGroup
				for i, call := range []string{first, second} {
					both.Go(func() { _, errs[i] = a.try(a.fleet.Replicas[i], numbered(call)) })
				}
				both.Wait()
				if (errs[0] == nil) == (errs[1] == nil) {
					t.Fatalf("want one success, got %v and %v", errs[0], errs[1])
				}
				for _, err := range errs {
					if code, _, _ := strings.Cut(fmt.Sprint(err), ":"); err != nil && !strings.Contains(codes, code) {
						t.Fatalf("got %v, want one of %s", err, codes)
					}
				}
			}
		}
	}
	suite(t, 2, map[string]func(*testing.T, *account){
		"one name":          race(nil, user, `CreateUser {"UserName": "U#"}`, "EntityAlreadyExists"),
		"create and rename": race([]string{`CreateUser {"UserName": "v#"}`}, user, `UpdateUser {"UserName": "v#", "NewUserName": "u#"}`, "EntityAlreadyExists"),
		"the last key":      race([]string{user, key}, key, key, "LimitExceeded"),
		"key and deletion":  race([]string{user}, key, `DeleteUser {"UserName": "u#"}`, "NoSuchEntity DeleteConflict"),
		"attach and delete": race([]string{user, policy}, attach, `DeletePolicy {"PolicyArn": "ARN/policy/p#"}`, "NoSuchEntity DeleteConflict"),
	})
}
