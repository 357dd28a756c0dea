package incident

import (
	"cmp"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/iam"
	"github.com/aws/aws-sdk-go-v2/service/sts"

	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/cli/client"
	"github.com/lockstep-cache/lockstep/internal/operation/admin"
	"github.com/lockstep-cache/lockstep/internal/testkit/fleettest"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
)

func TestLeakedKey(t *testing.T) {
	share(t, map[string]func(*testing.T, fleet){
		"the manual's runbook":               runbook,
		"an admin token's sessions and keys": adminTokensSessionsAndKeys,
		"an operator's sessions":             operatorsSessions,
		"one credential alone":               oneCredentialAlone,
		"the chain outlives its links":       chainOutlivesItsLinks,
		"keys made during the revocation":    keysMadeDuringTheRevocation,
		"long lists say what is left out":    longListsSayWhatIsLeftOut,
		"bad input and the wrong callers":    badKeyCalls,
		"an earlier release's are flagged":   untracedChanges,
	})
}

func (f fleet) report(command string, key aws.Credentials) admin.KeyReport {
	f.t.Helper()
	return must.Decode[admin.KeyReport](f.t, f.run("key "+command+" --json "+key.AccessKeyID))
}

// runbookCommands returns the commands that the manual gives for a leaked key.
func runbookCommands(t *testing.T, id string) (commands []string) {
	_, section, _ := strings.Cut(must.Read(t, "../../docs/operations.md"), "## A key has leaked")
	_, block, _ := strings.Cut(section, "```sh\n")
	block, _, _ = strings.Cut(block, "```")
	for line := range strings.Lines(block) {
		line, _, _ = strings.Cut(strings.TrimPrefix(line, "lockstep "), "#")
		commands = append(commands, strings.ReplaceAll(line, "AKIA…", id))
	}
	must.Equal(t, "commands in the runbook", len(commands), 3)
	return commands
}

func runbook(t *testing.T, f fleet) {
	f.newRole("deploy")
	leaked := f.newUser(f.Admin(), "alice")
	rightful, err := f.newKey(f.Admin(), "alice")
	must.OK(t, err)
	rightfulSession := f.assume(rightful, "deploy")

	session := f.assume(leaked, "deploy")
	backdoor := f.newUser(session, "backdoor")
	chained := f.assume(f.assume(backdoor, "deploy"), "deploy")
	_, err = f.iam(chained).UpdateAssumeRolePolicy(t.Context(), &iam.UpdateAssumeRolePolicyInput{RoleName: new("deploy"), PolicyDocument: new(trustAll)})
	must.OK(t, err)
	f.expect(http.StatusOK, leaked, session, backdoor, chained)
	must.OK(t, f.Replicas[1].Runner().Auth.FlushUses(t.Context()))

	commands := runbookCommands(t, leaked.AccessKeyID)
	shown := f.run(commands[0])
	must.Contain(t, shown, iamARN+"user/alice", "Active", session.AccessKeyID, backdoor.AccessKeyID, chained.AccessKeyID, "CreateUser", "UpdateAssumeRolePolicy")
	f.expect(http.StatusOK, leaked)

	revoked := f.run(commands[1])
	f.expect(http.StatusUnauthorized, leaked, session, backdoor, chained)
	f.expect(http.StatusOK, rightful, rightfulSession, f.Admin())
	ended, left, _ := strings.Cut(revoked, "left to look at")
	must.Contain(t, ended, leaked.AccessKeyID, session.AccessKeyID, backdoor.AccessKeyID, chained.AccessKeyID)
	must.Contain(t, left, iamARN+"user/backdoor", "CreateUser, PutUserPolicy", iamARN+"role/deploy", "UpdateAssumeRolePolicy")

	trail := f.run(commands[2])
	must.Contain(t, trail, "127.0.0.1", "user/backdoor", "UpdateAssumeRolePolicy")
	must.Equal(t, "lines: a heading, three sessions, a user with its policy and key, and the trust", strings.Count(trail, "\n"), 8)
	for _, secret := range []string{rightful.AccessKeyID, leaked.SecretAccessKey, backdoor.SecretAccessKey, session.SessionToken} {
		must.Equal(t, "the output has "+secret, strings.Contains(shown+revoked+trail, secret), false)
	}

	again := f.report("revoke --descendants", leaked)
	must.Equal(t, "ended by a second run", again.Ended.Total, 0)
	must.Equal(t, "the state", again.Key.State, "Inactive")
	must.OK(t, f.Replicas[0].Runner().Catalog.PruneUses(t.Context()))
	gone := f.report("show", session).Key
	must.Equal(t, "the session", fmt.Sprint(gone.State, " ", gone.ParentID, " ", gone.LastUsedAt.IsZero()), "Revoked "+leaked.AccessKeyID+" false")
}

func oneCredentialAlone(t *testing.T, f fleet) {
	f.newRole("alone")
	key := f.newUser(f.Admin(), "bob")
	session := f.assume(key, "alone")
	chained := f.assume(session, "alone")
	out, err := f.sts(key).GetSessionToken(t.Context(), &sts.GetSessionTokenInput{})
	must.OK(t, err)
	token := aws.Credentials{AccessKeyID: *out.Credentials.AccessKeyId, SecretAccessKey: *out.Credentials.SecretAccessKey, SessionToken: *out.Credentials.SessionToken}
	f.expect(http.StatusOK, key, session, chained, token)

	must.Contain(t, f.run("key revoke "+session.AccessKeyID), "assumed-role/alone/run is revoked", chained.AccessKeyID)
	f.expect(http.StatusUnauthorized, session, chained)
	f.expect(http.StatusOK, key, token)

	session = f.assume(key, "alone")
	made := f.newUser(session, "made")
	madeSession := f.assume(made, "alone")
	_, left, _ := strings.Cut(f.run("key revoke "+key.AccessKeyID), "still work")
	must.Contain(t, left, made.AccessKeyID)
	f.expect(http.StatusUnauthorized, key, token, session)
	f.expect(http.StatusOK, made, madeSession)

	must.Equal(t, "ended past a revoked link", f.report("revoke --descendants", key).Ended.Total, 2)
	f.expect(http.StatusUnauthorized, made, madeSession)

	byOperator := must.Decode[struct{ Credentials aws.Credentials }](t, f.run("iam assume-role --json --role-session-name op --role-arn "+iamARN+"role/alone")).Credentials
	must.Equal(t, "its state", f.report("revoke", byOperator).Key.State, "Revoked")
	f.expect(http.StatusUnauthorized, byOperator)
}

// obtain makes an IAM call as an operator, and returns the credential in its reply.
func (f fleet) obtain(as client.Client, action, body string) aws.Credentials {
	f.t.Helper()
	reply := must.Decode[struct{ Credentials, AccessKey aws.Credentials }](f.t,
		fleettest.Send(f.t, as, http.StatusOK, "POST /management/accounts/"+f.AccountID+"/iam/"+action, body))
	return cmp.Or(reply.Credentials, reply.AccessKey)
}

func adminTokensSessionsAndKeys(t *testing.T, f fleet) {
	f.newRole("tokens")
	for i, how := range []string{"revoke", "revoke-token"} {
		name := fmt.Sprint("root", i)
		f.newUser(f.Admin(), name)
		issued := must.Decode[struct{ Token, JTI string }](t, f.run("service-account create --json --scope admin "+name))
		root := client.Client{Endpoint: f.Replicas[0].URL(), Token: issued.Token}
		session := f.obtain(root, "AssumeRole", `{"RoleSessionName": "op", "RoleArn": "`+iamARN+`role/tokens"}`)
		chained, key := f.assume(session, "tokens"), f.obtain(root, "CreateAccessKey", `{"UserName": "`+name+`"}`)
		f.expect(http.StatusOK, session, chained, key)

		revoke := "service-account " + how + " " + []string{name, issued.JTI}[i]
		must.Contain(t, f.run(revoke), "still work", key.AccessKeyID)
		f.expect(http.StatusUnauthorized, session, chained)
		f.expect(http.StatusOK, key)
		f.run(revoke + " --descendants")
		f.expect(http.StatusUnauthorized, key)
	}
}

func operatorsSessions(t *testing.T, f fleet) {
	f.newRole("operators")
	const password = "grace's long password"
	f.Shell().Expect(t, "operator create grace", password, 0, "Created")
	grace := client.Client{Endpoint: f.Replicas[0].URL(), User: "grace", Password: password}
	const request = `{"RoleSessionName": "op", "RoleArn": "` + iamARN + `role/operators"}`
	hers, another := f.obtain(grace, "AssumeRole", request), f.obtain(f.Replicas[0].Operator, "AssumeRole", request)
	f.expect(http.StatusOK, hers)
	f.run("operator delete grace")
	f.expect(http.StatusUnauthorized, hers)
	f.expect(http.StatusOK, another)
}

func chainOutlivesItsLinks(t *testing.T, f fleet) {
	f.newRole("link")
	leaked := f.newUser(f.Admin(), "carol")
	session, deadEnd := f.assume(leaked, "link"), f.assume(leaked, "link")
	middle := f.newUser(session, "middle")
	last := f.newUser(middle, "last")
	for user, key := range map[string]aws.Credentials{"carol": leaked, "middle": middle} {
		_, err := f.iam(last).DeleteAccessKey(t.Context(), &iam.DeleteAccessKeyInput{UserName: &user, AccessKeyId: &key.AccessKeyID})
		must.OK(t, err)
	}
	f.SQL(t, `UPDATE lockstep_iam.sessions SET expires_at = now() - interval '1 day' WHERE parent_id = $1`, leaked.AccessKeyID)
	db := f.Replicas[0].Runner().Catalog
	_, err := db.PruneRoleSessions(t.Context(), time.Hour)
	must.OK(t, err)
	for range 4 {
		_, err = db.PruneAudit(t.Context(), 0)
		must.OK(t, err)
	}
	f.Shell().Expect(t, "key show "+deadEnd.AccessKeyID, "", 1, "NoSuchEntity")

	r := f.report("revoke --descendants", leaked)
	must.Equal(t, "the key", fmt.Sprint(r.Key.State, " ", r.Key.Owner), "Deleted "+iamARN+"user/carol")
	must.Equal(t, "ended", r.Ended.Total, 1)
	f.expect(http.StatusUnauthorized, last)
}

// The test holds back the commit of
// whichever call comes first; the second then has to wait for it.
func keysMadeDuringTheRevocation(t *testing.T, f fleet) {
	for i, thiefFirst := range []bool{true, false} {
		leaked := f.newUser(f.Admin(), fmt.Sprint("dave", i))
		user := fmt.Sprint("racer", i)
		child := f.newUser(leaked, user)
		var made aws.Credentials
		var errMade, errRevoked error
		first := func() { made, errMade = f.newKey(child, user) }
		second := func() {
			_, errRevoked = client.Call[admin.KeyReport](t.Context(), f.Replicas[0].Operator, http.MethodPost,
				"/management/access-keys/"+leaked.AccessKeyID+"/revoke", admin.KeyRevocation{Descendants: true})
		}
		if !thiefFirst {
			first, second = second, first
		}
		release := f.HoldCommits(t, "")
		var calls sync.WaitGroup
		calls.Go(first)
		f.AwaitBlocked(t, 1)
		calls.Go(second)
		f.AwaitBlocked(t, 2)
		release()
		calls.Wait()
		must.OK(t, errRevoked)
		if thiefFirst {
			must.OK(t, errMade)
			f.expect(http.StatusUnauthorized, made)
		} else {
			must.Contain(t, fmt.Sprint(errMade), "InvalidClientTokenId")
		}
	}
}

func longListsSayWhatIsLeftOut(t *testing.T, f fleet) {
	leaked := f.newUser(f.Admin(), "erin")
	child := f.newUser(leaked, "buried")
	f.SQL(t, `INSERT INTO lockstep_iam.lineage (id, parent_id, owner, created_at, expires_at) SELECT 'ASIAOLD' || n, $1, 'x', now(), now() FROM generate_series(1, 1100) n`, leaked.AccessKeyID)
	f.SQL(t, `INSERT INTO lockstep_iam.audit (actor, credential, action, account_id, target, detail) SELECT 'x', 'ASIAOLD' || n, 'TagUser', '', n, '{}' FROM generate_series(1, 1100) n`)
	must.Contain(t, f.run("key show "+leaked.AccessKeyID), child.AccessKeyID, "101 more are left out", "These are the newest 1000")
	must.Contain(t, f.run("audit --descendants --credential "+leaked.AccessKeyID), "user/buried")
	must.Contain(t, f.run("key revoke --descendants "+leaked.AccessKeyID), "101 more are left out")
	f.expect(http.StatusUnauthorized, child)
}

func untracedChanges(t *testing.T, f fleet) {
	leaked := f.newUser(f.Admin(), "frank")
	f.SQL(t, `INSERT INTO lockstep_iam.audit (occurred_at, actor, action, account_id, target, detail)
		VALUES (now(), $1, 'CreateAccessKey', '', '', '{}'), (now() - interval '1 day', $1, 'BeforeTheKey', '', '', '{}')`, iamARN+"user/frank")
	untraced := f.report("show", leaked).Untraced
	must.Equal(t, "untraced", fmt.Sprint(untraced.Total, untraced.Data[0].Actions), "1 [CreateAccessKey]")
	must.Contain(t, f.run("key revoke "+leaked.AccessKeyID), "without their credential", "CreateAccessKey")
}

func badKeyCalls(t *testing.T, f fleet) {
	readonly := client.Client{Endpoint: f.Replicas[0].URL()}
	readonly.Token = must.Decode[struct{ Token string }](t, f.run("service-account create --json --scope readonly reader")).Token
	for _, route := range []string{"GET /management/access-keys/%s", "POST /management/access-keys/%s/revoke"} {
		fleettest.Send(t, f.Replicas[0].Operator, http.StatusNotFound, fmt.Sprintf(route, "AKIAMISTYPED"), "", "AKIAMISTYPED cannot be found")
		fleettest.Send(t, f.Replicas[0].Operator, http.StatusBadRequest, fmt.Sprintf(route, "a%00b+c"), "", "an access key id is")
		fleettest.Send(t, readonly, http.StatusForbidden, fmt.Sprintf(route, f.AccessKeyID), "")
	}
	must.Equal(t, "the administrator's key", f.report("show", f.Admin()).Key.State, catalog.KeyActive)
}
