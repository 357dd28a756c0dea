package incident

import (
	"cmp"
	"encoding/base64"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/lockstep-cache/lockstep/internal/cli/client"
	"github.com/lockstep-cache/lockstep/internal/testkit/fleettest"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
	"github.com/lockstep-cache/lockstep/internal/testkit/webtest"
)

const cluster = "GET /management/cluster"

// from sends a request to the first replica, as a proxy would for that address.
func (f fleet) from(address, name, password, request, body string) webtest.Reply {
	f.t.Helper()
	return f.via(0, address, name, password, request, body)
}

func (f fleet) via(replica int, address, name, password, request, body string) webtest.Reply {
	f.t.Helper()
	method, path, _ := strings.Cut(request, " ")
	r := webtest.Request(f.t, method, f.Replicas[replica].URL()+path, body)
	if r.Header.Set("X-Forwarded-For", address); name != "" {
		r.SetBasicAuth(name, password)
	}
	return webtest.Send(f.t, r)
}

func TestOperators(t *testing.T) {
	share(t, map[string]func(*testing.T, fleet){"create and delete": createAndDelete, "guessing": guessing, "guessing by description": guessingByDescription})
}

func createAndDelete(t *testing.T, f fleet) {
	const password = "alice's long password"
	shell := f.Shell()
	shell.Expect(t, "operator delete admin", "", 1, "the last operator")
	shell.Expect(t, "operator create alice", "short", 1, "at least 12")
	for _, name := range []string{"..", "a:b", strings.Repeat("x", 65)} {
		shell.Expect(t, "operator create "+name, password, 1, "name must be")
	}
	shell.Expect(t, "operator create alice", password+"\n", 0, "Created")
	shell.Expect(t, "operator create alice", password, 1, "already exists")
	must.Contain(t, fleettest.Send(t, f.Replicas[0].Operator, http.StatusOK, "GET /management/operators", ""), `"admin"`, `"alice"`)

	alice := fleettest.Shell{"LOCKSTEP_ENDPOINT": f.Replicas[1].URL(), "LOCKSTEP_ADMIN_USER": "alice", "LOCKSTEP_ADMIN_PASSWORD": password}
	token := must.Decode[struct{ Token string }](t, alice.Expect(t, "service-account create --json --scope admin hers", "", 0, "")).Token
	must.Equal(t, "her entries", len(f.audit("--actor alice").Data), 1)
	robot := fleettest.Shell{"LOCKSTEP_ENDPOINT": f.Replicas[1].URL(), "LOCKSTEP_TOKEN": token}
	robot.Expect(t, "operator list", "", 0, "alice")
	robot.Expect(t, "operator create mine", password, 1, "needs an operator's password")
	robot.Expect(t, "operator delete alice", "", 1, "needs an operator's password")

	shell.Expect(t, "operator delete alice", "", 0, "--actor alice")
	alice.Expect(t, "operator list", "", 1, "name or password is wrong")
	shell.Expect(t, "operator delete alice", "", 1, "NoSuchEntity")
}

func guessing(t *testing.T, f fleet) {
	statuses := map[int]int{}
	for i := range 200 {
		statuses[f.via(i%2, "192.0.2.1", f.AdminUser, fmt.Sprint("guess number ", i), cluster, "").Status]++
	}
	must.Equal(t, "answers", fmt.Sprint(statuses), "map[401:5 429:195]")
	refused := f.from("192.0.2.1", f.AdminUser, f.AdminPassword, cluster, "")
	if wait, _ := strconv.Atoi(refused.Header.Get("Retry-After")); refused.Status != http.StatusTooManyRequests || wait < 1 || wait > 60 {
		t.Errorf("the right password from there: %d, Retry-After %d", refused.Status, wait)
	}
	must.Equal(t, "the console", f.from("192.0.2.1", f.AdminUser, f.AdminPassword, "GET /console/audit", "").Status, http.StatusTooManyRequests)
	must.Equal(t, "another address", f.from("192.0.2.2", f.AdminUser, f.AdminPassword, cluster, "").Status, http.StatusOK)

	// A replica that has seen none of the guesses knows of them, even if it remembers the password.
	for range 5 {
		f.via(1, "192.0.2.3", f.AdminUser, "guess number 0", cluster, "")
	}
	must.Equal(t, "the other replica", f.via(0, "192.0.2.3", f.AdminUser, f.AdminPassword, cluster, "").Status, http.StatusTooManyRequests)

	f.from("192.0.2.4", f.AdminPassword, f.AdminUser, cluster, "") // the fields mixed up
	must.Contain(t, f.Logs(), "wrong password", "throttled after", "192.0.2.1", "192.0.2.4")
	must.Equal(t, "a password is in the log", strings.Contains(f.Logs(), "guess number") || strings.Contains(f.Logs(), f.AdminPassword), false)
}

// /v1/authorize is open to anyone, so it tells a right password from a wrong one to nobody.
func guessingByDescription(t *testing.T, f fleet) {
	ask := func(password string) webtest.Reply {
		return f.from("192.0.2.5", "", "", "POST /v1/authorize", fmt.Sprintf(
			`{"method": "GET", "url": "http://x/", "action": "a:b", "resource": "*", "source_ip": "198.51.100.1", "headers": {"Authorization": "Basic %s"}}`,
			base64.StdEncoding.EncodeToString([]byte(f.AdminUser+":"+password))))
	}
	right, wrong := ask(f.AdminPassword), ask("a guess")
	must.Equal(t, "the right password", right.Status, http.StatusUnauthorized)
	must.Equal(t, "the reply to a guess", wrong.Text, right.Text)
}

func TestTwoOperatorsCannotDeleteBoth(t *testing.T) {
	t.Parallel()
	f := fleet{fleettest.Start(t, fleettest.Options{Replicas: 1}), t}
	for _, targets := range [][2]string{{"a", "b"}, {"b", "a"}} { // themselves, and each other
		hash := pgtest.Value[string](t, f.Pool, `WITH old AS (DELETE FROM lockstep_iam.operators RETURNING hashed_password) SELECT min(hashed_password) FROM old`)
		f.SQL(t, `INSERT INTO lockstep_iam.operators VALUES ('a', $1), ('b', $1)`, hash)
		f.Confirm(t)
		release := f.HoldCommits(t, "")
		var calls sync.WaitGroup
		var errs [2]error
		for i, name := range []string{"a", "b"} {
			c := client.Client{Endpoint: f.Replicas[0].URL(), User: name, Password: f.AdminPassword}
			calls.Go(func() {
				_, _, errs[i] = c.Send(t.Context(), http.MethodDelete, "/management/operators/"+targets[i], nil)
			})
		}
		f.AwaitBlocked(t, 2)
		release()
		calls.Wait()
		must.OK(t, cmp.Or(errs[:]...))
		must.Equal(t, "operators left", pgtest.Value[int](t, f.Pool, `SELECT count(*) FROM lockstep_iam.operators`), 1)
	}
}

func TestGuessingIsLimitedInAnOutage(t *testing.T) {
	t.Parallel()
	f := fleet{fleettest.Start(t, fleettest.Options{Witnesses: 3, TOML: `
		trusted_proxies = ["127.0.0.1"]
		auth.cache.fanout.lease_seconds = 2`}), t}
	f.Outage(t)
	for i := range 6 {
		want := http.StatusUnauthorized
		if i == 5 {
			want = http.StatusTooManyRequests
		}
		must.Equal(t, "a guess", f.from("192.0.2.1", f.AdminUser, "a guess", cluster, "").Status, want)
	}
	must.Equal(t, "the operator", f.from("192.0.2.2", f.AdminUser, f.AdminPassword, cluster, "").Status, http.StatusOK)
}
