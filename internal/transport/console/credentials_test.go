package console_test

import (
	"net/http"
	"strings"
	"testing"

	"github.com/aws/aws-sdk-go-v2/aws"

	"github.com/lockstep-cache/lockstep/internal/testkit/fleettest"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/oauthtest"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
)

func keyOn(r *reply) aws.Credentials {
	r.b.t.Helper()
	return aws.Credentials{AccessKeyID: r.fact("Access key ID"), SecretAccessKey: r.fact("Secret access key")}
}

// shownOnce fails the test if a secret of r's is anywhere but in r's body.
func shownOnce(t *testing.T, f *fleettest.Fleet, r *reply, secret string) {
	t.Helper()
	var headers strings.Builder
	_ = r.Header.Write(&headers)
	for place, text := range map[string]string{
		"the headers": headers.String(), "the next page": r.click("Done").body, "the audit trail": r.b.get("/console/audit").body, "the logs": f.Logs(),
	} {
		if strings.Contains(text, secret) {
			t.Errorf("the secret is in %s", place)
		}
	}
}

func TestCredentialPages(t *testing.T) {
	f := start(t)
	t.Run("Accounts", on(f, accounts))
	t.Run("ServiceAccounts", on(f, serviceAccounts))
	t.Run("Connections", on(f, connections))
	t.Run("Paging", on(f, paging))
}

func accounts(t *testing.T, f *fleettest.Fleet) {
	b := signedIn(t, f)
	page := b.get("/console/accounts")
	page.post("Create account", "name", "Payments", "account_id", "12").want(http.StatusBadRequest, "12 digits")
	created := page.post("Create account", "name", "Payments", "account_id", "210987654321").want(http.StatusOK, "shown only this once")
	key := keyOn(created)
	shownOnce(t, f, created, key.SecretAccessKey)
	f.Expect(t, http.StatusForbidden, key, "orders:Get", "*") // known, but of another account

	asked := b.get("/console/accounts").click("Payments").click("Settings").post("Delete").want(http.StatusOK, "cannot be undone")
	asked.post("Delete", "account_id", fleettest.AccountID).want(http.StatusBadRequest, "not this account's ID")
	f.Expect(t, http.StatusForbidden, key, "orders:Get", "*")
	asked.do("Delete", "account_id", "210987654321").want(http.StatusOK, "Deleted the account Payments")
	f.Expect(t, http.StatusUnauthorized, key, "orders:Get", "*")
	asked.post("Delete", "account_id", "210987654321").want(http.StatusNotFound)
	b.get("/console/accounts").lacks("Payments")

	f.SQL(t, "DELETE FROM lockstep_iam.inline_policies")
	f.Expect(t, http.StatusOK, keyOn(b.get(account+"/settings").post("Reset").post("Reset")), "orders:Get", "*")
}

func serviceAccounts(t *testing.T, f *fleettest.Fleet) {
	b := signedIn(t, f)
	expect := func(token string, status int) {
		t.Helper()
		holder := newBrowser(t, f)
		holder.header.Set("Authorization", "Bearer "+token)
		for range f.Replicas {
			holder.get("/metrics").want(status)
		}
	}
	page := b.get("/console/service-accounts").want(http.StatusOK, "No service accounts yet")
	for _, days := range []string{"soon", "0", "NaN", "1e9"} {
		page.post("Create service account", "name", "scraper", "ttl_days", days).want(http.StatusBadRequest, "days")
	}
	page.post("Create service account", "name", "scraper", "metadata", "{").want(http.StatusBadRequest, "metadata")
	created := page.post("Create service account", "name", "scraper", "ttl_days", "7", "metadata", `{"team":"sre"}`)
	first := created.fact("Token")
	shownOnce(t, f, created, first)
	expect(first, http.StatusOK)

	page = created.click("Done").want(http.StatusOK, "7 days", `"team": "sre"`)
	second := page.post("Issue another token").fact("Token")
	id, _, _ := strings.Cut(textOf(elements(page.root, "td")[0]), " ")
	page = page.confirm("Revoke the token "+id, "reason", "left in a log").want(http.StatusOK, "left in a log")
	expect(first, http.StatusUnauthorized)
	expect(second, http.StatusOK)
	page.confirm("Revoke the service account scraper")
	expect(second, http.StatusUnauthorized)
	b.get("/console/service-accounts").lacks("scraper").click("With revoked").want(http.StatusOK, "scraper")
}

func connections(t *testing.T, f *fleettest.Fleet) {
	idp := oauthtest.Start(t, nil)
	b := signedIn(t, f)
	fields := []string{
		"kind", "crm", "name", "main", "authorize_url", idp.AuthorizeURL, "token_url", idp.TokenURL,
		"client_id", oauthtest.ClientID, "client_secret", oauthtest.ClientSecret, "scopes", "read write",
	}
	list := b.get("/console/connections").want(http.StatusOK, "No connections yet")
	refused := list.post("Create connection", append(fields, "token_params", "audience")...).want(http.StatusBadRequest, "key=value")
	page := list.do("Create connection", fields...).want(http.StatusOK, "not connected")
	list.post("Create connection", fields...).want(http.StatusConflict, "already exists")
	page = page.do("Save", "scopes", "read") // The secret is left empty, and kept.
	if strings.Contains(refused.body+page.body, oauthtest.ClientSecret) {
		t.Error("the client secret came back")
	}

	back := oauthtest.Consent(t, page.post("Connect").link("Continue to the provider"))
	b.get(back.RequestURI()).want(http.StatusOK)
	page = b.get("/console/connections").click("crm/main").want(http.StatusOK, "connect_started", "connect_completed")
	if status, scopes := page.fact("Status"), page.fact("Scopes asked for"); status != "connected" || scopes != "read" {
		t.Errorf("status %q, scopes %q", status, scopes)
	}
	page = page.do("Refresh token").want(http.StatusOK, "Replaced the token", "refresh_succeeded")
	page = page.do("Save", "issuer", "https://id.example.com", "no_pkce", "yes", "unescaped_basic", "yes").do("Save", "default_lifetime_seconds", "900")
	if options := page.fact("Options"); options != "issuer=https://id.example.com no_pkce unescaped_basic default_lifetime_seconds=900" {
		t.Errorf("options %q", options)
	}
	page.confirm("Delete the connection crm/main").want(http.StatusOK, "No connections yet")
	b.get(page.path).want(http.StatusOK, "has been deleted", "token_deleted_admin")
	b.get("/console/connections/crm/other").want(http.StatusNotFound)
}

func paging(t *testing.T, f *fleettest.Fleet) {
	f.SQL(t, `INSERT INTO lockstep_iam.accounts SELECT 900000000000 + n, 'row-' || n FROM generate_series(1, 120) n;
		INSERT INTO lockstep_iam.identities (id, account_id, kind, name) SELECT 'U' || n, '123456789012', 'user', 'row-' || n FROM generate_series(1, 120) n;
		INSERT INTO lockstep_iam.audit (actor, action, account_id, target, detail) SELECT 'a', 'b', '900000000001', 'row-' || n, '{}' FROM generate_series(1, 120) n`)
	b := signedIn(t, f)
	for _, path := range []string{"/console/accounts", account + "/users", "/console/audit?account_id=900000000001"} {
		seen, pages := map[string]int{}, 1
		for page := b.get(path); ; page, pages = page.click("Next page"), pages+1 {
			for word := range strings.FieldsSeq(textOf(page.root)) {
				if strings.HasPrefix(word, "row-") {
					seen[word]++
				}
			}
			if !page.shows("Next page") {
				break
			}
		}
		for name, n := range seen {
			if n != 1 {
				t.Errorf("%s: %s is shown %d times", path, name, n)
			}
		}
		if len(seen) != 120 || pages != 3 {
			t.Errorf("%s: %d rows on %d pages", path, len(seen), pages)
		}
	}
	for _, query := range []string{"from=-1", "from=9999999999999999999999", "from=x"} {
		b.get("/console/accounts?" + query).want(http.StatusOK)
	}
	b.get("/console/audit?account_id=%00").want(http.StatusBadRequest)
}

func TestAnUnconfirmedChangeKeepsItsSecret(t *testing.T) {
	t.Parallel()
	f := fleettest.Start(t, fleettest.Options{Replicas: 1, TOML: "[auth.cache.fanout]\nlease_seconds = 2"})
	page := signedIn(t, f).get("/console/accounts")
	// While the roster is locked, a change can commit but nobody can confirm it.
	lock := pgtest.Begin(t, f.Pool, "LOCK lockstep.roster")
	created := page.post("Create account", "name", "Payments").want(http.StatusOK, "committed but unconfirmed")
	must.OK(t, lock.Rollback(t.Context()))
	must.Eventually(t, "the key is known, though of another account", func() bool {
		status, _ := f.Replicas[0].Ask(t, keyOn(created), "orders:Get", "*")
		return status == http.StatusForbidden
	})
}
