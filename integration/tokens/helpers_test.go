package tokens_test

import (
	"encoding/json"
	"maps"
	"net/http"
	"slices"
	"testing"

	"github.com/lockstep-cache/lockstep/internal/base/jwt"
	"github.com/lockstep-cache/lockstep/internal/cli/client"
	"github.com/lockstep-cache/lockstep/internal/operation/tokens"
	"github.com/lockstep-cache/lockstep/internal/testkit/fleettest"
	"github.com/lockstep-cache/lockstep/internal/testkit/jwttest"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
	"github.com/lockstep-cache/lockstep/internal/transport/api"
)

func TestMain(m *testing.M) { pgtest.Main(m) }

const (
	anyRule = "arn:aws:rules:::rule/r"
)

// A fleet is driven through its first replica, and checked on all of them.
type fleet struct {
	*fleettest.Fleet
	t        *testing.T
	operator client.Client
}

func start(t *testing.T, replicas int, toml string, shortLease ...int) fleet {
	t.Helper()
	f := fleettest.Start(t, fleettest.Options{Replicas: replicas, TOML: toml, ShortLease: shortLease})
	return fleet{Fleet: f, t: t, operator: f.Replicas[0].Operator}
}

func (f fleet) bearer(token string) client.Client {
	return client.Client{Endpoint: f.operator.Endpoint, Token: token}
}

// send returns the reply's body, and fails the test unless it has the status.
func (f fleet) send(c client.Client, status int, method, path, body string) string {
	f.t.Helper()
	return fleettest.Send(f.t, c, status, method+" "+path, body)
}

func (f fleet) create(body string) tokens.Issued {
	f.t.Helper()
	return must.Decode[tokens.Issued](f.t, f.send(f.operator, http.StatusCreated, "POST", "/service-accounts", body))
}

func (f fleet) refresh(token string) tokens.Issued {
	f.t.Helper()
	return must.Decode[tokens.Issued](f.t, f.send(f.bearer(token), http.StatusOK, "POST", "/auth/refresh", ""))
}

func question(token, action, resource string) api.AuthorizeRequest {
	return api.AuthorizeRequest{
		Method: "GET", URL: "http://api.example.com/hooks/a", Action: action, Resource: resource,
		Audience: []string{jwttest.Audience},
		Headers:  map[string]api.Strings{"Authorization": {"Bearer " + token}},
	}
}

// ask asks as a service that takes the tokens of every issuer, unless q chooses.
func (f fleet) ask(r *fleettest.Replica, q api.AuthorizeRequest) (int, api.AuthorizeReply) {
	f.t.Helper()
	if q.Issuers == nil {
		q.Issuers = slices.Sorted(maps.Keys(r.Runner().Bearer.Issuers()))
	}
	status, reply, err := r.Operator.Authorize(f.t.Context(), q)
	must.OK(f.t, err)
	return status, reply
}

// answers fails the test unless the very next request on each replica gets the status.
func (f fleet) answers(status int, q api.AuthorizeRequest) {
	f.t.Helper()
	for _, r := range f.Replicas {
		if got, reply := f.ask(r, q); got != status {
			f.t.Fatalf("%s on %s at %s from %q through %s: got %d (%s), want %d", q.Action, q.Resource, q.URL, q.SourceIP, r.ID(), got, reply.Reason, status)
		}
	}
}

// reads is answers for an action that sensors and read-only tokens may do.
func (f fleet) reads(status int, bearers ...string) {
	f.t.Helper()
	for _, token := range bearers {
		f.answers(status, question(token, "rules:Get", anyRule))
	}
}

type tokenClaims struct {
	Sub, Jti, Scope string
	Iat, Exp        int64
	IdentityID      string `json:"identity_id"`
	IdentityType    string `json:"identity_type"`
	Metadata        json.RawMessage
}

func claimsOf(t *testing.T, token string) tokenClaims {
	t.Helper()
	parsed, err := jwt.Parse(token, jwt.MaxBytes)
	must.OK(t, err)
	return must.Decode[tokenClaims](t, string(parsed.Payload))
}
