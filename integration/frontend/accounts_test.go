package frontend

import (
	"net/http"
	"strings"
	"testing"

	"github.com/aws/aws-sdk-go-v2/aws"

	"github.com/lockstep-cache/lockstep/internal/operation/admin"
	"github.com/lockstep-cache/lockstep/internal/testkit/fleettest"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
)

func credentialsOf(t *testing.T, text string) aws.Credentials {
	return fleettest.Credentials(must.Decode[admin.AdminKey](t, text))
}

func TestAnAccountsLife(t *testing.T) {
	t.Parallel()
	f := fleettest.Start(t, fleettest.Options{TOML: longTTLs})
	sh := operatorShell(f)

	// Another account's admin is recognised, and has no say in the default account.
	acme := credentialsOf(t, sh.Expect(t, "account create acme --account-id 222222222222 --json", "", 0, ""))
	f.Expect(t, http.StatusForbidden, acme, action, order)
	sh.Expect(t, "account create --account-id 222222222222", "", 1, "EntityAlreadyExists")
	sh.Expect(t, "account create --account-id 22", "", 1, "12 digits")
	sh.Expect(t, "account list", "", 0, "222222222222  acme")

	sh.Expect(t, "account delete 222222222222", "", 1, "--yes")
	sh.Expect(t, "account delete 222222222222 --yes", "", 0, "Deleted")
	f.Expect(t, http.StatusUnauthorized, acme, action, order)
	sh.Expect(t, "account delete 222222222222 --yes", "", 1, "NoSuchEntity")
	sh.Expect(t, "account create --account-id 222222222222", "", 0, "secret_access_key")
	f.Expect(t, http.StatusUnauthorized, acme, action, order)
}

func TestALockedOutAccountGetsBackIn(t *testing.T) {
	t.Parallel()
	f := fleettest.Start(t, fleettest.Options{Replicas: 2, TOML: longTTLs})
	for _, lockOut := range []string{
		`INSERT INTO lockstep_iam.inline_policies (identity_id, name, document)
		 SELECT id, 'oops', '{"Statement": {"Effect": "Deny", "Action": "*", "Resource": "*"}}' FROM lockstep_iam.identities`,
		`DELETE FROM lockstep_iam.identities`,
	} {
		f.SQL(t, lockOut)
		key := operatorShell(f).Expect(t, "account admin-key "+f.AccountID+" --json", "", 0, "")
		f.Expect(t, http.StatusOK, credentialsOf(t, key), action, order)
	}
}

func TestImportAKey(t *testing.T) {
	t.Parallel()
	f := fleettest.Start(t, fleettest.Options{Replicas: 2, TOML: longTTLs})
	key := aws.Credentials{AccessKeyID: "AKIAIMPORTED00000001", SecretAccessKey: "an/existing+secret/access/key"}
	f.Expect(t, http.StatusUnauthorized, key, action, order) // now cached as unknown

	sh, line := operatorShell(f), "account import-key "+f.AccountID+" admin "+key.AccessKeyID
	sh.Expect(t, line, key.SecretAccessKey, 1, "--yes")
	sh.Expect(t, line+" --yes", "", 1, "on standard input")
	sh.Expect(t, line+" --yes", "short", 1, "16 to 256 bytes")
	sh.Expect(t, line+" --yes", key.SecretAccessKey+"\r\n", 0, "Imported")
	f.Expect(t, http.StatusOK, key, action, order)
	sh.Expect(t, line+" --yes", "somebody/else/with/the/same/id", 1, "EntityAlreadyExists")

	stored := pgtest.Value[string](t, f.Pool, `
		SELECT (SELECT string_agg(encode(secret, 'escape'), '') FROM lockstep_iam.access_keys)
		    || (SELECT string_agg(a::text, '') FROM lockstep_iam.audit a)
		    || (SELECT string_agg(o::text, '') FROM lockstep_iam.operators o)`)
	for _, secret := range []string{key.SecretAccessKey, f.SecretAccessKey, f.AdminPassword, f.MasterKey} {
		if strings.Contains(stored+f.Logs(), secret) {
			t.Errorf("the secret %.4s… is in the database or the log", secret)
		}
	}
}

func TestAnOldPasswordStopsWorkingEverywhere(t *testing.T) {
	t.Parallel()
	f := fleettest.Start(t, fleettest.Options{Replicas: 2, TOML: longTTLs})
	expectPassword := func(password string, status int) {
		t.Helper()
		for _, r := range f.Replicas {
			c := r.Operator
			c.Password = password
			fleettest.Send(t, c, status, "GET /management/cluster", "")
		}
	}
	const next = "correct horse battery staple"
	expectPassword(f.AdminPassword, http.StatusOK)
	operatorShell(f).Expect(t, "change-password", "short\n", 1, "at least 12 characters")
	operatorShell(f).Expect(t, "change-password", next+"\n", 0, "Changed")
	expectPassword(f.AdminPassword, http.StatusUnauthorized)
	expectPassword(next, http.StatusOK)

	reset := must.Decode[admin.Installation](t, operatorShell(f).Expect(t, "reset-password --json", "", 0, ""))
	f.Confirm(t)
	expectPassword(next, http.StatusUnauthorized)
	expectPassword(reset.AdminPassword, http.StatusOK)
}

func TestStatusStatsAndProbe(t *testing.T) {
	t.Parallel()
	f := fleettest.Start(t, fleettest.Options{TOML: longTTLs})
	sh := operatorShell(f)
	if cluster := must.Decode[admin.Cluster](t, sh.Expect(t, "status --json", "", 0, "")); len(cluster.Replicas) != 3 {
		t.Errorf("the roster has %d replicas", len(cluster.Replicas))
	}
	sh.Expect(t, "status", "", 0, f.Replicas[2].URL())
	sh.Expect(t, "cache stats", "", 0, "user_policies")
	sh.Expect(t, "cache confirm", "", 0, "in force on every replica")
	if out := sh.Expect(t, "probe", "", 0, "confirmed in"); strings.Count(out, "refused in") != 3 {
		t.Errorf("the probe did not check three replicas:\n%s", out)
	}

	f.SQL(t, `SELECT lockstep.unwatch('lockstep_iam.access_keys')`)
	sh.Expect(t, "probe", "", 1, "stale in")
	if accounts := sh.Expect(t, "account list", "", 0, f.AccountID); strings.Contains(accounts, "probe") {
		t.Errorf("the probe left its account behind:\n%s", accounts)
	}
}

// Every request that names no account rests on the default one, and an outage could begin before that was loaded again.
func TestOtherAccountsCostTheDefaultOneNoLoad(t *testing.T) {
	t.Parallel()
	f := fleettest.Start(t, fleettest.Options{Replicas: 1, TOML: longTTLs})
	f.Replicas[0].AwaitWarm(t)
	f.Expect(t, http.StatusOK, f.Admin(), action, order)

	pgtest.Begin(t, f.Pool, `LOCK lockstep_iam.installation`) // so that it cannot be loaded
	for _, change := range []string{`INSERT INTO lockstep_iam.accounts (id, name) VALUES ($1, 'other')`, `DELETE FROM lockstep_iam.accounts WHERE id = $1`} {
		f.SQL(t, change, "222222222222")
		f.Confirm(t)
		f.Expect(t, http.StatusOK, f.Admin(), action, order)
	}
}
