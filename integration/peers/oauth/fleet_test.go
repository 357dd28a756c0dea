package oauth_test

import (
	"context"
	"flag"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/lockstep-cache/lockstep/credential/history"
	"github.com/lockstep-cache/lockstep/credential/oauth"
	"github.com/lockstep-cache/lockstep/internal/cli"
	"github.com/lockstep-cache/lockstep/internal/cli/client"
	"github.com/lockstep-cache/lockstep/internal/operation/connections"
	"github.com/lockstep-cache/lockstep/internal/operation/ops"
	"github.com/lockstep-cache/lockstep/internal/testkit/fleettest"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/oauthtest"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
	"github.com/lockstep-cache/lockstep/internal/testkit/program"
)

const (
	connection = "/management/connections/shop/main"
	tokenPath  = "/v1/connections/shop/main/token"
)

// TestMain lets the test binary stand in for `lockstep serve`, so that a
// replica can be killed.
func TestMain(m *testing.M) {
	if len(os.Args) > 1 && os.Args[1] == "serve" {
		os.Exit(cli.Run(context.Background(), os.Args[1:], cli.Process{Stdout: os.Stdout, Stderr: os.Stderr, LookupEnv: os.LookupEnv}))
	}
	_ = flag.Set("test.parallel", "3") // the tests mostly wait for tokens to age
	pgtest.Main(m)
}

type fleet struct {
	*fleettest.Fleet
	t   *testing.T
	idp *provider
}

// connect starts replicas and connects them to a provider: the flow begins on
// the first replica and ends on the last.
func connect(t *testing.T, replicas int, lifespan time.Duration) fleet {
	t.Parallel()
	idp := startProvider(t, lifespan)
	f := fleet{fleettest.Start(t, fleettest.Options{Replicas: replicas, TOML: "[connections]\ntimeout_seconds = 5"}), t, idp}
	first, last := f.Replicas[0], f.Replicas[replicas-1]
	// Services hold tokens. Hashing a password on every replica would, under the
	// race detector, starve all the fleets in this process.
	service, err := client.Call[struct{ Token string }](t.Context(), first.Operator, http.MethodPost, "/service-accounts",
		map[string]string{"name": "tester", "scope": "admin"})
	must.OK(f.t, err)
	for _, r := range f.Replicas {
		r.Operator.Token = service.Token
	}
	_, err = client.Call[connections.Connection](t.Context(), first.Operator, http.MethodPut, connection, connections.Spec{
		ClientSecret: clientSecret,
		Definition: oauth.Definition{
			Grant: oauth.AuthorizationCode, AuthorizeURL: idp.url + "/authorize", TokenURL: idp.url + "/token",
			ClientID: clientID, Scopes: []string{"offline", "orders"},
		},
	})
	must.OK(f.t, err)
	consent, err := client.Call[connections.Consent](t.Context(), first.Operator, http.MethodPost, connection+"/connect", ops.None{})
	must.OK(f.t, err)
	idp.register(consent.RedirectURI)
	status, page, err := client.Client{Endpoint: last.URL()}.Send(t.Context(), http.MethodGet, oauthtest.Consent(t, consent.AuthorizeURL).RequestURI(), nil)
	if err != nil || status != http.StatusOK {
		t.Fatalf("the callback gave %d %s, %v", status, page, err)
	}
	return f
}

// load has callers on every replica fetch the token and use it, until stop is
// called. Any failed request fails the test.
func (f fleet) load() (stop func()) {
	var (
		callers  sync.WaitGroup
		stopped  atomic.Bool
		requests atomic.Int64
	)
	for _, r := range slices.Repeat(f.Replicas, 3) {
		callers.Go(func() {
			for more := true; more; requests.Add(1) {
				more = !stopped.Load() // the last request starts after stop is called
				if err := f.use(r); err != nil {
					f.t.Errorf("%s: %v", r.ID(), err)
					return
				}
				time.Sleep(25 * time.Millisecond)
			}
		})
	}
	stop = sync.OnceFunc(func() {
		stopped.Store(true)
		callers.Wait()
		f.t.Logf("%d requests", requests.Load())
	})
	f.t.Cleanup(stop)
	return stop
}

func (f fleet) use(r *fleettest.Replica) error {
	asked := time.Now()
	token, err := client.Get[connections.AccessToken](context.Background(), r.Operator, tokenPath)
	if err != nil {
		return err
	}
	if !token.ExpiresAt.After(asked) {
		return fmt.Errorf("got a token that had expired %v before", asked.Sub(token.ExpiresAt))
	}
	status, reply, err := client.Client{Endpoint: f.idp.url, Token: token.AccessToken}.Send(context.Background(), http.MethodGet, "/orders", nil)
	if err == nil && status != http.StatusOK {
		err = fmt.Errorf("the resource answered %d %s", status, reply)
	}
	return err
}

func (f fleet) awaitRefreshes(n int) {
	f.t.Helper()
	for next := 1; next <= n; next++ {
		must.Eventually(f.t, fmt.Sprint("refresh ", next, " has been sent"), func() bool {
			refreshes, _ := f.idp.seen()
			return len(refreshes) >= next || f.t.Failed()
		})
	}
}

// wantCleanChain checks that each token was refreshed once, and not before it was due.
func (f fleet) wantCleanChain(earliest float64) {
	f.t.Helper()
	refreshes, _ := f.idp.seen()
	spent := map[string]bool{}
	for i, r := range refreshes {
		if r.err != nil || spent[r.token] || r.age.Seconds() < earliest*r.lifetime.Seconds() {
			f.t.Errorf("refresh %d: error %v, reused %v, %v into a lifetime of %v", i+1, r.err, spent[r.token], r.age, r.lifetime)
		}
		spent[r.token] = true
	}
	f.t.Logf("%d refreshes", len(refreshes))
}

func (f fleet) count(t history.Type) (n int) {
	f.t.Helper()
	events, err := client.Get[ops.List[history.Event]](f.t.Context(), f.Replicas[0].Operator, connection+"/events?limit=1000")
	must.OK(f.t, err)
	for _, e := range events.Data {
		if e.Type == t {
			n++
		}
	}
	return n
}

func (f fleet) awaitEvent(t history.Type) {
	f.t.Helper()
	must.Eventually(f.t, "the history has "+string(t), func() bool { return f.count(t) > 0 })
}

func (f fleet) makeDue() { f.SQL(f.t, `UPDATE lockstep_credential.credentials SET refresh_at = now()`) }

// killHolder adds a replica in a process of its own, lets it win the next lock,
// and kills it while its refresh is at the provider. spend says whether the
// provider goes on to act on that request.
func (f fleet) killHolder(spend bool) {
	f.t.Helper()
	cmd := exec.Command(os.Args[0], "serve", "--listen", "127.0.0.1:0")
	cmd.Env = []string{
		"LOCKSTEP_DATABASE_URL=" + f.DatabaseURL, "LOCKSTEP_MASTER_KEY=" + f.MasterKey,
		"LOCKSTEP_CONNECTIONS_TIMEOUT_SECONDS=5", "PGAPPNAME=victim",
	}
	// Only the victim's locks take effect until the gate has seen one.
	f.SQL(f.t, `
		CREATE FUNCTION lose() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RETURN NULL; END $$;
		CREATE TRIGGER lose BEFORE UPDATE ON lockstep_credential.credentials FOR EACH ROW
		WHEN (OLD.lock_id IS NULL AND NEW.lock_id IS NOT NULL AND current_setting('application_name') <> 'victim') EXECUTE FUNCTION lose()`)
	var arrived atomic.Bool
	f.idp.gate.Store(new(func(_ http.ResponseWriter, r *http.Request) bool {
		f.idp.gate.Store(nil)
		arrived.Store(true)
		<-r.Context().Done()
		return !spend
	}))
	defer program.Start(f.t, cmd).Stop(os.Kill, time.Minute)
	f.makeDue()
	must.Eventually(f.t, "the victim's refresh has arrived", arrived.Load)
	f.SQL(f.t, `DROP TRIGGER lose ON lockstep_credential.credentials`)
}
