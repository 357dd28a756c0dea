package connections_test

import (
	"context"
	"net/http"
	"net/url"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"

	"github.com/lockstep-cache/lockstep/internal/base/seal"
	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/server/config"
	"github.com/lockstep-cache/lockstep/internal/testkit/fleettest"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/oauthtest"
)

func TestLifeOfAConnection(t *testing.T) {
	f := start(t, fleettest.Options{ShortLease: []int{2}})
	f.want(404, f.on(1), "GET "+tokenPath, "")
	if c := f.want(200, f.on(0), "PUT "+connection, f.spec("authorization_code", "")); c.AccountID != fleettest.AccountID || c.Status != "not_connected" {
		t.Errorf("connection = %+v", c)
	}
	f.want(409, f.on(1), "GET "+tokenPath, "")

	callback := f.consent()
	f.want(200, f.anonymous(2), callback, "")
	if r := f.want(400, f.anonymous(1), callback, ""); r.Error != "InvalidState" {
		t.Errorf("a second callback gave %+v", r)
	}
	token := f.want(200, f.on(1), "GET "+tokenPath, "")
	if token.AccessToken == "" || !token.ExpiresAt.After(time.Now()) || f.want(200, f.on(2), "GET "+tokenPath, "").AccessToken != token.AccessToken {
		t.Errorf("token = %+v, want a valid one that all replicas share", token)
	}
	if list := f.want(200, f.on(2), "GET /management/connections", "").Data; len(list) != 1 || list[0].Status != "connected" {
		t.Errorf("list = %+v", list)
	}

	f.Replicas[2].Link.BlackHole()
	f.want(204, f.on(0), "DELETE "+connection, "")
	f.want(503, f.on(2), "GET "+tokenPath, "")
	f.want(404, f.on(1), "GET "+tokenPath, "")
	f.want(404, f.on(1), "GET "+connection, "")

	eventType := func(e reply) string { return e.EventType }
	events := f.want(200, f.on(1), "GET "+connection+"/events", "").Data
	if got := column(events, eventType); got != "token_deleted_admin connect_completed connect_started" || events[1].Actor != f.AdminUser || events[1].ConnectionName != "main" {
		t.Fatalf("events = %+v", events)
	}
	for query, want := range map[string]int{"limit=1": 1, "limit=99999": 3, "since=" + events[1].OccurredAt.Format(time.RFC3339Nano): 2} {
		if got := f.want(200, f.on(1), "GET "+connection+"/events?"+query, "").Data; len(got) != want {
			t.Errorf("%s gave %d events, want %d", query, len(got), want)
		}
	}
	audit := column(f.want(200, f.on(1), "GET /management/audit?account_id="+fleettest.AccountID, "").Data, func(e reply) string { return e.Action })
	if !strings.HasPrefix(audit, "DeleteConnection CompleteConnect StartConnect SaveConnection") {
		t.Errorf("audit trail = %s", audit)
	}
}

func TestWhoMayUseAConnection(t *testing.T) {
	f := start(t, fleettest.Options{Replicas: 2})
	f.want(200, f.on(0), "PUT "+connection, f.spec("client_credentials", ""))
	f.wantSigned(200, f.Admin(), "GET "+tokenPath)
	f.want(401, f.anonymous(0), "GET "+tokenPath, "")
	for _, request := range []string{
		"GET /management/connections", "GET " + connection, "PUT " + connection, "DELETE " + connection,
		"POST " + connection + "/connect", "GET " + connection + "/events",
	} {
		f.want(401, f.anonymous(0), request, "")
		f.wantSigned(403, f.Admin(), request)
	}

	allow := func(action, resource string) {
		t.Helper()
		err := f.Replicas[0].Runner().Catalog.Write(t.Context(), func(ctx context.Context, tx catalog.Queries) error {
			user, err := tx.Identity(ctx, fleettest.AccountID, catalog.User, "admin")
			if err != nil {
				return err
			}
			return tx.PutInlinePolicy(ctx, user.ID, "AdministratorAccess",
				`{"Version": "2012-10-17", "Statement": {"Effect": "Allow", "Action": "`+action+`", "Resource": "`+resource+`"}}`)
		})
		must.OK(t, err)
		f.Confirm(t)
	}
	const arn = "arn:aws:lockstep::" + fleettest.AccountID + ":connection/crm/"
	allow("orders:*", "*")
	f.wantSigned(403, f.Admin(), "GET "+tokenPath)
	allow("lockstep:UseConnection", arn+"other")
	f.wantSigned(403, f.Admin(), "GET "+tokenPath)
	allow("lockstep:UseConnection", arn+"main")
	f.wantSigned(200, f.Admin(), "GET "+tokenPath)

	other := f.want(201, f.on(0), "POST /management/accounts", `{"account_id": "210987654321"}`)
	stranger := aws.Credentials{AccessKeyID: other.AccessKeyID, SecretAccessKey: other.SecretAccessKey}
	f.wantSigned(403, stranger, "GET "+tokenPath)
	f.want(200, f.on(0), "PUT "+connection, f.spec("client_credentials", `, "account_id": "210987654321"`))
	f.want(200, f.on(0), "PUT "+connection, f.spec("client_credentials", "")) // leaves it where it is
	f.wantSigned(200, stranger, "GET "+tokenPath)
	f.wantSigned(403, f.Admin(), "GET "+tokenPath)

	f.want(200, f.on(0), "PUT "+connection+"-2", f.spec("authorization_code", ""))
	f.want(204, f.on(0), "DELETE /management/accounts/210987654321", "")
	f.want(404, f.on(1), "GET "+tokenPath, "")
	f.want(200, f.on(1), "GET "+connection+"-2", "")
	if e := f.want(200, f.on(1), "GET "+connection+"/events", "").Data[0]; e.EventType != "token_deleted_admin" || e.Actor != f.AdminUser {
		t.Errorf("the last event is %+v", e)
	}
}

func TestBadRequests(t *testing.T) {
	f := start(t, fleettest.Options{Replicas: 1, TOML: `external_url = "https://lockstep.example.com/"`})
	good := f.spec("authorization_code", "")
	f.want(200, f.on(0), "PUT "+connection, good)
	for _, c := range []struct {
		status               int
		request, body, cause string
	}{
		{400, "PUT " + connection, strings.Replace(good, f.idp.TokenURL, "http://id.example.com/token", 1), "loopback"},
		{400, "PUT " + connection, "", "grant must be"},
		{400, "PUT " + connection, f.spec("authorization_code", `, "scope": "x"`), "unknown field"},
		{400, "PUT " + connection, f.spec("authorization_code", `, "account_id": "1"`), "12 digits"},
		{404, "PUT " + connection, f.spec("authorization_code", `, "account_id": "000000000000"`), "account"},
		{400, "PUT " + connection + "%00", good, "name must be"},
		{400, "GET /v1/connections/a%2Fb/c/token", "", "kind must be"},
		{400, "GET " + connection + "/events?limit=-1", "", "limit"},
		{400, "GET " + connection + "/events?since=yesterday", "", "since"},
		{404, "POST " + connection + "-2/connect", "", "no such connection"},
		{404, "DELETE " + connection + "-2", "", "no such connection"},
		{400, "GET /oauth/callback", "", "neither a code nor an error"},
		{400, f.consent() + "&error=access_denied", "", "access_denied"},
	} {
		if r := f.want(c.status, f.on(0), c.request, c.body); !strings.Contains(r.Message, c.cause) {
			t.Errorf("%s: %q does not mention %q", c.request, r.Message, c.cause)
		}
	}
	if r := f.want(200, f.on(0), "POST "+connection+"/connect", ""); !strings.Contains(r.AuthorizeURL, url.QueryEscape("https://lockstep.example.com/oauth/callback")) {
		t.Errorf("%s does not lead back to external_url", r.AuthorizeURL)
	}
}

func TestFailingProviderShowsInErrorsAndMetrics(t *testing.T) {
	f := start(t, fleettest.Options{Replicas: 1, TOML: "[connections]\nbreaker_failures = 1\nbreaker_cooldown_seconds = 3600"})
	f.want(200, f.on(0), "PUT "+connection+"-2", f.spec("client_credentials", ""))
	f.want(200, f.on(0), "GET /v1/connections/crm/main-2/token", "")
	f.idp.Answer(http.StatusBadGateway, "<html>"+oauthtest.Marker)
	f.want(200, f.on(0), "PUT "+connection, f.spec("client_credentials", ""))
	if r := f.want(503, f.on(0), "GET "+tokenPath, ""); r.Error != "RefreshFailed" || !strings.Contains(r.Message, "HTTP 502 with an HTML page") {
		t.Errorf("error = %+v", r)
	}
	for _, series := range []string{
		`breaker_state\{.*state="open".*\} 1`, `breaker_state\{.*state="closed".*\} 1`, `lifetime_left_seconds\{.*\} 3[456]\d\d[.\d]*`,
		`refreshes_total\{.*outcome="failed".*\} 1`, `refreshes_total\{.*outcome="succeeded".*\} 1`,
	} {
		must.Eventually(t, "the metrics show "+series, func() bool {
			_, text, _ := f.on(0).Send(t.Context(), http.MethodGet, "/metrics", nil)
			return regexp.MustCompile(`(?m)^lockstep_credential_`+series+`$`).Match(text) && !strings.Contains(string(text), "crm")
		})
	}
}

func TestMasterKeyRotation(t *testing.T) {
	next := seal.GenerateKey()
	f := start(t, fleettest.Options{Replicas: 1, Configure: func(i int, cfg *config.Config) {
		if i > 0 {
			cfg.MasterKey = next
		}
	}})
	f.want(200, f.on(0), "PUT "+connection, f.spec("authorization_code", ""))
	f.want(200, f.anonymous(0), f.consent(), "")
	token, pending := f.want(200, f.on(0), "GET "+tokenPath, "").AccessToken, f.consent()
	f.Replicas[0].Shutdown()

	f.Reseal(t, next)

	f.Add(t) // with the new key alone
	if f.want(200, f.on(1), "GET "+tokenPath, "").AccessToken != token {
		t.Error("the token changed")
	}
	f.want(200, f.anonymous(1), pending, "") // needs the verifier and the client's secret
}

func TestShutdownStoresTheRefreshInFlight(t *testing.T) {
	f := start(t, fleettest.Options{Replicas: 1})
	f.want(200, f.on(0), "PUT "+connection, f.spec("authorization_code", ""))
	f.want(200, f.anonymous(0), f.consent(), "")
	before := f.want(200, f.on(0), "GET "+tokenPath, "").AccessToken
	arrived, release := f.idp.Hold()
	f.SQL(t, `UPDATE lockstep_credential.credentials SET refresh_at = now()`)
	<-arrived
	time.AfterFunc(500*time.Millisecond, release)
	f.Replicas[0].Shutdown()

	f.Add(t)
	if f.want(200, f.on(1), "GET "+tokenPath, "").AccessToken == before || f.idp.Reused() != 0 {
		t.Error("the rotated token was lost")
	}
}

func TestBadSettings(t *testing.T) {
	for _, name := range strings.Fields(`timeout_seconds default_lifetime_seconds state_lifetime_seconds refresh_fraction
		breaker_failures breaker_cooldown_seconds refusal_cooldown_seconds history_retention_days`) {
		cfg := config.Default()
		err := cfg.Decode([]byte("[connections]\n" + name + " = 0"))
		if err == nil {
			err = cfg.Validate()
		}
		if err == nil || !strings.Contains(err.Error(), "connections."+name+" must be") {
			t.Errorf("%s = 0 gave %v", name, err)
		}
	}
}
