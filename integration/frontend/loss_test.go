package frontend

import (
	"fmt"
	"net/http"
	"path/filepath"
	"strings"
	"testing"

	"github.com/lockstep-cache/lockstep"
	"github.com/lockstep-cache/lockstep/internal/cli/client"
	"github.com/lockstep-cache/lockstep/internal/operation/tokens"
	"github.com/lockstep-cache/lockstep/internal/testkit/fleettest"
	"github.com/lockstep-cache/lockstep/internal/testkit/jwttest"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
	"github.com/lockstep-cache/lockstep/internal/testkit/program"
)

// A history is a database that can be taken back to the moment of save.
type history struct {
	url  string
	save func() (lose func())
}

func restoredDump(t *testing.T) history {
	server := pgtest.Start(t)
	url := server.Database(t)
	return history{url, func() func() {
		dump := server.Dump(t, url)
		return func() { server.RestoreDump(t, url, dump) }
	}}
}

func laggingStandby(t *testing.T) history {
	primary := pgtest.Start(t)
	url := primary.Database(t)
	standby := primary.Standby(t)
	return history{pgtest.MultiHost(t, url, primary, standby), func() func() {
		standby.CatchUp(t, primary)
		standby.Stop(t)
		return func() {
			primary.Kill(t)
			standby.Start(t)
			standby.Promote(t)
		}
	}}
}

// loseAndRejoin returns once every replica serves from the history that lose leaves.
func loseAndRejoin(t *testing.T, f *fleettest.Fleet, lose func()) {
	t.Helper()
	old := f.Replicas[0].Runner().Node.Status().Epoch
	lose()
	f.Pool.Reset()
	for _, r := range f.Replicas {
		must.Eventually(t, r.ID()+" has joined the new history", func() bool {
			s := r.Runner().Node.Status()
			return s.Epoch != old && s.Leased
		})
	}
}

func count(t *testing.T, f *fleettest.Fleet, from string) (n int) {
	t.Helper()
	must.OK(t, f.Pool.QueryRow(t.Context(), `SELECT count(*) FROM `+from).Scan(&n))
	return n
}

func TestRevocationsComeBackAfterALoss(t *testing.T) {
	program.Long(t)
	t.Parallel()
	for name, start := range map[string]func(*testing.T) history{"an older dump": restoredDump, "a lagging standby": laggingStandby} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			testRevocationsComeBack(t, start(t))
		})
	}
}

func testRevocationsComeBack(t *testing.T, h history) {
	key := jwttest.NewKey(t, "k", "ES256")
	provider := jwttest.Start(t, key)
	f := fleettest.Start(t, fleettest.Options{Replicas: 2, DatabaseURL: h.url, TOML: fmt.Sprintf(
		"[auth.cache.fanout]\nlease_seconds = 5\n[[auth.oidc]]\nissuer = %q\naudience = [%q]\npolicy = '%s'\n", provider.Issuer, jwttest.Audience, allowOrders)})
	operator := f.Replicas[0].Operator
	iam := "POST /management/accounts/" + f.AccountID + "/iam/"

	users := map[string]user{}
	for _, name := range []string{"deleted", "inactive", "cascaded", "paused", "twice", "resumed", "narrowed"} {
		users[name] = addUser(t, f, name, allowOrders)
	}
	setActive := func(name string, active bool) {
		f.SQL(t, `UPDATE lockstep_iam.access_keys SET active = $2 WHERE user_id = $1`, users[name].id, active)
	}
	setActive("resumed", false)
	session := addSession(t, f, nil)
	issued := map[string]tokens.Issued{}
	for name, rest := range map[string]string{
		"token": `"readonly"`, "account": `"readonly"`, "kept": `"readonly"`, "user": `"user", "metadata": {"user_name": "cascaded"}`,
	} {
		issued[name] = must.Decode[tokens.Issued](t, fleettest.Send(t, operator, http.StatusCreated, "POST /service-accounts",
			fmt.Sprintf(`{"name": %q, "scope": %s}`, name, rest)))
	}
	oidcToken := provider.Token(key, nil)
	const password = "a password that is long enough"
	for _, name := range []string{"removed", "changed"} {
		f.SQL(t, `INSERT INTO lockstep_iam.operators SELECT $1, hashed_password FROM lockstep_iam.operators WHERE name = 'admin'`, name)
	}
	f.SQL(t, `INSERT INTO lockstep_iam.console_sessions VALUES ('\x01', 'admin', '', now() + interval '1 hour')`)
	f.Confirm(t)
	bears := func(token string, want int) {
		t.Helper()
		for _, r := range f.Replicas {
			status, reply, err := r.Operator.Authorize(t.Context(), withToken(token))
			must.OK(t, err)
			must.Equal(t, "the status of a token ("+reply.Reason+")", status, want)
		}
	}
	bears(oidcToken, http.StatusOK)
	bears(issued["user"].Token, http.StatusOK)

	lose := h.save()
	// This one begins first and commits last.
	late, err := f.Pool.Begin(t.Context())
	must.OK(t, err)
	_, err = late.Exec(t.Context(), `UPDATE lockstep_iam.access_keys SET active = false WHERE user_id = $1`, users["inactive"].id)
	must.OK(t, err)
	fleettest.Send(t, operator, http.StatusOK, iam+"DeleteAccessKey", `{"UserName": "deleted", "AccessKeyId": "`+users["deleted"].creds.AccessKeyID+`"}`)
	must.OK(t, late.Commit(t.Context()))
	f.SQL(t, `DELETE FROM lockstep_iam.identities WHERE id = $1`, users["cascaded"].id)
	setActive("paused", false)
	setActive("paused", true)
	setActive("twice", false)
	setActive("twice", true)
	setActive("twice", false)
	setActive("resumed", true)
	f.SQL(t, `TRUNCATE lockstep_iam.sessions`)
	f.SQL(t, `DELETE FROM lockstep_iam.console_sessions`)
	f.SQL(t, `UPDATE lockstep_iam.service_tokens SET revoked_at = now()
		WHERE service_account_id = (SELECT id FROM lockstep_iam.service_accounts WHERE name = 'token')`)
	f.SQL(t, `UPDATE lockstep_iam.service_accounts SET revoked_at = now() WHERE name = 'account'`)
	fleettest.Send(t, operator, http.StatusOK, "POST /management/oidc/revocations", fmt.Sprintf(`{"issuer": %q, "subject": "alice"}`, provider.Issuer))
	fleettest.Send(t, operator, http.StatusNoContent, "DELETE /management/operators/removed", "")
	fleettest.Send(t, operator, http.StatusNoContent, "PUT /management/operators/changed/password", `{"password": "`+password+`"}`)
	fleettest.Send(t, operator, http.StatusOK, iam+"DeleteUserPolicy", `{"UserName": "narrowed", "PolicyName": "main"}`)
	recorded := count(t, f, `lockstep_iam.revocations`) - 1 // The first is in both histories.
	loseAndRejoin(t, f, lose)

	for name, want := range map[string]int{"deleted": 401, "inactive": 401, "cascaded": 401, "paused": 200, "twice": 401, "resumed": 401, "narrowed": 200} {
		t.Log("the key of", name)
		f.Expect(t, want, users[name].creds, action, order)
	}
	f.Expect(t, http.StatusUnauthorized, session, action, order)
	for _, token := range []string{issued["token"].Token, issued["account"].Token, issued["user"].Token, oidcToken} {
		bears(token, http.StatusUnauthorized)
	}
	bears(issued["kept"].Token, http.StatusOK)
	for _, name := range []string{"removed", "changed"} {
		fleettest.Send(t, client.Client{Endpoint: operator.Endpoint, User: name, Password: f.AdminPassword}, http.StatusUnauthorized, "GET /management/cluster", "")
	}
	must.Equal(t, "console sessions", count(t, f, `lockstep_iam.console_sessions`), 0)
	must.Equal(t, "audit rows", count(t, f, `lockstep_iam.audit WHERE action = 'ReplayRevocation'`), recorded)

	sh := f.Shell()
	sh.Expect(t, "status", "", 1, "lockstep lost list")
	listed := sh.Expect(t, "lost list", "", 0, "the policies of user narrowed in account "+f.AccountID)
	must.Contain(t, listed, "access key "+users["deleted"].creds.AccessKeyID, "revoked again", "old password of changed")
	fleettest.Send(t, operator, http.StatusOK, "GET /console", "", "has lost")
	fleettest.Send(t, operator, http.StatusOK, "GET /console/lost", "", "the policies of user narrowed", "Accept the loss")
	sh.Expect(t, "lost accept", "", 1, "--yes")
	sh.Expect(t, "lost accept --yes", "", 0, "accepted")
	sh.Expect(t, "status", "", 0, "replica-1")
	must.Equal(t, "acceptances in the audit trail", count(t, f, `lockstep_iam.audit WHERE action = 'AcceptLostChanges'`), 1)
}

// Between the steps of a restore, the replicas have time to notice each.
func TestRevocationsOutlastARestoreInSteps(t *testing.T) {
	program.Long(t)
	t.Parallel()
	const clean, iam = "--clean --if-exists ", "--schema=lockstep_iam "
	for name, steps := range map[string][]string{
		"of the frontend's schema":             {clean + iam},
		"of that schema, and then of its data": {clean + iam + "--schema-only", iam + "--data-only --disable-triggers"},
		"of all schemas, and then of the data": {clean + "--schema-only", "--data-only --disable-triggers"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server := pgtest.Start(t)
			f := fleettest.Start(t, fleettest.Options{Replicas: 2, DatabaseURL: server.Database(t), TOML: "[auth.cache]\nload_timeout_seconds = 1\n"})
			alice, bob := addUser(t, f, "alice", allowOrders), addUser(t, f, "bob", allowOrders)
			dump := server.Dump(t, f.DatabaseURL)
			f.SQL(t, `DELETE FROM lockstep_iam.access_keys WHERE user_id = $1`, alice.id)
			f.Confirm(t)
			refused := func() (by int) {
				for _, r := range f.Replicas {
					status, _ := r.Ask(t, alice.creds, action, order)
					if status == http.StatusOK {
						t.Fatalf("%s accepts the deleted key", r.ID())
					} else if status == http.StatusUnauthorized && r.Runner().Node.Status().SyncError == "" {
						by++
					}
				}
				return by
			}
			for i, step := range steps {
				server.Restore(t, f.DatabaseURL, dump, strings.Fields(step)...)
				if refused(); i < len(steps)-1 {
					for _, r := range f.Replicas {
						must.Eventually(t, r.ID()+" waits for the data", func() bool { return strings.Contains(r.Runner().Node.Status().SyncError, "restored") })
					}
				}
			}
			f.Pool.Reset()
			must.Eventually(t, "the key is deleted again", func() bool {
				return refused() == len(f.Replicas) && count(t, f, `lockstep_iam.audit WHERE action = 'ReplayRevocation'`) == 1
			})
			for _, r := range f.Replicas {
				must.Eventually(t, "other keys work", func() bool { status, _ := r.Ask(t, bob.creds, action, order); return status == http.StatusOK })
			}
			f.Expect(t, http.StatusUnauthorized, alice.creds, action, order)
			listed := f.Shell().Expect(t, "lost list", "", 0, "")
			must.Equal(t, "a restore of that schema alone is listed", strings.Contains(listed, "alone was restored"), strings.Contains(steps[0], iam))
		})
	}
}

func TestRestoringAWatchRestoresTheJournal(t *testing.T) {
	t.Parallel()
	f := fleettest.Start(t, fleettest.Options{Replicas: -1})
	f.SQL(t, `ALTER TABLE lockstep_iam.access_keys DISABLE TRIGGER USER; SELECT lockstep.watch('lockstep_iam.access_keys', 'key:{id}')`)
	must.Equal(t, "disabled triggers", count(t, f, `pg_trigger WHERE tgenabled = 'D'`), 0)
	f.Unseen(t, `DELETE FROM lockstep_iam.access_keys`)
	must.Equal(t, "recorded revocations", count(t, f, `lockstep_iam.revocations`), 1)
}

// The service starts after the revocations, so it has only their rows to go by.
func TestOnlyAnEmbeddingServiceRemembers(t *testing.T) {
	program.Long(t)
	t.Parallel()
	h := restoredDump(t)
	f := fleettest.Start(t, fleettest.Options{Replicas: -1, DatabaseURL: h.url})
	lose := h.save()
	f.SQL(t, `DELETE FROM lockstep_iam.accounts`)
	f.SQL(t, `DELETE FROM lockstep_iam.operators`)
	service, err := lockstep.Join(t.Context(), lockstep.Config{
		File: must.Write(t, filepath.Join(t.TempDir(), "lockstep.toml"), ""), DatabaseURL: h.url, MasterKey: f.MasterKey, AccountID: f.AccountID,
	})
	must.OK(t, err)
	defer service.Close()

	lose()
	f.Pool.Reset()
	must.Eventually(t, "the service has replayed", func() bool { return count(t, f, `lockstep_iam.audit WHERE action = 'ReplayRevocation'`) == 2 })
	r := f.Add(t)
	f.Expect(t, http.StatusUnauthorized, f.Admin(), action, order)
	fleettest.Send(t, r.Operator, http.StatusUnauthorized, "GET /management/cluster", "")

	// The last operator was kept, without a password.
	sh := operatorShell(f)
	sh["LOCKSTEP_ADMIN_PASSWORD"] = must.Decode[map[string]string](t, sh.Expect(t, "reset-password --json", "", 0, ""))["admin_password"]
	must.OK(t, r.Runner().Node.CatchUp(t.Context()))
	sh.Expect(t, "status", "", 1, "has lost 2 changes")
}

func TestAReplicaThatMissedARevocationLearnsItFromAnother(t *testing.T) {
	program.Long(t)
	t.Parallel()
	h := restoredDump(t)
	f := fleettest.Start(t, fleettest.Options{Replicas: 2, ShortLease: []int{1}, DatabaseURL: h.url, TOML: "[auth.cache.fanout]\nlease_seconds = 5\n"})
	alice := addUser(t, f, "alice", allowOrders)
	lose := h.save()
	f.Replicas[1].Link.Cut()
	f.SQL(t, `DELETE FROM lockstep_iam.access_keys WHERE user_id = $1`, alice.id)
	f.Confirm(t)
	loseAndRejoin(t, f, func() {
		lose()
		f.Replicas[1].Link.Heal()
	})
	must.OK(t, f.Replicas[1].Runner().Node.CatchUp(t.Context())) // Its lease is shorter than the other may take to arrive.
	f.Expect(t, http.StatusUnauthorized, alice.creds, action, order)
}

func TestLosingTheConsolesQuestionsRaisesNoAlarm(t *testing.T) {
	program.Long(t)
	t.Parallel()
	h := restoredDump(t)
	f := fleettest.Start(t, fleettest.Options{Replicas: 1, DatabaseURL: h.url})
	lose := h.save()
	fleettest.Send(t, f.Replicas[0].Operator, http.StatusOK, "GET /console", "")
	loseAndRejoin(t, f, lose)
	must.Equal(t, "lost transactions", count(t, f, `lockstep.lost_change`), 1)
	f.Shell().Expect(t, "status", "", 0, "replica-0")
}

func TestOnlyLiveSubjectsAreRecordedAndOldRowsArePruned(t *testing.T) {
	t.Parallel()
	f := fleettest.Start(t, fleettest.Options{Replicas: 1})
	f.SQL(t, `INSERT INTO lockstep_iam.console_sessions VALUES ('\x01', 'admin', '', now() - interval '1 second'), ('\x02', 'admin', '', now() + interval '1 hour')`)
	f.SQL(t, `DELETE FROM lockstep_iam.console_sessions`)
	f.Unseen(t, `DELETE FROM lockstep_iam.access_keys`)
	must.Equal(t, "rows", count(t, f, `lockstep_iam.revocations`), 2)
	f.SQL(t, `UPDATE lockstep_iam.revocations SET keep_until = keep_until - interval '2 days'`)
	_, err := f.Replicas[0].Runner().Catalog.PruneRevocations(t.Context())
	must.OK(t, err)
	must.Equal(t, "rows that outlast two days", count(t, f, `lockstep_iam.revocations WHERE kind = 'access_key'`), 1)
	must.Equal(t, "rows", count(t, f, `lockstep_iam.revocations`), 1)
}

func TestARotationComesBackAfterALoss(t *testing.T) {
	program.Long(t)
	t.Parallel()
	h := restoredDump(t)
	f := fleettest.Start(t, fleettest.Options{Replicas: 1, DatabaseURL: h.url, TOML: "[auth.cache.fanout]\nlease_seconds = 3"})
	operator := f.Replicas[0].Operator
	old := must.Decode[tokens.Issued](t, fleettest.Send(t, operator, http.StatusCreated, "POST /service-accounts", `{"name": "s", "scope": "sensor"}`))
	lose := h.save()
	rotated := must.Decode[tokens.Replacement](t, fleettest.Send(t, operator, http.StatusCreated, "POST /service-accounts/s/rotate", ""))
	loseAndRejoin(t, f, lose)
	left := must.Decode[tokens.AccountDetail](t, fleettest.Send(t, operator, http.StatusOK, "GET /service-accounts/s", "")).Tokens
	must.Equal(t, "the token that is left, and its end", fmt.Sprint(len(left), left[0].ID, left[0].ExpiresAt.UTC()), fmt.Sprint(1, old.TokenID, rotated.OlderEndAt))
	operator.Token = old.Token
	fleettest.Send(t, operator, http.StatusForbidden, "POST /auth/refresh", "", "replaced by a rotation")
}
