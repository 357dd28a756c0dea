package frontend

import (
	"context"
	"fmt"
	"net/http"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/lockstep-cache/lockstep/internal/cli/client"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
	"github.com/lockstep-cache/lockstep/internal/operation/tokens"
	"github.com/lockstep-cache/lockstep/internal/testkit/fleettest"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/program"
	"github.com/lockstep-cache/lockstep/internal/transport/api"
)

func ifTeam(team string) string {
	return fmt.Sprintf(`{"Version": "2012-10-17", "Statement": {"Effect": "Allow", "Action": "*", "Resource": "*", "Condition": {"StringEquals": {"aws:ResourceTag/team": %q}}}}`, team)
}

// One statement swaps a policy and a resource's tag between two states that give the same answer.
func TestAnAnswerMatchesOneStateOfTheDatabase(t *testing.T) {
	program.Long(t)
	t.Parallel()
	f := fleettest.Start(t, fleettest.Options{Replicas: 1})
	r := f.Replicas[0]
	alice := addUser(t, f, "alice", ifTeam("red"))
	signed, err := client.Signed(t.Context(), alice.creds, action, order)
	must.OK(t, err)
	fleettest.Send(t, r.Operator, http.StatusOK, "PUT /management/token-scopes/team",
		`{"policy": `+ifTeam("red")+`, "default_ttl_days": 1, "max_ttl_days": 1}`)
	token := must.Decode[tokens.Issued](t, fleettest.Send(t, r.Operator, http.StatusCreated, "POST /service-accounts", `{"name": "job", "scope": "team"}`)).Token
	f.SQL(t, `INSERT INTO lockstep_iam.resource_tags VALUES ($1, $2, 'team', 'blue')`, f.AccountID, order)

	teams := [2]string{"blue", "red"}
	for want, offset := range map[int]int{http.StatusOK: 0, http.StatusForbidden: 1} {
		swap := func(n int) error {
			_, err := f.Pool.Exec(context.Background(), `
				WITH p AS (UPDATE lockstep_iam.inline_policies SET document = $2 WHERE identity_id = $1),
				     s AS (UPDATE lockstep_iam.token_scopes SET policy = $2)
				UPDATE lockstep_iam.resource_tags SET value = $3`, alice.id, ifTeam(teams[n%2]), teams[(n+offset)%2])
			return err
		}
		must.OK(t, swap(0))
		f.Confirm(t)
		var stop atomic.Bool
		var writer sync.WaitGroup
		writer.Go(func() {
			for n := 1; !stop.Load(); n++ {
				if err := swap(n); err != nil {
					t.Error(err)
					return
				}
				time.Sleep(2 * time.Millisecond)
			}
		})
		for name, request := range map[string]api.AuthorizeRequest{"a key": signed, "a token": withToken(token)} {
			statuses := map[int]int{}
			for range 100 {
				status, _, _ := r.Operator.Authorize(t.Context(), request)
				statuses[status]++
			}
			if statuses[want] != 100 {
				t.Errorf("%s got %v, although every state gives %d", name, statuses, want)
			}
		}
		stop.Store(true)
		writer.Wait()
	}
}

// The policy changes between two questions of one request. No state allows both.
func TestTheVerdictsOfOneRequestBelongTogether(t *testing.T) {
	t.Parallel()
	f := fleettest.Start(t, fleettest.Options{Replicas: 1})
	alice := addUser(t, f, "alice", allowOrders)
	signed, err := client.Signed(t.Context(), alice.creds, action, order)
	must.OK(t, err)
	request, err := http.NewRequestWithContext(t.Context(), signed.Method, signed.URL, nil)
	must.OK(t, err)
	for name, values := range signed.Headers {
		request.Header[http.CanonicalHeaderKey(name)] = values
	}
	authority := f.Replicas[0].Runner().Auth
	c, err := authority.Authenticate(t.Context(), auth.Request{HTTP: request})
	must.OK(t, err)

	allowOnly := func(action string) {
		f.SQL(t, `UPDATE lockstep_iam.inline_policies SET document = $2 WHERE identity_id = $1`, alice.id,
			`{"Statement": {"Effect": "Allow", "Action": "`+action+`", "Resource": "*"}}`)
		f.Confirm(t)
	}
	allowed := 0
	must.OK(t, authority.Together(t.Context(), c, func(c *auth.Caller) error {
		allowed = 0
		for _, action := range []string{"orders:Get", "orders:Put"} {
			allowOnly(action)
			v, err := authority.Authorize(t.Context(), c, auth.Query{AccountID: f.AccountID, Action: action, Resource: order})
			if err != nil {
				return err
			}
			if v.Allowed() {
				allowed++
			}
		}
		return nil
	}))
	must.Equal(t, "questions allowed", allowed, 1)
}

func TestTablesWhoseWatchesAreLostAreReadThrough(t *testing.T) {
	t.Parallel()
	f := fleettest.Start(t, fleettest.Options{Replicas: 1, TOML: longTTLs})
	alice := addUser(t, f, "alice", ifOpen)
	f.Expect(t, http.StatusForbidden, alice.creds, action, order)
	f.SQL(t, `ALTER TABLE lockstep_iam.resource_tags DISABLE TRIGGER USER; ALTER TABLE lockstep_iam.access_keys DISABLE TRIGGER USER`)
	f.Confirm(t)
	f.Replicas[0].AwaitWarm(t)
	f.Expect(t, http.StatusForbidden, alice.creds, action, order)

	f.SQL(t, `INSERT INTO lockstep_iam.resource_tags VALUES ($1, $2, 'open', 'yes')`, f.AccountID, order)
	f.Expect(t, http.StatusOK, alice.creds, action, order)
	f.SQL(t, `UPDATE lockstep_iam.access_keys SET active = false`)
	f.Expect(t, http.StatusUnauthorized, alice.creds, action, order)
}
