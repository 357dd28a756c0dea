package tokens_test

import (
	"fmt"
	"net/http"
	"path/filepath"
	"strings"
	"testing"

	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/cli/client"
	"github.com/lockstep-cache/lockstep/internal/operation/ops"
	"github.com/lockstep-cache/lockstep/internal/operation/tokens"
	"github.com/lockstep-cache/lockstep/internal/testkit/fleettest"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
)

const readRules = `{"Statement": {"Effect": "Allow", "Action": "rules:Get", "Resource": "*"}}`

func (f fleet) putScope(code int, want string, args ...string) {
	f.t.Helper()
	f.Shell().Run(f.t, append([]string{"service-account", "scope", "put"}, args...), "", code, want)
}

// startPortal returns a fleet whose scope portal issues the scope customer.
func startPortal(t *testing.T) fleet {
	f := start(t, 2, "")
	f.send(f.operator, 200, "PUT", "/management/token-scopes/customer", `{"policy": `+readRules+`, "max_ttl_days": 30, "refreshes": true}`)
	f.putScope(0, "in force", "portal", "--issues", "customer")
	return f
}

// as returns the fleet as a token's holder drives it.
func (f fleet) as(holder tokens.Issued) fleet {
	f.operator = f.bearer(holder.Token)
	return f
}

func TestAPortalManagesItsCustomersTokens(t *testing.T) {
	t.Parallel()
	f := startPortal(t)
	own := f.create(`{"name": "portal", "scope": "portal", "metadata": {"region": "eu", "ip_whitelist": ["127.0.0.1"]}}`)
	portal, sh := f.as(own), fleettest.Shell{"LOCKSTEP_ENDPOINT": f.operator.Endpoint, "LOCKSTEP_TOKEN": own.Token}
	first := portal.create(`{"name": "acme", "scope": "customer", "metadata": {"tenant": "acme"}}`)
	must.Equal(t, "the metadata", string(claimsOf(t, first.Token).Metadata), `{"region":"eu","tenant":"acme"}`)
	second := must.Decode[tokens.Issued](t, sh.Expect(t, "service-account issue acme --json", "", 0, ""))
	third := must.Decode[tokens.Replacement](t, sh.Expect(t, "service-account rotate acme --json", "", 0, ""))
	f.reads(200, first.Token, second.Token, third.Token)
	sh.Expect(t, "service-account show acme", "", 0, "service-account/portal")
	sh.Expect(t, "service-account revoke-token "+first.TokenID, "", 0, "revoked: 1")
	f.reads(401, first.Token)
	sh.Expect(t, "service-account revoke acme", "", 0, "revoked: 2")
	f.reads(401, second.Token, third.Token)

	t.Run("and no more", func(t *testing.T) {
		f.t = t
		elsewhere, _ := f.NewAccount(t)
		mine := portal.create(`{"name": "mine", "scope": "customer", "metadata": {"REGION": "eu"}}`)
		for body, status := range map[string]int{
			`"scope": "admin"`: 403, `"scope": "portal"`: 403, `"scope": "readonly"`: 403, `"scope": "unheard-of"`: 403,
			`"scope": "customer", "account_id": "` + elsewhere + `"`: 403, `"scope": "customer", "ttl_days": 31`: 400,
			`"scope": "customer", "metadata": {"region": "us"}`: 403, `"scope": "customer", "metadata": {"Region": ["eu", "us"]}`: 403,
			`"scope": "customer", "metadata": {"region": null}`: 403, `"scope": "customer", "metadata": {"region": "eu", "Region": "us"}`: 403,
			`"scope": "customer", "metadata": {"Region.id": "us"}`: 403,
		} {
			f.send(portal.operator, status, "POST", "/service-accounts", `{"name": "new", `+body+`}`)
		}
		// A revoked account's name, and so its ARN, goes only to a portal that could manage it.
		f.create(`{"name": "globex", "scope": "customer", "metadata": {"region": "us"}}`)
		f.send(f.operator, 200, "DELETE", "/service-accounts/globex", "")
		f.send(portal.operator, 409, "POST", "/service-accounts", `{"name": "globex", "scope": "customer"}`)
		portal.create(`{"name": "acme", "scope": "customer"}`)
		f.send(portal.operator, 200, "DELETE", "/service-accounts/acme", "")

		beyond := []tokens.Issued{
			own, {Name: "missing", TokenID: "MISSING"},
			f.create(`{"name": "scope", "scope": "readonly", "metadata": {"region": "eu"}}`),
			f.create(`{"name": "value", "scope": "customer", "metadata": {"region": "us"}}`),
			f.create(`{"name": "none", "scope": "customer"}`),
			f.create(`{"name": "account", "scope": "customer", "metadata": {"region": "eu"}, "account_id": "` + elsewhere + `"}`),
		}
		for _, other := range beyond {
			path := "/service-accounts/" + other.Name
			for _, request := range []string{"GET " + path, "DELETE " + path, "POST " + path + "/tokens", "POST " + path + "/rotate", "DELETE /tokens/" + other.TokenID} {
				fleettest.Send(t, portal.operator, 403, request, "", "may manage only")
			}
		}
		listed := must.Decode[ops.List[catalog.ServiceAccount]](t, f.send(portal.operator, 200, "GET", "/service-accounts", "")).Data
		must.Equal(t, "listed", fmt.Sprint(len(listed), listed[0].Name), "1mine")
		f.send(portal.operator, 403, "DELETE", "/service-accounts/mine", `{"descendants": true}`)
		f.send(portal.operator, 403, "PUT", "/management/token-scopes/customer", `{"max_ttl_days": 365}`)
		f.send(portal.operator, 403, "GET", "/management/access-keys/"+mine.TokenID, "")
		f.reads(200, mine.Token)

		// No policy gives a mandate, and a scope's loss of one is in force when the call returns.
		f.send(f.operator, 200, "PUT", "/management/token-scopes/all", `{"policy": {"Statement": {"Effect": "Allow", "Action": "*", "Resource": "*"}}}`)
		all := f.create(`{"name": "all", "scope": "all"}`)
		fleettest.Send(t, f.bearer(all.Token), 403, "POST /executions/e/tokens", `{"metadata": {"region": "us"}}`, "is not an executor")
		f.putScope(0, "in force", "portal", "--issues", "")
		for _, token := range []string{own.Token, mine.Token, all.Token} {
			for _, r := range f.Replicas {
				fleettest.Send(t, client.Client{Endpoint: r.URL(), Token: token}, 403, "POST /service-accounts", `{"name": "new", "scope": "customer"}`, "a scope that issues")
			}
		}
	})
}

func TestNoScopeIssuesOneThatReachesFurther(t *testing.T) {
	t.Parallel()
	f := startPortal(t)
	f.send(f.operator, 200, "PUT", "/management/token-scopes/runner",
		`{"policy": {"Statement": {"Effect": "Allow", "Action": "lockstep:IssueExecutionToken", "Resource": "*"}}}`)
	for _, name := range []string{"admin", "user", "executor", "runner", "portal", "reseller"} {
		f.putScope(1, "can issue or act as others", "reseller", "--issues", "customer,"+name)
	}
	f.putScope(1, "above zero", "customer", "--max-ttl-days", "0")
	f.Shell().Expect(t, "check -", "[[scope]]\nname = 'a'\nissues = ['readonly']\nmax_ttl_days = 0\n", 1, "above zero")
	f.Shell().Expect(t, "check -", "[[scope]]\nname = 'a'\nissues = ['b']\n[[scope]]\nname = 'b'\nissues = ['readonly']\n", 1, "a cannot issue the scope b")
	f.putScope(1, "does not exist", "reseller", "--issues", "custmer")
	f.putScope(1, "portal cannot issue the scope customer", "customer", "--issues", "readonly")
	f.Shell().Expect(t, "service-account scope delete customer", "", 1, "portal issues the scope customer")

	// A file may name a scope that it defines later, and its rules are printed as they were given.
	rules := "[[scope]]\nname = 'shop'\nissues = ['buyer']\n"
	f.Shell().Expect(t, "apply - --dry-run", rules, 1, "does not exist")
	rules += "[[scope]]\nname = 'buyer'\npolicy = '" + readRules + "'\n"
	f.Shell().Expect(t, "apply -", rules, 0, "issues = ['buyer']")
	f.as(f.create(`{"name": "shop", "scope": "shop"}`)).create(`{"name": "buyer", "scope": "buyer"}`)
	again := f.Shell().Expect(t, "apply -", rules, 0, "")
	must.Equal(t, "applying again changes the scope", strings.Contains(again, "issues"), false)

	// Only SQL can store this.
	portal := f.create(`{"name": "portal", "scope": "portal"}`)
	f.SQL(t, `UPDATE lockstep_iam.token_scopes SET issues = '{admin,user,portal}' WHERE name = 'portal'`)
	f.Confirm(t)
	for _, name := range []string{"admin", "user", "portal"} {
		fleettest.Send(t, f.bearer(portal.Token), 403, "POST /service-accounts", `{"name": "new", "scope": "`+name+`"}`, "only an operator")
	}
}

func TestCustomersOutliveTheirPortalUnlessItLeaked(t *testing.T) {
	t.Parallel()
	f := startPortal(t)
	old := f.create(`{"name": "portal", "scope": "portal"}`)
	honest := f.as(old).create(`{"name": "honest", "scope": "customer"}`)
	leaked := f.replace("portal --overlap 0").Issued
	f.reads(200, honest.Token)

	thief := f.as(leaked)
	made := thief.create(`{"name": "made", "scope": "customer"}`)
	added := must.Decode[tokens.Issued](t, f.send(thief.operator, 201, "POST", "/service-accounts/honest/tokens", ""))
	refreshed := f.refresh(made.Token)
	must.Contain(t, f.Shell().Expect(t, "service-account revoke-token "+leaked.TokenID, "", 0, "still work"), made.TokenID, added.TokenID, refreshed.TokenID)
	f.reads(200, made.Token, added.Token, refreshed.Token)

	// The last of these is refreshed while the revocation is under way.
	release, done := f.HoldCommits(t, ""), make(chan error, 2)
	var racing tokens.Issued
	go func() {
		var err error
		racing, err = client.Call[tokens.Issued](t.Context(), f.bearer(refreshed.Token), http.MethodPost, "/auth/refresh", ops.None{})
		done <- err
	}()
	f.AwaitBlocked(t, 1)
	go func() {
		_, err := client.Call[tokens.Revoked](t.Context(), f.operator, http.MethodDelete, "/tokens/"+leaked.TokenID, tokens.TokenRevocation{Descendants: true})
		done <- err
	}()
	f.AwaitBlocked(t, 2)
	release()
	must.OK(t, <-done)
	must.OK(t, <-done)
	f.reads(401, made.Token, added.Token, refreshed.Token, racing.Token)
	f.reads(200, honest.Token)

	f.Shell().Expect(t, "service-account revoke portal --descendants", "", 0, "")
	f.reads(401, honest.Token)
}

func TestScopePutChangesOnlyWhatItIsTold(t *testing.T) {
	t.Parallel()
	f := startPortal(t)
	file := must.Write(t, filepath.Join(t.TempDir(), "policy.json"), readRules)
	other := must.Write(t, filepath.Join(t.TempDir(), "policy.json"), strings.Replace(readRules, "rules:Get", "rules:List", 1))
	for _, step := range []struct{ args, want string }{
		{file + " --description words --default-ttl-days 7 --max-ttl-days 30 --refreshes --issues customer", "words 7 30 true [customer] rules:Get"},
		{other, "words 7 30 true [customer] rules:List"},
		{"--max-ttl-days 60", "words 7 60 true [customer] rules:List"},
		{"--max-ttl-days 3 --refreshes=false", "words 3 3 false [customer] rules:List"},
		{"--description= --issues=", " 3 3 false [] rules:List"},
	} {
		f.putScope(0, "in force", strings.Fields("s "+step.args)...)
		s, err := f.Replicas[0].Runner().Catalog.TokenScope(t.Context(), "s")
		must.OK(t, err)
		action := must.Decode[struct{ Statement struct{ Action string } }](t, string(s.Policy)).Statement.Action
		const day = 24 * 60 * 60
		must.Equal(t, step.args, fmt.Sprintf("%s %d %d %v %v %s", s.Description, s.DefaultTTLSeconds/day, s.MaxTTLSeconds/day, s.Refreshes, s.Issues, action), step.want)
	}
	f.putScope(1, "at most max_ttl_days", "s", "--default-ttl-days", "4")
	f.putScope(1, "policy is required", "new", "--refreshes")
}
