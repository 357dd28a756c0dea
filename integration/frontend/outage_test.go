package frontend

import (
	"fmt"
	"io"
	"net/http"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/iam"

	"github.com/lockstep-cache/lockstep/internal/cli/client"
	"github.com/lockstep-cache/lockstep/internal/server/config"
	"github.com/lockstep-cache/lockstep/internal/testkit/fleettest"
	"github.com/lockstep-cache/lockstep/internal/testkit/jwttest"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/oauthtest"
	"github.com/lockstep-cache/lockstep/internal/testkit/program"
	"github.com/lockstep-cache/lockstep/internal/testkit/webtest"
)

// refusedAtOnce is in the message of a 503 that did not wait for Postgres.
const refusedAtOnce = "serving from memory on its witnesses' vouches"

// doors is a provider and a gateway of each kind, given an issuer, an audience and an upstream.
const doors = `
[[auth.oidc]]
issuer = %q
audience = [%q]
[[gateway]]
name = "crm"
upstream = %[3]q
connection = "crm/main"
[[gateway.route]]
match = "/"
authenticated = true
[[gateway]]
name = "tables"
kind = "dynamodb"
upstream = %[3]q
account_id = "123456789012"
region = "us-east-1"
`

// An outage is a fleet that has served on vouches, into a black hole, for longer than the TTL.
type outage struct {
	*fleettest.Fleet
	r              *fleettest.Replica
	proxy, tables  string // r's gateways
	deletes        atomic.Int64
	provider       *jwttest.Provider
	key            jwttest.Key
	alice, session aws.Credentials
	readonly       string
}

func (o *outage) upstream(w http.ResponseWriter, r *http.Request) {
	if strings.HasSuffix(r.Header.Get("X-Amz-Target"), ".DeleteTable") {
		o.deletes.Add(1)
	}
	_, _ = io.WriteString(w, `{"Table": {"TableStatus": "ACTIVE", "KeySchema": [{"AttributeName": "id", "KeyType": "HASH"}],
		"AttributeDefinitions": [{"AttributeName": "id", "AttributeType": "S"}]}}`)
}

func startOutage(t *testing.T) *outage {
	o := &outage{key: jwttest.NewKey(t, "old", "ES256")}
	o.provider = jwttest.Start(t, o.key)
	o.Fleet = fleettest.Start(t, fleettest.Options{
		Witnesses: 3, TOML: brief + fmt.Sprintf(doors, o.provider.Issuer, jwttest.Audience, webtest.Serve(t, o.upstream)),
		Configure: func(_ int, cfg *config.Config) {
			cfg.Log.RefusalsPerMinute = 0 // What is left in the log is then about the outage.
			cfg.Gateways[0].Listen, cfg.Gateways[1].Listen = program.FreeAddress(t), program.FreeAddress(t)
			o.proxy, o.tables = "http://"+cfg.Gateways[0].Listen, "http://"+cfg.Gateways[1].Listen
		},
	})
	o.r = o.Replicas[2]
	o.SQL(t, `INSERT INTO lockstep_iam.resource_tags VALUES ($1, 'arn:aws:orders::123456789012:order/open', 'open', '')`, o.AccountID)
	o.alice, o.session = addUser(t, o.Fleet, "alice", ifOpen).creds, addSession(t, o.Fleet, aws.String(allowOrders))
	o.readonly = addToken(t, o.Fleet, "prometheus", "readonly")
	fleettest.Send(t, o.r.Operator, http.StatusOK, "PUT /management/connections/crm/main", fmt.Sprintf(
		`{"grant": "client_credentials", "client_id": %q, "client_secret": %q, "token_url": %q}`, oauthtest.ClientID, oauthtest.ClientSecret, oauthtest.Start(t, nil).TokenURL))
	outlastTTL() // Only what is preloaded stays.
	o.Outage(t)
	outlastTTL()
	return o
}

func TestOnVouches(t *testing.T) {
	t.Parallel()
	o := startOutage(t)
	logged := len(o.Logs())
	for range 2 { // A request that logs anything then repeats itself.
		t.Run("decisions", o.decides)
		t.Run("gateways", o.forwards)
		t.Run("refusals", o.refuses)
		t.Run("status", o.reports)
	}
	// Each background task reports the outage once, when its own timeout ends, which may be only now.
	seen := map[string]bool{}
	for _, event := range loggedEvent.FindAllStringSubmatch(o.Logs()[logged:], -1) {
		if seen[event[1]] {
			t.Errorf("the outage was already in the log: %s", event[0])
		}
		seen[event[1]] = true
	}
	t.Run("OIDC rotation", o.followsRotation)
}

// loggedEvent matches a line above the debug level. Its group is the message, with the replica and the cache that it is about.
var loggedEvent = regexp.MustCompile(`level=(?:INFO|WARN|ERROR) (msg=(?:"[^"]*"|\S+)(?: (?:replica|cache)=\S+)*).*`)

func (o *outage) decides(t *testing.T) {
	o.Expect(t, http.StatusOK, o.session, action, order)
	o.Expect(t, http.StatusOK, o.alice, action, "arn:aws:orders::123456789012:order/open")
	o.Expect(t, http.StatusForbidden, o.alice, action, "arn:aws:orders::123456789012:order/untagged")
	status, _, err := o.r.Operator.Authorize(t.Context(), withToken(o.readonly))
	must.OK(t, err)
	must.Equal(t, "a service token", status, http.StatusOK)
	fleettest.Send(t, o.r.Operator, http.StatusOK, "GET /.well-known/jwks.json", "", `"kid"`)
	fleettest.Send(t, o.r.Operator, http.StatusOK, "GET /v1/connections/crm/main/token", "", oauthtest.Marker)
}

func (o *outage) dynamoDB(t *testing.T, operation, body string) webtest.Reply {
	r := webtest.Request(t, http.MethodPost, o.tables, body)
	r.Header.Set("X-Amz-Target", "DynamoDB_20120810."+operation)
	return webtest.Send(t, webtest.Sign(t, r, o.Admin(), "dynamodb", body))
}

func (o *outage) forwards(t *testing.T) {
	for _, token := range []string{o.readonly, o.provider.Token(o.key, nil)} {
		fleettest.Send(t, client.Client{Endpoint: o.proxy, Token: token}, http.StatusOK, "GET /", "", "ACTIVE")
		fleettest.Send(t, client.Client{Endpoint: o.r.URL(), Token: token}, http.StatusOK, "GET /v1/forward-auth/envoy/crm/", "")
	}
	must.Equal(t, "GetItem", o.dynamoDB(t, "GetItem", `{"TableName": "orders", "Key": {"id": {"S": "7"}}}`).Status, http.StatusOK)
	must.Contain(t, o.dynamoDB(t, "DeleteTable", `{"TableName": "orders"}`).Text, refusedAtOnce)
	must.Equal(t, "tables deleted without a record", o.deletes.Load(), 0)
}

func (o *outage) refuses(t *testing.T) {
	status, reason := o.r.Ask(t, aws.Credentials{AccessKeyID: "AKIAUNKNOWN", SecretAccessKey: "x"}, action, order)
	must.Equal(t, "an unknown key", status, http.StatusServiceUnavailable)
	must.Contain(t, reason, refusedAtOnce)
	for request, body := range map[string]string{
		"POST /management/accounts":                     "{}",
		"POST /management/cache/confirm":                "",
		"POST /service-accounts":                        `{"name": "late", "scope": "readonly"}`,
		"GET /management/audit":                         "",
		"GET /management/connections":                   "",
		"DELETE /management/connections/crm/main":       "",
		"POST /management/connections/crm/main/connect": "",
		"GET /management/connections/crm/main/events":   "",
		"GET /v1/connections/crm/other/token":           "",
		"GET /oauth/callback?code=x&state=y":            "",
	} {
		must.Contain(t, strings.ReplaceAll(fleettest.Send(t, o.r.Operator, http.StatusServiceUnavailable, request, body), "&#39;", "'"), refusedAtOnce)
	}
	_, err := iam.NewFromConfig(o.r.AWS(o.Admin())).CreateUser(t.Context(), &iam.CreateUserInput{UserName: aws.String("late")})
	must.Contain(t, fmt.Sprint(err), "ServiceUnavailable", refusedAtOnce)
}

func (o *outage) reports(t *testing.T) {
	fleettest.Send(t, o.r.Operator, http.StatusOK, "GET /readyz", "", "ready")
	for _, c := range []client.Client{o.r.Operator, {Endpoint: o.r.URL(), Token: o.readonly}} {
		fleettest.Send(t, c, http.StatusOK, "GET /metrics", "", "lockstep_fanout_on_vouches 1", `state="vouching"`)
	}
	stdout, stderr := o.Shell().Run(t, []string{"status"}, "", 1, "replica-0 has lost Postgres and serves on its witnesses' vouches")
	must.Contain(t, stdout, "on vouches", "GRACE LEFT", o.r.URL()+"  vouching")
	must.Contain(t, stderr, "the other replicas cannot be listed")
	o.Shell().Expect(t, "cache confirm", "", 1, refusedAtOnce)
	o.Shell().Expect(t, "probe", "", 1, "the replicas cannot be listed")
}

func (o *outage) followsRotation(t *testing.T) {
	next := jwttest.NewKey(t, "next", "ES256")
	o.provider.Publish(next)
	for _, r := range o.Replicas {
		must.Eventually(t, "the new key is accepted", func() bool {
			c := client.Client{Endpoint: r.URL(), Token: o.provider.Token(next, nil)}
			status, _, _ := c.Send(t.Context(), http.MethodGet, "/v1/forward-auth/envoy/crm/", nil)
			return status == http.StatusOK
		})
	}
}

// The list of tagged resources answers for the others, so it must be as fresh as their own entries would be.
func TestAResourcesFirstTagIsInForceAtOnce(t *testing.T) {
	t.Parallel()
	f := fleettest.Start(t, fleettest.Options{Replicas: 1, TOML: longTTLs})
	alice, r := addUser(t, f, "alice", ifOpen), f.Replicas[0]
	untagged := func() {
		must.Eventually(t, "the list answers", func() bool {
			before := cacheMetrics(t, r).Authz["resource_tags"]
			f.Expect(t, http.StatusForbidden, alice.creds, action, order)
			after := cacheMetrics(t, r).Authz["resource_tags"]
			return after.Hits+after.Misses == before.Hits+before.Misses
		})
	}
	const tag = `INSERT INTO lockstep_iam.resource_tags VALUES ('123456789012', '` + order + `', 'open', '');`
	for _, change := range []func(){
		func() { f.SQL(t, tag) },
		func() {
			f.Unseen(t, tag)
			f.SQL(t, `SELECT lockstep.invalidate('account:123456789012')`)
		},
	} {
		f.SQL(t, `DELETE FROM lockstep_iam.resource_tags`)
		f.Confirm(t)
		untagged()
		change()
		f.Confirm(t)
		f.Expect(t, http.StatusOK, alice.creds, action, order)
	}

	// Past its bound the list says nothing, rather than half.
	f.SQL(t, `INSERT INTO lockstep_iam.resource_tags SELECT '123456789012', 'arn:aws:a:::' || n, 'k', '' FROM generate_series(1, 10001) n`)
	f.Confirm(t)
	r.AwaitWarm(t)
	f.Expect(t, http.StatusOK, alice.creds, action, order)
}

// Many ARNs name no account, so each account has tags of its own for them.
func TestOneAccountsResourceTagsCostAnotherNoLoad(t *testing.T) {
	t.Parallel()
	f := fleettest.Start(t, fleettest.Options{Replicas: 1, TOML: longTTLs})
	alice, r := addUser(t, f, "alice", ifOpen), f.Replicas[0]
	other, _ := f.NewAccount(t)
	r.AwaitWarm(t)
	for _, account := range []string{f.AccountID, other} {
		f.SQL(t, `INSERT INTO lockstep_iam.resource_tags VALUES ($1, $2, 'open', '')`, account, order)
		f.Confirm(t)
		f.Expect(t, http.StatusOK, alice.creds, action, order)
	}
	misses := cacheMetrics(t, r).Authz["resource_tags"].Misses
	f.SQL(t, `DELETE FROM lockstep_iam.resource_tags WHERE account_id = $1`, other)
	f.Confirm(t)
	f.Expect(t, http.StatusOK, alice.creds, action, order)
	must.Equal(t, "misses", cacheMetrics(t, r).Authz["resource_tags"].Misses, misses)
}
