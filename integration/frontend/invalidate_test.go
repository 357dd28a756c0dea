package frontend

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/lockstep-cache/lockstep/internal/testkit/fleettest"
	"github.com/lockstep-cache/lockstep/internal/testkit/webtest"
)

// Each row changes the database behind the triggers' backs, shows that the
// caches have not noticed, and that the scope then reaches every replica.
func TestEachScopeDropsWhatItNamesOnEveryReplica(t *testing.T) {
	t.Parallel()
	f := fleettest.Start(t, fleettest.Options{TOML: longTTLs + "preload = false"}) // so that a miss shows what was dropped
	sh, account := operatorShell(f), " --account-id "+f.AccountID
	bystander := addUser(t, f, "bystander", allowOrders)

	const denyTagged = `{"Statement": [{"Effect": "Allow", "Action": "*", "Resource": "*"},
		{"Effect": "Deny", "Action": "*", "Resource": "*", "Condition": {"Null": {"aws:ResourceTag/hold": "false"}}}]}`
	const deleteUser = `WITH keys AS (DELETE FROM lockstep_iam.access_keys WHERE user_id = $1) DELETE FROM lockstep_iam.identities WHERE id = $1`
	for i, tc := range []struct {
		scope, document, sql, selectors string
		after                           int
		touches                         string
		wide                            bool
	}{
		{"credential", allowOrders, deleteUser, " --access-key-id {key}", 401, "credential", false},
		{"user", allowOrders, deleteUser, account + " --user-name {NAME}", 401, "user_policies", false},
		{"user", allowOrders, `DELETE FROM lockstep_iam.inline_policies WHERE identity_id = $1`, account + " --user-name {NAME}", 403, "credential", false},
		{"group_members", allowOrders, `
			WITH g AS (INSERT INTO lockstep_iam.identities (id, account_id, kind, name) VALUES ('g', '123456789012', 'group', 'g')),
			     p AS (INSERT INTO lockstep_iam.inline_policies (identity_id, name, document)
			           VALUES ('g', 'p', '{"Statement": {"Effect": "Deny", "Action": "*", "Resource": "*"}}'))
			INSERT INTO lockstep_iam.memberships VALUES ($1, 'g')`, account + " --user-names nobody,{NAME}", 403, "user_policies", false},
		{"resource_tags", denyTagged, `INSERT INTO lockstep_iam.resource_tags VALUES ('123456789012', '` + order + `', 'hold', $1)`, " --arn " + order, 403, "resource_tags", false},
		{"account", allowOrders, deleteUser, account, 401, "role_policies", true},
		{"all", allowOrders, deleteUser, " --yes", 401, "table_key_info", true},
	} {
		t.Run(tc.scope, func(t *testing.T) {
			name := fmt.Sprint("user", i)
			u := addUser(t, f, name, tc.document)
			f.Expect(t, http.StatusOK, bystander.creds, action, order)
			f.Expect(t, http.StatusOK, u.creds, action, order)
			f.Unseen(t, tc.sql, u.id)
			f.Confirm(t)
			f.Expect(t, http.StatusOK, u.creds, action, order)

			selectors := strings.NewReplacer("{key}", u.creds.AccessKeyID, "{NAME}", strings.ToUpper(name)).Replace(tc.selectors)
			sh.Expect(t, "cache invalidate "+tc.scope+selectors, "", 0, tc.touches)
			f.Expect(t, tc.after, u.creds, action, order)

			before := cacheMetrics(t, f.Replicas[2]).Credential.Misses
			f.Expect(t, http.StatusOK, bystander.creds, action, order)
			if reloaded := cacheMetrics(t, f.Replicas[2]).Credential.Misses > before; reloaded != tc.wide {
				t.Errorf("another user's key was reloaded: %v, want %v", reloaded, tc.wide)
			}
		})
	}

	t.Run("role", func(t *testing.T) {
		session := addSession(t, f, nil)
		f.Expect(t, http.StatusOK, session, action, order)
		f.Unseen(t, `DELETE FROM lockstep_iam.sessions`)
		f.Expect(t, http.StatusOK, session, action, order)
		sh.Expect(t, "cache invalidate role --role-name clerk"+account, "", 0, "session_data")
		f.Expect(t, http.StatusUnauthorized, session, action, order)
	})

	t.Run("it is logged and audited", func(t *testing.T) {
		if want := "actor=admin action=InvalidateCache account_id=123456789012 target=user detail=\"map[account_id:123456789012 user_name:USER1]\""; !strings.Contains(f.Logs(), want) {
			t.Errorf("the log lacks %s", want)
		}
		sh.Expect(t, "audit"+account, "", 0, "user_name=USER1")
	})
}

func TestInvalidateRefusesBadRequests(t *testing.T) {
	t.Parallel()
	const path = "/management/cache/invalidate"
	f := fleettest.Start(t, fleettest.Options{Replicas: 1})
	c := f.Replicas[0].Operator
	for body, want := range map[string]string{
		`{"scope": "all"}`:        `needs \"confirm\": true`,
		`{"scope": "everything"}`: "scope must be one of all, account",
		`{"scope": "user", "selectors": {"account_id": "123456789012"}}`:                            "needs the selector user_name",
		`{"scope": "group_members", "selectors": {"account_id": "123456789012", "user_names": []}}`: "needs the selector user_names",
		`{"scope": "account", "selectors": {"account_id": "123456789012", "user_name": "alice"}}`:   "does not take the selector user_name",
		`{"scope": "account", "selectors": {"account_id": "12"}}`:                                   "must be 12 digits",
		`{"scope": "credential", "selectors": {"access_key_id": "a\u0000b"}}`:                       "without NUL",
		`{"scope": "resource_tags", "selectors": {"arn": "` + strings.Repeat("x", 3000) + `"}}`:     "longer than 2048 bytes",
	} {
		fleettest.Send(t, c, http.StatusBadRequest, "POST "+path, body, want)
	}
	operatorShell(f).Expect(t, "cache invalidate all", "", 1, "--yes")

	c.Password = "not the password"
	fleettest.Send(t, c, http.StatusUnauthorized, "POST "+path, `{}`, "InvalidCredentials")
	resp := webtest.Send(t, webtest.Sign(t, webtest.Request(t, http.MethodPost, c.Endpoint+path, ""), f.Admin(), "iam", ""))
	if resp.Status != http.StatusForbidden || resp.Header.Get("Lockstep-Replica") != "replica-0" {
		t.Errorf("the IAM user admin got %d from %q, want 403", resp.Status, resp.Header.Get("Lockstep-Replica"))
	}
	if trail := operatorShell(f).Expect(t, "audit", "", 0, "Init"); strings.Contains(trail, "InvalidateCache") {
		t.Errorf("a refused request left an audit row:\n%s", trail)
	}
}
