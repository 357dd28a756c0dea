package connections_test

import (
	"fmt"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/aws/aws-sdk-go-v2/aws"

	"github.com/lockstep-cache/lockstep/internal/testkit/fleettest"
	"github.com/lockstep-cache/lockstep/internal/testkit/gatewaytest"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/oauthtest"
	"github.com/lockstep-cache/lockstep/internal/testkit/webtest"
)

const refusedPath = "/v1/connections/crm/main/refused"

func TestRefusedTokenIsReplaced(t *testing.T) {
	t.Parallel()
	var ended atomic.Pointer[string] // the token whose session is over
	upstream := webtest.Serve(t, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/locked" || r.Header.Get("Authorization") == "Bearer "+*ended.Load() {
			w.WriteHeader(http.StatusUnauthorized)
		}
	})
	gateways := gatewaytest.Start(t, fmt.Sprintf(`
		connections.refusal_cooldown_seconds = 3600
		[[gateway]]
		name = "crm"
		upstream = %q
		connection = "crm/main"
		route = [{match = "/", public = true}]`, upstream), 1)
	f := fleet{gateways.Fleet, t, oauthtest.Start(t, oauthtest.Fields{"expires_in": nil})}
	f.want(200, f.on(0), "PUT "+connection, f.spec("authorization_code", ""))
	f.want(409, f.on(0), "POST "+connection+"/refresh", "")
	f.want(200, f.anonymous(0), f.consent(), "")
	token := func(replica int) string { return f.want(200, f.on(replica), "GET "+tokenPath, "").AccessToken }
	get := func(replica int, path string) int {
		return webtest.Send(t, webtest.Request(t, http.MethodGet, gateways.URLs["crm"][replica]+path, "")).Status
	}
	flood := func(path string) {
		var strangers sync.WaitGroup
		for n := range 20 {
			strangers.Go(func() { get(n%2, path) })
		}
		strangers.Wait()
	}
	history := func() string {
		return column(f.want(200, f.on(0), "GET "+connection+"/events", "").Data, func(e reply) string { return e.EventType + " by " + e.Actor + ";" })
	}
	wantCalls := func(want int) {
		t.Helper()
		must.Equal(t, "calls to the provider", len(f.idp.Requests()), want)
	}

	// Through the gateways.
	first := token(0)
	ended.Store(&first)
	flood("/")
	must.Eventually(t, "both gateways send a new token", func() bool { return get(0, "/") == 200 && get(1, "/") == 200 })
	flood("/locked")
	must.Equal(t, "the status that is passed on", get(0, "/locked"), 401)
	wantCalls(2)

	// By a service.
	f.SQL(t, `UPDATE lockstep_credential.credentials SET cooldown_until = NULL`)
	f.Confirm(t)
	second := token(0)
	report := func(status int, creds aws.Credentials, value string) string {
		t.Helper()
		body := fmt.Sprintf(`{"access_token": %q}`, value)
		got := webtest.Send(t, webtest.Sign(t, webtest.Request(t, http.MethodPost, f.Replicas[1].URL()+refusedPath, body), creds, "lockstep", body))
		must.Equal(t, "the status of a report", got.Status, status)
		return must.Decode[reply](t, got.Text).AccessToken
	}
	_, neighbour := f.NewAccount(t)
	f.want(401, f.anonymous(0), "POST "+refusedPath, `{"access_token": "`+second+`"}`)
	report(403, neighbour, second)
	report(403, gateways.User(t, "idle", `{"Statement": {"Effect": "Allow", "Action": "orders:*", "Resource": "*"}}`), second)
	report(400, f.Admin(), "")
	must.Equal(t, "the answer to a replaced token", report(200, f.Admin(), first), second)
	f.wantSigned(403, f.Admin(), "POST "+connection+"/refresh")
	wantCalls(2)
	third := report(200, f.Admin(), second)
	must.Equal(t, "the token is unchanged", third == second, false)
	wantCalls(3)
	must.Eventually(t, "the history names who reported it", func() bool { // events follow the token
		const reporter = "arn:aws:iam::" + fleettest.AccountID + ":user/admin;"
		return strings.Contains(history(), "refresh_succeeded by "+reporter+" token_refused by "+reporter)
	})

	// By an operator, in the cooldown, while a replica that has the token is cut off.
	f.Replicas[1].Link.BlackHole()
	f.Shell().Expect(t, "connection refresh crm/main", "", 0, "in force on every replica")
	must.Equal(t, "the cut-off gateway's status", get(1, "/"), 503)
	fourth := token(0)
	must.Equal(t, "the token is unchanged", fourth == third, false)
	f.idp.Set(oauthtest.Fields{"access_token": fourth})
	must.Equal(t, "the error", f.want(409, f.on(0), "POST "+connection+"/refresh", "").Error, "TokenUnchanged")

	must.Contain(t, history(), "refresh_succeeded by "+f.AdminUser+";", "token_refused by system:upstream-refusal;")
	audit := column(f.want(200, f.on(0), "GET /management/audit?account_id="+fleettest.AccountID, "").Data, func(e reply) string { return e.Action })
	must.Equal(t, "audited refreshes", strings.Count(audit, "RefreshConnection"), 3)
	must.Equal(t, "a secret is in the log", strings.Contains(f.Logs(), oauthtest.Marker), false)
}
