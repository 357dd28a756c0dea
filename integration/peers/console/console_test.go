package console

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/chromedp/chromedp"

	"github.com/lockstep-cache/lockstep/internal/testkit/fleettest"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/oauthtest"
)

const account = "/console/accounts/" + fleettest.AccountID

func TestInChromium(t *testing.T) {
	s := startSite(t)
	t.Run("without JavaScript", func(t *testing.T) {
		b := s.signedIn(t, false)
		for _, step := range []func(*tab){changesAreInForce, onePageEndsAnIncident, onlyTheScopesSelectorsShow, connectLeadsToTheProvider, aRefusalIsExplained, pagesFitANarrowWindow, fleetRefreshes} {
			step(b)
		}
	})
	t.Run("markup stays text", func(t *testing.T) { markupStaysText(s.signedIn(t, true)) })
	t.Run("an outage", func(t *testing.T) { fleetShowsAnOutage(s.signedIn(t, false)) })
}

func changesAreInForce(b *tab) {
	b.open(account)
	b.unfold("New user")
	b.submit("Create user", "Name", "alice")
	b.submit("Create access key")
	key := aws.Credentials{AccessKeyID: b.fact("Access key ID"), SecretAccessKey: b.fact("Secret access key")}
	b.site.Expect(b.t, http.StatusForbidden, key, "orders:Get", "*")

	b.click("Done")
	b.unfold("New inline policy")
	b.submit("Create inline policy", "Name", "orders", "Document", `{"Version":"2012-10-17","Statement":[{"Sid":"Read","Effect":"Allow","Action":"orders:Get","Resource":"*"}]}`)
	b.site.Expect(b.t, http.StatusOK, key, "orders:Get", "*")

	b.submit("Delete the key " + key.AccessKeyID)
	b.site.Expect(b.t, http.StatusOK, key, "orders:Get", "*") // It has only asked.
	b.submit("Delete the key " + key.AccessKeyID)
	b.site.Expect(b.t, http.StatusUnauthorized, key, "orders:Get", "*")
	b.sees("in force on every replica")

	b.click("Why was this denied?")
	b.submit("Explain", "Principal", "alice", "Action", "orders:Get")
	b.sees(`Allowed by statement 1 (Sid "Read")`)

	b.mu.Lock()
	defer b.mu.Unlock()
	if len(b.replicas) != len(b.site.Replicas) {
		b.t.Errorf("pages came only from %v", b.replicas)
	}
}

func onlyTheScopesSelectorsShow(b *tab) {
	b.open("/console/cache")
	want := map[string][]string{
		"all": {"confirm"}, "account": {"account_id"}, "credential": {"access_key_id"}, "user": {"account_id", "user_name"},
		"role": {"account_id", "role_name"}, "group_members": {"account_id", "user_names"}, "resource_tags": {"arn"},
		"table_key_info": {"account_id", "table_name"}, "jwks": {"issuer"},
	}
	for scope, selectors := range want {
		b.fill("Scope", scope)
		shown := eval[[]string](b, `[...document.querySelectorAll("main input")].filter(e => e.checkVisibility()).map(e => e.name)`)
		if !slices.Equal(shown, selectors) {
			b.t.Errorf("the scope %s shows %v, want %v", scope, shown, selectors)
		}
	}
	b.fill("Scope", "all")
	if status := b.click("Invalidate"); status != http.StatusBadRequest {
		b.t.Errorf("the scope all without the word: status %d", status)
	}
	b.submit("Invalidate", "Type INVALIDATE to confirm", "INVALIDATE")
	for _, r := range b.site.Replicas {
		if n := r.Runner().Node.Status().Flushes.Requested; n != 1 {
			b.t.Errorf("%s flushed %d times, want once", r.ID(), n)
		}
	}
}

func connectLeadsToTheProvider(b *tab) {
	idp := oauthtest.Start(b.t, nil)
	b.open("/console/connections")
	b.unfold("New connection")
	b.submit("Create connection", "Kind", "crm", "Name", "main", "Authorize URL", idp.AuthorizeURL, "Token URL", idp.TokenURL,
		"Client ID", oauthtest.ClientID, "Client secret", oauthtest.ClientSecret)
	b.submit("Connect")
	b.submit("Continue to the provider")
	if strays := b.takeStrays(); len(strays) != 1 || !strings.HasPrefix(strays[0], idp.AuthorizeURL) {
		b.t.Errorf("the browser went to %q, want the provider only", strays)
	}
	b.open("/console/connections/crm/main")
	b.sees("connect_completed")
}

func pagesFitANarrowWindow(b *tab) {
	b.do(chromedp.EmulateViewport(360, 740))
	for _, path := range []string{"/console?paused=yes", "/console/cache", account + "/users/admin", "/console/connections/crm/main", "/console/audit",
		"/console/gateways?name=orders", "/console/simulator/gateway?gateway=orders&method=GET&path=/orders/7&principal=admin", "/console/leaked-key?id=" + b.site.AccessKeyID} {
		b.open(path)
		if over := eval[int](b, "document.documentElement.scrollWidth - innerWidth"); over > 0 {
			b.t.Errorf("%s is %d pixels too wide", path, over)
		}
		if unlabelled := eval[int](b, `[...document.querySelectorAll("input:not([type=hidden]), select, textarea")].filter(e => e.labels.length != 1).length`); unlabelled > 0 {
			b.t.Errorf("%s has %d fields without a label of their own", path, unlabelled)
		}
	}
}

func fleetRefreshes(b *tab) {
	b.open("/console")
	b.mu.Lock()
	clear(b.replicas)
	b.mu.Unlock()
	must.Eventually(b.t, "the page has loaded itself again", func() bool {
		b.mu.Lock()
		defer b.mu.Unlock()
		return len(b.replicas) > 0
	})
}

func fleetShowsAnOutage(b *tab) {
	b.open("/console?paused=yes")
	b.sees("Witnesses", "ready")
	b.site.Outage(b.t)
	b.open("/console?paused=yes")
	b.sees("serves on its witnesses' vouches", "Grace left", "vouching")
	b.do(chromedp.EmulateViewport(360, 740))
	must.Equal(b.t, "pixels too wide", max(eval[int](b, "document.documentElement.scrollWidth - innerWidth"), 0), 0)
}

func markupStaysText(b *tab) {
	const markup = `</textarea></pre>"'><img src=x onerror=document.title=1><script>document.title=1</script>`
	inJSON := strings.ReplaceAll(markup, `"`, `\"`)
	check := func(text string) {
		b.t.Helper()
		b.sees(text)
		if n := eval[int](b, `document.querySelectorAll("script, main img, [onerror]").length`); n > 0 {
			b.t.Errorf("%d elements were made from text on %s", n, eval[string](b, "location.pathname"))
		}
	}
	b.unfold("New account")
	b.submit("Create account", "Name", markup, "Account ID", "210987654321")
	b.click("Done")
	check(markup)

	b.open("/console/accounts/210987654321/policies")
	b.unfold("New policy")
	document := fmt.Sprintf(`{"Version":"2012-10-17","Statement":[{"Effect":"Deny","Action":"*","Resource":"*","Condition":{"StringNotEquals":{"k":"%s"}}}]}`, inJSON)
	b.fill("Name", markup, "Description", markup, "Document", document)
	if status := b.click("Create policy"); status != http.StatusBadRequest {
		b.t.Errorf("a policy named with markup: status %d", status)
	}
	check("PolicyName")
	b.submit("Create policy", "Name", "odd") // The rest has been kept.
	check(markup)
	check(inJSON)

	b.open("/console/accounts/210987654321/users/admin")
	b.unfold("Attach a managed policy")
	b.submit("Attach", "Managed policy", "odd")
	b.open("/console/simulator")
	b.submit("Explain", "Principal", "arn:aws:iam::210987654321:user/admin", "Action", "a:b", "Resource", markup)
	check(inJSON)

	b.open("/console/service-accounts")
	b.unfold("New service account")
	b.submit("Create service account", "Name", "odd", "Description", markup)
	b.click("Done")
	b.submit("Revoke the service account odd")
	b.submit("Revoke the service account odd", "Reason", markup)
	check("by admin: " + markup)
	b.click("Audit trail")
	check("reason=" + markup)
}
