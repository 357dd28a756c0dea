package console_test

import (
	"net/http"
	"testing"

	"github.com/lockstep-cache/lockstep/internal/testkit/fleettest"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/oauthtest"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
)

func TestResentAndMistakenForms(t *testing.T) {
	f := start(t)
	t.Run("Reloading", on(f, reloading))
	t.Run("DefaultAccount", on(f, defaultAccount))
}

// The browser sends each request to the other replica.
func reloading(t *testing.T, f *fleettest.Fleet) {
	b, idp := signedIn(t, f), oauthtest.Start(t, nil)
	user := b.get(account).do("Create user", "name", "alice")
	robot := b.get("/console/service-accounts").post("Create service account", "name", "robot").click("Done")
	connection := b.get("/console/connections").do("Create connection", "kind", "crm", "name", "main",
		"authorize_url", idp.AuthorizeURL, "token_url", idp.TokenURL, "client_id", oauthtest.ClientID, "client_secret", oauthtest.ClientSecret)
	const resent = "had been sent already"
	for _, c := range []struct {
		page   *reply
		button string
		fields []string
	}{
		{user, "Create access key", nil},
		{b.get("/console/accounts"), "Create account", []string{"name", "Payments"}},
		{b.get(account + "/settings").post("Reset"), "Reset", nil},
		{b.get("/console/service-accounts"), "Create service account", []string{"name", "scraper"}},
		{robot, "Issue another token", nil},
		{connection, "Connect", nil},
	} {
		c.page.post(c.button, c.fields...).want(http.StatusOK)
		changes := count(t, f, "lockstep_iam.audit")
		for range f.Replicas {
			c.page.do(c.button, c.fields...).want(http.StatusOK, resent)
		}
		must.Equal(t, "changes after reloading "+c.button, count(t, f, "lockstep_iam.audit"), changes)
	}

	// A double click: the second request arrives while the first waits for the account.
	page := b.get(user.path)
	_, values := page.form("Create access key")
	lock := pgtest.Begin(t, f.Pool, "SELECT FROM lockstep_iam.accounts FOR UPDATE")
	recorded, first := count(t, f, "lockstep_iam.console_submissions"), make(chan error, 1)
	go func() {
		res, err := b.client.PostForm(f.Replicas[0].URL()+page.path, values)
		if err == nil {
			err = res.Body.Close()
		}
		first <- err
	}()
	pgtest.Until(t, f.Pool, "count(*) > $1 FROM lockstep_iam.console_submissions", recorded)
	page.do("Create access key").want(http.StatusOK, resent)
	must.OK(t, lock.Rollback(t.Context()))
	must.OK(t, <-first)
	must.Equal(t, "alice's keys", count(t, f, "lockstep_iam.access_keys k JOIN lockstep_iam.identities i ON i.id = user_id WHERE name = 'alice'"), 2)
}

func defaultAccount(t *testing.T, f *fleettest.Fleet) {
	const warning = "This is the default account"
	b := signedIn(t, f)
	id, key := f.NewAccount(t)
	other := "/console/accounts/" + id + "/settings"
	b.get(account+"/settings").post("Delete").want(http.StatusOK, warning)
	b.get(other).post("Delete").want(http.StatusOK).lacks(warning)

	b.get(other).confirm("Make this the default account").post("Delete").want(http.StatusOK, warning)
	f.Expect(t, http.StatusOK, key, "orders:Get", "*")
	f.Expect(t, http.StatusForbidden, f.Admin(), "orders:Get", "*")
}
