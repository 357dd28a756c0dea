package writes

import (
	"cmp"
	"fmt"
	"net/http"
	"testing"

	"github.com/aws/aws-sdk-go-v2/aws"

	"github.com/lockstep-cache/lockstep/internal/operation/admin"
	"github.com/lockstep-cache/lockstep/internal/operation/tokens"
	"github.com/lockstep-cache/lockstep/internal/testkit/faultlink"
	"github.com/lockstep-cache/lockstep/internal/testkit/fleettest"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
	"github.com/lockstep-cache/lockstep/internal/testkit/population"
	"github.com/lockstep-cache/lockstep/internal/testkit/program"
)

// longLease outlasts any test, so a call that waited for a silent replica would never return.
const longLease = "[auth.cache.fanout]\nlease_seconds = 3600\n"

// To Postgres, a replica whose link is cut has been killed.
func TestIssuingWaitsForNoReplicaAndNoAccount(t *testing.T) {
	program.Long(t)
	t.Parallel()
	f := fleettest.Start(t, fleettest.Options{Replicas: 2, TOML: longLease})
	a, living := newAccount(t, f), f.Replicas[:2]
	sensor, executor := a.serviceAccount("sensor"), a.serviceAccount("executor")
	users := []string{"first", "second"}
	for _, name := range users {
		a.do("CreateUser", `{"UserName": %q}`, name)
	}
	lock := pgtest.Begin(t, f.Pool, `SELECT FROM lockstep_iam.accounts FOR NO KEY UPDATE`)

	for i, r := range living {
		f.Add(t).Link.Cut()
		sh := f.Shell()
		sh["LOCKSTEP_ENDPOINT"] = r.URL()
		for _, issue := range []func() (credential, error){
			func() (credential, error) { return a.assumeRole(r, a.admin) },
			func() (credential, error) { return a.assumeRoleAs(r.Operator) },
			func() (credential, error) { return a.sessionToken(r, a.admin) },
			func() (credential, error) { return a.issueToken(bearer(r, sensor.Token), "/auth/refresh") },
			func() (credential, error) { return a.issueToken(bearer(r, executor.Token), "/executions/e/tokens") },
			func() (credential, error) {
				return a.issueToken(r.Operator, "/service-accounts/"+sensor.Name+"/tokens")
			},
			func() (credential, error) {
				out := sh.Expect(t, "service-account create --json --scope readonly "+newName(), "", 0, "")
				return credential{token: must.Decode[tokens.Issued](t, out).Token}, nil
			},
			func() (credential, error) {
				out := sh.Expect(t, "iam create-access-key --json --account-id "+a.id+" --user-name "+users[i], "", 0, "")
				return credential{Credentials: must.Decode[struct{ AccessKey aws.Credentials }](t, out).AccessKey}, nil
			},
		} {
			issued, err := issue()
			must.OK(t, err)
			a.accepts(true, issued, living...)
		}
	}
	must.OK(t, lock.Rollback(t.Context()))

	// What a replica may have cached still waits, and so does a token under a key that is as new as that.
	f.SQL(t, `DELETE FROM lockstep_iam.audit`)
	committed := func(action string, call func() error) <-chan error {
		done := begin(call)
		must.Eventually(t, action+" has committed", func() bool {
			if len(done) > 0 {
				t.Fatalf("%s did not wait, and returned %v", action, <-done)
			}
			return pgtest.Value[bool](t, f.Pool, `SELECT EXISTS (SELECT FROM lockstep_iam.audit WHERE action = $1)`, action)
		})
		return done
	}
	imported := committed("ImportAccessKey", func() error {
		return a.call(living[0], http.MethodPost, "/management/accounts/"+a.id+"/access-keys",
			`{"user_name": "first", "access_key_id": "AKIAIMPORTED", "secret_access_key": "made-somewhere-else"}`)
	})
	rotated := committed("RotateSigningKey", func() error { return a.call(living[0], http.MethodPost, "/management/signing-keys/rotate", "{}") })
	signed := committed("RefreshToken", func() (err error) {
		_, err = a.issueToken(bearer(living[1], sensor.Token), "/auth/refresh")
		return err
	})
	for _, r := range living { // Each replica has since been through a call from end to end.
		_, err := a.assumeRole(r, a.admin)
		must.OK(t, err)
	}
	must.Equal(t, "calls that did not wait", len(imported)+len(rotated)+len(signed), 0)
	for _, r := range f.Replicas {
		r.Link.Heal()
	}
	must.OK(t, cmp.Or(<-imported, <-rotated, <-signed))
}

func TestAReplicaThatFallsSilentWhileIssuingHoldsNoLock(t *testing.T) {
	t.Parallel()
	f := fleettest.Start(t, fleettest.Options{Replicas: 1})
	a, r := newAccount(t, f), f.Replicas[0]
	release := f.HoldCommits(t, "")
	issued := begin(func() (err error) { _, err = a.assumeRole(r, a.admin); return err })
	f.AwaitBlocked(t, 1)
	r.Link.OneWay(faultlink.ToClient)
	release()
	pgtest.Until(t, f.Pool, `EXISTS (SELECT FROM lockstep_iam.sessions)`)
	r.Link.Heal()
	must.OK(t, <-issued)
}

func TestASecretIsReturnedThoughTheReplyToItsCommitIsLost(t *testing.T) {
	t.Parallel()
	f := fleettest.Start(t, fleettest.Options{Replicas: 1})
	a, r := newAccount(t, f), f.Replicas[0]
	release := f.HoldCommits(t, "")
	var issued credential
	done := begin(func() (err error) { issued, err = a.assumeRole(r, a.admin); return err })
	f.AwaitBlocked(t, 1)
	r.Link.Cut()
	release()
	pgtest.Until(t, f.Pool, `EXISTS (SELECT FROM lockstep_iam.sessions)`)
	r.Link.Heal()
	must.OK(t, <-done)
	f.Confirm(t)
	a.accepts(true, issued, r)
}

func TestASecretIsShownThoughItsChangeIsUnconfirmed(t *testing.T) {
	program.Long(t)
	t.Parallel()
	f := fleettest.Start(t, fleettest.Options{Witnesses: 3, TOML: "[auth.cache.fanout]\nlease_seconds = 1.5\ngrace_seconds = 600"})
	for _, r := range f.Replicas[1:] { // They are a majority, and vouch for each other.
		r.Link.Cut()
	}
	out := f.Shell().Expect(t, "account create --json", "", 1, "committed but unconfirmed")
	key := fleettest.Credentials(must.Decode[admin.AdminKey](t, out))
	account{Fleet: f, t: t}.accepts(true, credential{Credentials: key}, f.Replicas[0])
}

func TestEachPrincipalHasARate(t *testing.T) {
	t.Parallel()
	const burst = 5
	f := fleettest.Start(t, fleettest.Options{Replicas: 1, TOML: fmt.Sprintf("[auth.issuing]\nper_second = 0.001\nburst = %d", burst)})
	a, r := newAccount(t, f), f.Replicas[0]
	user, key := a.user()
	a.do("PutUserPolicy", `{"UserName": %q, "PolicyName": "p", "PolicyDocument": %q}`, user, `{"Statement": {"Effect": "Deny", "Action": "*", "Resource": "*"}}`)
	replay := signedOnce(t, r, key, "Action=GetSessionToken")
	for i := range 3 * burst {
		if status, reply := replay(); i < burst {
			must.Equal(t, "within the burst", status, http.StatusOK)
		} else {
			must.Equal(t, "past the burst", status, http.StatusBadRequest)
			must.Contain(t, reply, "<Code>Throttling</Code>", "user/"+user, "auth.issuing")
		}
	}
	must.Equal(t, "sessions", pgtest.Value[int](t, f.Pool, `SELECT count(*) FROM lockstep_iam.sessions`), burst)
	must.Equal(t, "audit rows", pgtest.Value[int](t, f.Pool, `SELECT count(*) FROM lockstep_iam.audit WHERE action = 'GetSessionToken'`), burst)
	_, err := a.sessionToken(r, a.key(user))
	must.Contain(t, fmt.Sprint(err), "Throttling")

	// Another principal has its own rate, which its sessions share and which its revocations do not use.
	own, err := a.sessionToken(r, a.admin)
	must.OK(t, err)
	for range burst - 1 {
		_, err := a.assumeRole(r, own.Credentials)
		must.OK(t, err)
	}
	_, err = a.assumeRole(r, a.admin)
	must.Contain(t, fmt.Sprint(err), "Throttling")
	must.OK(t, a.deleteKey(r, user, key))

	sensor := bearer(r, a.serviceAccount("sensor").Token)
	for range burst {
		fleettest.Send(t, sensor, http.StatusOK, "POST /auth/refresh", "")
	}
	fleettest.Send(t, sensor, http.StatusTooManyRequests, "POST /auth/refresh", "", "Throttling")
}

func TestSessionsLeaveRoomForKeys(t *testing.T) {
	program.Long(t)
	t.Parallel()
	// The sessions would fill the memory by themselves, and the users take half of it.
	const sessions, users = 900, 250
	f := fleettest.Start(t, fleettest.Options{Replicas: 1, TOML: "[auth.cache]\nmax_memory_mb = 1"})
	a, r := newAccount(t, f), f.Replicas[0]
	var last credential
	for range sessions {
		var err error
		last, err = a.sessionToken(r, a.admin)
		must.OK(t, err)
	}
	population.Fill(t, f.Pool, f.MasterKey, users)
	f.Add(t)
	for _, r := range f.Replicas {
		must.Eventually(t, r.ID()+" holds every user and key", func() bool {
			stats := r.Runner().Auth.Caches.Stats()
			return stats["credential"].EntryCount == users+2 && stats["user_policies"].EntryCount == users+2
		})
	}
	a.accepts(true, last, f.Replicas...)
}
