package frontend

import (
	"fmt"
	"net/http"
	"sync"
	"testing"

	"github.com/aws/aws-sdk-go-v2/aws"

	"github.com/lockstep-cache/lockstep/internal/cli/client"
	"github.com/lockstep-cache/lockstep/internal/testkit/fleettest"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
)

func TestAWarmRequestMakesNoQuery(t *testing.T) {
	t.Parallel()
	f := fleettest.Start(t, fleettest.Options{Replicas: 1, TOML: longTTLs + "[auth.cache.fanout]\nlease_seconds = 600"})
	alice, r := addUser(t, f, "alice", allowOrders), f.Replicas[0]
	f.Expect(t, http.StatusOK, alice.creds, action, order)

	r.Link.Cut()
	for i := range 20 {
		f.Expect(t, http.StatusOK, alice.creds, action, fmt.Sprint("arn:aws:orders:::order/never-seen-", i))
	}
	f.Expect(t, http.StatusForbidden, alice.creds, "payments:Refund", order)
}

func TestACutOffReplicaRefusesARevokedKeyAndRecovers(t *testing.T) {
	t.Parallel()
	f := fleettest.Start(t, fleettest.Options{TOML: longTTLs, ShortLease: []int{2}})
	alice, bob, cut := addUser(t, f, "alice", allowOrders), addUser(t, f, "bob", allowOrders), f.Replicas[2]
	f.Expect(t, http.StatusOK, alice.creds, action, order)
	f.Expect(t, http.StatusOK, bob.creds, action, order)
	cacheMetrics(t, cut) // caches the operator

	cut.Link.BlackHole()
	fleettest.Send(t, f.Replicas[0].Operator, http.StatusOK, "POST /management/accounts/"+f.AccountID+"/iam/DeleteAccessKey",
		`{"UserName": "alice", "AccessKeyId": "`+alice.creds.AccessKeyID+`"}`)
	for i, want := range []int{http.StatusUnauthorized, http.StatusUnauthorized, http.StatusServiceUnavailable} {
		if got, reason := f.Replicas[i].Ask(t, alice.creds, action, order); got != want {
			t.Errorf("replica %d: got %d (%s), want %d", i, got, reason, want)
		}
	}
	fleettest.Send(t, cut.Operator, http.StatusServiceUnavailable, "GET /management/auth-cache-metrics", "", "ServiceUnavailable")
	fleettest.Send(t, cut.Operator, http.StatusServiceUnavailable, "GET /readyz", "", "NoLease")
	fleettest.Send(t, cut.Operator, http.StatusOK, "GET /healthz", "", "alive")

	cut.Link.Heal()
	must.Eventually(t, "the replica refuses the key for what it is", func() bool {
		status, _ := cut.Ask(t, alice.creds, action, order)
		if status == http.StatusOK {
			t.Fatal("the revoked key came back")
		}
		return status == http.StatusUnauthorized && cut.Leased()
	})
	f.Expect(t, http.StatusOK, bob.creds, action, order)
}

func TestHandTypedSQLReachesEveryReplica(t *testing.T) {
	t.Parallel()
	f := fleettest.Start(t, fleettest.Options{TOML: longTTLs})
	alice := addUser(t, f, "alice", allowOrders)
	f.Expect(t, http.StatusOK, alice.creds, action, order)

	f.SQL(t, `UPDATE lockstep_iam.access_keys SET active = false WHERE id = $1`, alice.creds.AccessKeyID)
	for _, r := range f.Replicas {
		must.Eventually(t, "the key is refused, with nobody confirming", func() bool {
			status, _ := r.Ask(t, alice.creds, action, order)
			return status == http.StatusUnauthorized
		})
	}
	for _, step := range []struct {
		sql    string
		status int
	}{
		{`UPDATE lockstep_iam.access_keys SET active = true`, http.StatusOK},
		{`UPDATE lockstep_iam.installation SET default_account_id = '999999999999'`, http.StatusForbidden},
		{`UPDATE lockstep_iam.installation SET default_account_id = '123456789012'`, http.StatusOK},
		// A document that cannot be read might hold a Deny.
		{`UPDATE lockstep_iam.inline_policies SET document = 'nonsense'`, http.StatusServiceUnavailable},
		{`TRUNCATE lockstep_iam.inline_policies`, http.StatusForbidden},
		// A secret opens only for the user that it was sealed for.
		{`UPDATE lockstep_iam.access_keys SET user_id = (SELECT id FROM lockstep_iam.identities WHERE name = 'admin')`, http.StatusServiceUnavailable},
		{`DELETE FROM lockstep_iam.accounts`, http.StatusUnauthorized},
	} {
		f.SQL(t, step.sql)
		fleettest.Send(t, f.Replicas[1].Operator, http.StatusOK, "POST /management/cache/confirm", "", `"confirmed":true`)
		f.Expect(t, step.status, alice.creds, action, order)
	}
}

// Alice is never allowed: first the order lacks the tag that her policy asks
// for, and then she lacks the policy.
//
//  1. Her policy is cached, and the order's tags are not.
//  2. A request takes the first from memory, and its load of the second blocks.
//  3. She loses the policy, which is confirmed, and then the order gets the tag.
//  4. The load ends with the tag.
func TestAnAllowNeverPairsOldAndNewInputs(t *testing.T) {
	t.Parallel()
	f := fleettest.Start(t, fleettest.Options{Replicas: 1, TOML: longTTLs + "preload = false"})
	alice, r := addUser(t, f, "alice", ifOpen), f.Replicas[0]

	// On a slow machine the blocked load may time out, which proves nothing.
	for status := 0; status != http.StatusForbidden; {
		f.SQL(t, `DELETE FROM lockstep_iam.resource_tags`)
		f.SQL(t, `INSERT INTO lockstep_iam.inline_policies VALUES ($1, 'main', DEFAULT, $2) ON CONFLICT DO NOTHING`, alice.id, ifOpen)
		f.Confirm(t)
		f.Expect(t, http.StatusForbidden, alice.creds, action, order)
		f.SQL(t, `SELECT lockstep.invalidate('resource:' || $1)`, order)
		f.Confirm(t)

		tx := pgtest.Begin(t, f.Pool, `LOCK lockstep_iam.resource_tags`)
		answer := make(chan int, 1)
		go func() {
			status, _ := r.Ask(t, alice.creds, action, order)
			answer <- status
		}()
		must.Eventually(t, "the load blocks", func() (blocked bool) {
			err := f.Pool.QueryRow(t.Context(), `SELECT EXISTS (SELECT FROM pg_locks
				WHERE NOT granted AND relation = 'lockstep_iam.resource_tags'::regclass)`).Scan(&blocked)
			return err == nil && blocked || len(answer) > 0
		})
		f.SQL(t, `DELETE FROM lockstep_iam.inline_policies WHERE identity_id = $1`, alice.id)
		f.Confirm(t)
		pgtest.Exec(t, tx, `INSERT INTO lockstep_iam.resource_tags VALUES ($1, $2, 'open', '')`, f.AccountID, order)
		must.OK(t, tx.Commit(t.Context()))
		if status = <-answer; status != http.StatusForbidden && status != http.StatusServiceUnavailable {
			t.Fatalf("got %d, which neither the old state nor the new one gives", status)
		}
	}
}

func TestAFloodOfUnknownKeysStaysBounded(t *testing.T) {
	t.Parallel()
	f := fleettest.Start(t, fleettest.Options{Replicas: 1, TOML: longTTLs + "max_entries = 50"})
	r := f.Replicas[0]
	var flood sync.WaitGroup
	for worker := range 32 {
		flood.Go(func() {
			for i := range 20 {
				creds := aws.Credentials{AccessKeyID: fmt.Sprintf("AKIA%08d%08d", worker, i), SecretAccessKey: "x"}
				if status, reason := r.Ask(t, creds, action, order); status != http.StatusUnauthorized && status != http.StatusServiceUnavailable {
					t.Errorf("an unknown key got %d: %s", status, reason)
				}
			}
		})
	}
	flood.Wait()
	if n := cacheMetrics(t, r).Credential.EntryCount; n == 0 || n > 50 {
		t.Errorf("the credential cache has %d entries, want 1 to 50", n)
	}
	if status := r.Runner().Node.Status(); !status.Leased || status.Reconnects.Sync != 0 {
		t.Errorf("the sync loop suffered: %+v", status)
	}
}

func TestADisabledCachePassesThrough(t *testing.T) {
	t.Parallel()
	f := fleettest.Start(t, fleettest.Options{Replicas: 1, TOML: "[auth.cache]\nenabled = false"})
	alice, r := addUser(t, f, "alice", allowOrders), f.Replicas[0]
	f.Expect(t, http.StatusOK, alice.creds, action, order)
	f.Unseen(t, `DELETE FROM lockstep_iam.access_keys`)
	f.Expect(t, http.StatusUnauthorized, alice.creds, action, order)

	if m := cacheMetrics(t, r); !m.Credential.PassThrough || !m.TableKeyInfo.PassThrough || m.Credential.Hits != 0 || m.Credential.EntryCount != 0 {
		t.Errorf("metrics = %+v", m)
	}
	fleettest.Send(t, r.Operator, http.StatusOK, "POST /management/cache/invalidate", `{"scope": "all", "confirm": true}`, `"scope":"all"`)
	fleettest.Send(t, client.Client{Endpoint: r.URL()}, http.StatusUnauthorized, "POST /management/cache/invalidate", `{"scope": "all", "confirm": true}`)
}

// A node that has been closed has no lease but can still read the database,
// as can a replica whose sync loop alone is in trouble.
func TestWithoutALeaseEveryAnswerComesFromTheDatabase(t *testing.T) {
	t.Parallel()
	f := fleettest.Start(t, fleettest.Options{Replicas: 1, TOML: longTTLs})
	alice := addUser(t, f, "alice", allowOrders)
	f.Expect(t, http.StatusOK, alice.creds, action, order)
	must.OK(t, f.Replicas[0].Runner().Node.Close())
	f.Expect(t, http.StatusOK, alice.creds, action, order)
	f.SQL(t, `DELETE FROM lockstep_iam.inline_policies`)
	f.Expect(t, http.StatusForbidden, alice.creds, action, order)
}

func TestASlowLookupGets503AndKeepsItsConnection(t *testing.T) {
	t.Parallel()
	f := fleettest.Start(t, fleettest.Options{Replicas: 1, TOML: "[auth.cache]\nload_timeout_seconds = 1.5\npreload = false"})
	tx := pgtest.Begin(t, f.Pool, `LOCK lockstep_iam.access_keys`)
	var blocked int
	must.Eventually(t, "a lookup has timed out and is still blocked", func() bool {
		f.Expect(t, http.StatusServiceUnavailable, f.Admin(), action, order)
		return tx.QueryRow(t.Context(), `SELECT pid FROM pg_locks WHERE NOT granted AND relation = 'lockstep_iam.access_keys'::regclass
			ORDER BY waitstart DESC LIMIT 1`).Scan(&blocked) == nil
	})
	must.OK(t, tx.Rollback(t.Context()))
	pgtest.Until(t, f.Pool, `state = 'idle' AND state_change < clock_timestamp() - interval '1 s' FROM pg_stat_activity WHERE pid = $1`, blocked)
}
