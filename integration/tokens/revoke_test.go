package tokens_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/cli/client"
	"github.com/lockstep-cache/lockstep/internal/operation/ops"
	"github.com/lockstep-cache/lockstep/internal/operation/tokens"
	"github.com/lockstep-cache/lockstep/internal/testkit/fleettest"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
)

func (f fleet) revokes(want int64, c client.Client, path string) {
	f.t.Helper()
	if got := must.Decode[tokens.Revoked](f.t, f.send(c, 200, "DELETE", path, `{"reason": "leaked"}`)); got.Tokens != want {
		f.t.Fatalf("%s revoked %d tokens, want %d", path, got.Tokens, want)
	}
}

func (f fleet) prune(want int64) {
	f.t.Helper()
	if got, err := f.Replicas[0].Runner().Catalog.PruneServiceTokens(f.t.Context()); err != nil || got != want {
		f.t.Fatalf("the clean-up removed %d, %v; want %d", got, err, want)
	}
	f.Confirm(f.t)
}

// expire makes the database, but not the token, say that it has expired.
func (f fleet) expire(issued ...tokens.Issued) {
	for _, i := range issued {
		f.SQL(f.t, `UPDATE lockstep_iam.service_tokens SET expires_at = now() - interval '1 hour' WHERE id = $1`, i.TokenID)
	}
}

func TestRevocationReachesDescendantsOnEveryReplica(t *testing.T) {
	t.Parallel()
	f := start(t, 3, "")
	root, bystander := f.create(`{"name": "s", "scope": "sensor"}`), f.create(`{"name": "other", "scope": "sensor"}`)
	child, sibling := f.refresh(root.Token), f.refresh(root.Token)
	grandchild := f.refresh(child.Token)
	f.reads(200, root.Token, child.Token, sibling.Token, grandchild.Token)

	f.revokes(2, f.operator, "/tokens/"+child.TokenID)
	f.reads(401, child.Token, grandchild.Token)
	f.reads(200, root.Token, sibling.Token)
	f.send(f.bearer(child.Token), 401, "POST", "/auth/refresh", "")

	f.revokes(2, f.operator, "/service-accounts/"+root.IdentityID)
	f.reads(401, root.Token, sibling.Token)
	f.reads(200, bystander.Token)
	f.send(f.operator, 200, "DELETE", "/service-accounts/"+root.IdentityID, `{"reason": "again"}`)
	f.send(f.operator, 400, "POST", "/service-accounts/"+root.IdentityID+"/tokens", "")

	detail := must.Decode[tokens.AccountDetail](t, f.send(f.operator, 200, "GET", "/service-accounts/"+root.IdentityID, ""))
	if detail.RevokedAt == nil || detail.RevokedBy != f.AdminUser || detail.Reason != "leaked" || len(detail.Tokens) != 4 {
		t.Errorf("recorded %+v", detail)
	}
	for _, token := range detail.Tokens {
		if token.RevokedAt == nil || token.RevokedBy != f.AdminUser || token.Reason != "leaked" {
			t.Errorf("recorded %+v", token)
		}
	}
	for path, want := range map[string]bool{"/service-accounts": false, "/service-accounts?include=revoked": true, "/management/audit": true} {
		if reply := f.send(f.operator, 200, "GET", path, ""); strings.Contains(reply, "leaked") != want {
			t.Errorf("%s: %s", path, reply)
		}
	}

	// The name is free again, and its new owner inherits nothing.
	f.reads(200, f.create(`{"name": "s", "scope": "sensor"}`).Token)
	f.reads(401, root.Token)
}

func TestWarmTokenTouchesOnlyMemory(t *testing.T) {
	t.Parallel()
	f := start(t, 1, "[auth.cache.fanout]\nlease_seconds = 60\n")
	token := f.create(`{"name": "s", "scope": "sensor"}`).Token
	f.reads(200, token)
	f.Replicas[0].Link.Cut()
	f.reads(200, token)
}

func TestReplicaThatIsCutOffHonoursNoRevokedToken(t *testing.T) {
	t.Parallel()
	f := start(t, 2, "", 1)
	issued, away := f.create(`{"name": "s", "scope": "sensor"}`), f.Replicas[1]
	f.reads(200, issued.Token)
	away.Link.Cut()
	f.revokes(1, f.operator, "/tokens/"+issued.TokenID)
	if status, _ := f.ask(away, question(issued.Token, "rules:Get", anyRule)); status != 503 {
		t.Fatalf("got %d while cut off", status)
	}
	away.Link.Heal()
	f.recovers(away, issued.Token, 401)
}

// recovers fails the test unless the replica goes from 503 straight to the status.
func (f fleet) recovers(r *fleettest.Replica, token string, want int) {
	f.t.Helper()
	must.Eventually(f.t, "the replica has recovered", func() bool {
		status, reply := f.ask(r, question(token, "rules:Get", anyRule))
		if status != 503 && status != want {
			f.t.Fatalf("got %d (%s), want %d", status, reply.Reason, want)
		}
		return status == want && r.Leased()
	})
}

// The test's transaction holds back the audit row, and with it the commit, of
// whichever call comes first; the second then has to wait for it.
func TestRefreshThatRacesARevocationLeavesNoToken(t *testing.T) {
	t.Parallel()
	f := start(t, 2, "")
	for i, refreshFirst := range []bool{true, false} {
		issued := f.create(fmt.Sprintf(`{"name": "s%d", "scope": "sensor"}`, i))
		release := f.HoldCommits(t, "")
		var fresh tokens.Issued
		var errRefresh, errRevoke error
		calls := []func(){
			func() {
				fresh, errRefresh = client.Call[tokens.Issued](t.Context(), f.bearer(issued.Token), "POST", "/auth/refresh", ops.None{})
			},
			func() {
				_, errRevoke = client.Call[tokens.Revoked](t.Context(), f.Replicas[1].Operator, "DELETE", "/tokens/"+issued.TokenID, ops.None{})
			},
		}
		done := make(chan struct{}, len(calls))
		for n := range calls {
			go func() { calls[(n+i)%2](); done <- struct{}{} }()
			f.AwaitBlocked(t, n+1)
		}
		release()
		<-done
		<-done
		if errRevoke != nil || refreshFirst && errRefresh != nil || !refreshFirst && !apierr.Is(errRefresh, apierr.CodeInvalidToken) {
			t.Fatalf("refresh first %v: refresh %v, revocation %v", refreshFirst, errRefresh, errRevoke)
		}
		f.reads(401, issued.Token, fresh.Token)
	}
}

func TestNothingBringsATokenBack(t *testing.T) {
	t.Parallel()
	f := start(t, 2, "")
	root := f.create(`{"name": "s", "scope": "sensor"}`)
	child, revoked := f.refresh(root.Token), f.refresh(root.Token)
	f.revokes(1, f.operator, "/tokens/"+revoked.TokenID)
	f.prune(0)

	// Even a clean-up that runs too early, by a wrong clock, revives nothing.
	f.expire(root, revoked)
	f.prune(1)
	f.reads(401, root.Token, revoked.Token)
	f.reads(200, child.Token)

	// The expired root was kept, so that revoking it still reaches its child.
	f.revokes(2, f.operator, "/tokens/"+root.TokenID)
	f.send(f.operator, 200, "POST", "/management/signing-keys/rotate", "")
	f.expire(child)
	f.prune(2)
	f.reads(401, child.Token)
	if set := f.published(); len(set.Keys) != 1 {
		t.Errorf("%d keys, though the old one has no token left", len(set.Keys))
	}

	const account = `{"account_id": "210987654321", "name": "other"}`
	f.send(f.operator, 201, "POST", "/management/accounts", account)
	foreign := f.create(`{"name": "foreign", "scope": "sensor", "account_id": "210987654321"}`)
	f.reads(403, foreign.Token)
	f.send(f.operator, 204, "DELETE", "/management/accounts/210987654321", "")
	f.send(f.operator, 201, "POST", "/management/accounts", account)
	f.reads(401, foreign.Token)

	for _, table := range []string{"service_tokens", "service_accounts"} {
		issued := f.create(`{"name": "` + table + `", "scope": "sensor"}`)
		f.reads(200, issued.Token)
		f.SQL(t, `DELETE FROM lockstep_iam.`+table)
		f.Confirm(t)
		f.reads(401, issued.Token)
	}
	if metrics := f.send(f.operator, 200, "GET", "/metrics", ""); !strings.Contains(metrics, `task="token_revocations"`) {
		t.Error("the clean-up is not scheduled")
	}
}

func TestExecutors(t *testing.T) {
	t.Parallel()
	f := start(t, 2, "")
	worker, rival := f.create(`{"name": "worker", "scope": "executor"}`), f.create(`{"name": "rival", "scope": "executor"}`)
	executor := f.bearer(worker.Token)
	issue := func(id, body string, lifetime int64) tokens.Issued {
		t.Helper()
		issued := must.Decode[tokens.Issued](t, f.send(executor, 201, "POST", "/executions/"+id+"/tokens", body))
		if c := claimsOf(t, issued.Token); c.Scope != "action_execution" || c.Exp-c.Iat != lifetime {
			t.Fatalf("issued %+v", c)
		}
		return issued
	}
	updates := func(status int, issued tokens.Issued, id string) {
		t.Helper()
		f.answers(status, question(issued.Token, "executions:Update", "arn:aws:executions:::execution/"+id))
	}
	one, again := issue("1", `{"timeout_seconds": 300, "metadata": {"execution_id": "2"}}`, 300), issue("1", "", 3600)
	two, three := issue("2", `{"timeout_seconds": 99999}`, 3600), issue(strings.Repeat("3", 128), "", 3600)
	updates(200, one, "1")
	updates(403, one, "2")

	f.reads(403, worker.Token)
	f.send(executor, 403, "POST", "/service-accounts", `{"name": "x", "scope": "sensor"}`)
	f.send(executor, 400, "POST", "/executions/4/tokens", `{"scope": "admin"}`)
	f.send(executor, 400, "POST", "/executions/*/tokens", "")
	f.send(executor, 400, "POST", "/executions/4/tokens", `{"metadata": {"Execution_ID": "2"}}`)
	f.send(f.bearer(one.Token), 403, "POST", "/executions/1/tokens", "")
	f.send(f.bearer(rival.Token), 404, "DELETE", "/executions/1", "")

	f.revokes(2, executor, "/executions/1")
	updates(401, one, "1")
	updates(401, again, "1")
	updates(200, two, "2")
	f.revokes(1, f.operator, "/executions/2")
	updates(401, two, "2")

	f.revokes(2, f.operator, "/tokens/"+worker.TokenID)
	updates(401, three, "3")
	executor = f.bearer(rival.Token)
	five := issue("5", "", 3600)
	f.revokes(2, f.operator, "/service-accounts/rival")
	updates(401, five, "5")

	f.expire(one, again, two, three, five)
	f.prune(5)
	if listing := f.send(f.operator, 200, "GET", "/service-accounts?include=revoked,executions", ""); strings.Contains(listing, "action_execution") {
		t.Errorf("left %s", listing)
	}
}
