package writes

import (
	"io"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"

	"github.com/lockstep-cache/lockstep/internal/testkit/fleettest"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
	"github.com/lockstep-cache/lockstep/internal/testkit/program"
	"github.com/lockstep-cache/lockstep/internal/testkit/webtest"
)

// signedOnce returns a function that sends the very same STS request each time.
func signedOnce(t testing.TB, r *fleettest.Replica, as aws.Credentials, form string) func() (status int, reply string) {
	signed, err := http.NewRequestWithContext(t.Context(), http.MethodPost, r.URL()+"/", strings.NewReader(form))
	must.OK(t, err)
	must.OK(t, v4.NewSigner().SignHTTP(t.Context(), as, signed, webtest.Hash(form), "sts", "us-east-1", time.Now()))
	web := &http.Client{Transport: &http.Transport{}}
	t.Cleanup(web.CloseIdleConnections)
	return func() (int, string) {
		again := signed.Clone(t.Context())
		again.Body = io.NopCloser(strings.NewReader(form))
		response, err := web.Do(again)
		if err != nil {
			return 0, err.Error()
		}
		defer response.Body.Close()
		reply, _ := io.ReadAll(response.Body) // What came is shown.
		return response.StatusCode, string(reply)
	}
}

func (a account) assumeRoleForm() string {
	return "Action=AssumeRole&RoleSessionName=load&RoleArn=" + a.roleARN("r")
}

// No rate of writes could do worse than writes that never finish. The test holds 200
// AssumeRole calls of one account, and changes of several, just before their commits.
func TestRevocationsAndMissesPassAnyLoad(t *testing.T) {
	program.Long(t)
	t.Parallel()
	f := fleettest.Start(t, fleettest.Options{Replicas: 1})
	a, r := newAccount(t, f), f.Replicas[0]
	accounts := []account{a, newAccount(t, f), newAccount(t, f)}
	user, deleted := a.user()
	revoked, token := a.key(user), a.serviceAccount("sensor")
	release := f.HoldCommits(t, "AssumeRole|CreateUser")

	var load sync.WaitGroup
	for i := range 200 {
		assume := signedOnce(t, r, a.admin, a.assumeRoleForm())
		load.Go(func() {
			if status, reply := assume(); status != http.StatusOK {
				t.Errorf("AssumeRole: %d %s", status, reply)
			}
		})
		if b := accounts[i%len(accounts)]; i < 30 {
			load.Go(func() {
				if err := b.call(r, http.MethodPost, b.path("CreateUser"), `{"UserName": %q}`, newName()); err != nil {
					t.Error(err)
				}
			})
		}
	}
	// Four of one account issue at once, and two accounts change.
	const connections = 4 + 2
	f.AwaitBlocked(t, connections)

	must.OK(t, a.deleteKey(r, user, deleted))
	must.OK(t, a.call(r, http.MethodPost, "/management/access-keys/"+revoked.AccessKeyID+"/revoke", "{}"))
	must.OK(t, a.call(r, http.MethodDelete, "/service-accounts/"+token.IdentityID, "{}"))
	miss := aws.Credentials{AccessKeyID: "AKIANEVERSEEN", SecretAccessKey: "x"}
	for _, c := range []credential{{Credentials: deleted}, {Credentials: revoked}, {token: token.Token}, {Credentials: miss}} {
		a.accepts(false, c, r)
	}
	must.Equal(t, "connections that the load holds", f.Blocked(t), connections)

	release()
	load.Wait()
	must.Equal(t, "sessions", pgtest.Value[int](t, f.Pool, `SELECT count(*) FROM lockstep_iam.sessions`), 200)
}

// roundTrips returns how many a replica makes in a row during a call.
func roundTrips(t testing.TB, r *fleettest.Replica, call func() error) int {
	t.Helper()
	before := r.Link.RoundTrips()
	must.OK(t, call())
	return r.Link.RoundTrips() - before
}

// Whatever else the replica does meanwhile can only add to a count, so the least one holds.
func TestRoundTripsInARow(t *testing.T) {
	program.Long(t)
	t.Parallel()
	f := fleettest.Start(t, fleettest.Options{TOML: longLease})
	a, r := newAccount(t, f), f.Replicas[0]
	user, _ := a.user()
	for _, each := range f.Replicas {
		each.Link.Slow(10 * time.Millisecond)
	}
	must.Eventually(t, "AssumeRole takes at most 4", func() bool {
		return roundTrips(t, r, func() (err error) { _, err = a.assumeRole(r, a.admin); return err }) <= 4
	})
	must.Eventually(t, "a confirmed DeleteAccessKey takes at most 8", func() bool {
		key := a.key(user)
		f.Confirm(t)
		return roundTrips(t, r, func() error { return a.deleteKey(r, user, key) }) <= 8
	})
}
