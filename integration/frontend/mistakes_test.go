package frontend

import (
	"fmt"
	"net/http"
	"net/url"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/lockstep-cache/lockstep/internal/base/seal"
	"github.com/lockstep-cache/lockstep/internal/operation/admin"
	"github.com/lockstep-cache/lockstep/internal/server"
	"github.com/lockstep-cache/lockstep/internal/server/config"
	"github.com/lockstep-cache/lockstep/internal/testkit/fleettest"
	"github.com/lockstep-cache/lockstep/internal/testkit/logtest"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
	"github.com/lockstep-cache/lockstep/internal/testkit/program"
)

func TestBeforeInitEverythingMentionsIt(t *testing.T) {
	t.Parallel()
	cfg, log := config.Default(), logtest.New(t, "the replica")
	cfg.DatabaseURL, cfg.MasterKey, cfg.Listen = pgtest.Database(t), seal.GenerateKey(), "127.0.0.1:0"
	cfg.Auth.Cache.LoadTimeout = 6
	s, err := server.Start(t.Context(), cfg, log.Logger())
	must.OK(t, err)
	defer s.Shutdown()
	const hint = "`lockstep init`"
	must.Contain(t, log.String(), hint)
	sh := fleettest.Shell{"LOCKSTEP_ENDPOINT": s.URL(), "LOCKSTEP_DATABASE_URL": cfg.DatabaseURL, "LOCKSTEP_MASTER_KEY": cfg.MasterKey}
	sh.Expect(t, "status", "", 1, hint)
	sh["LOCKSTEP_ADMIN_PASSWORD"] = "anything at all"
	for _, command := range []string{"status", "reset-password", "reseal"} {
		sh.Expect(t, command, "", 1, hint)
	}
}

func TestAMistypedVariableIsReportedOnce(t *testing.T) {
	sh := fleettest.Shell{"LOCKSTEP_TLS_CERT": "cert.pem"}
	for _, command := range []string{"serve", "migrate", "status"} {
		_, stderr := sh.Run(t, []string{command}, "", 1, "")
		must.Equal(t, command+"'s warnings", strings.Count(stderr, "did you mean LOCKSTEP_TLS_CERT_FILE?"), 1)
	}
}

func TestPostgresRefusalsComeFirst(t *testing.T) {
	program.Long(t)
	t.Parallel()
	database := pgtest.Start(t).Database(t)
	super := pgtest.Pool(t, pgtest.Superuser(t, database))
	pgtest.Exec(t, super, `CREATE ROLE guarded LOGIN PASSWORD 'right'`)
	pgtest.Exec(t, super, `COPY (VALUES ('host all guarded all scram-sha-256'), ('host all all all trust'), ('local all all trust')) TO '`+
		pgtest.Value[string](t, super, `SHOW hba_file`)+`'; SELECT pg_reload_conf()`)
	u, err := url.Parse(database)
	must.OK(t, err)
	migrate := func(password, path string) string {
		// Without an sslmode, the first attempt fails for want of TLS.
		_, stderr := fleettest.Shell{"LOCKSTEP_DATABASE_URL": "postgres://guarded:" + password + "@" + u.Host + path}.Run(t, []string{"migrate"}, "", 1, "")
		return stderr
	}
	must.Eventually(t, "the password is blamed", func() bool {
		return strings.HasPrefix(migrate("wrong", u.Path), "lockstep: Postgres refused the user or password")
	})
	must.Contain(t, migrate("right", "/lockstp"), "lockstep: the database in database_url does not exist")
	must.Contain(t, migrate("right", u.Path), "lockstep: the user in database_url lacks a privilege")
}

func TestOperatorsMistakes(t *testing.T) {
	t.Parallel()
	f := fleettest.Start(t, fleettest.Options{Replicas: 2, TOML: longTTLs})
	sh := f.Shell()

	t.Run("the default account is deleted", func(t *testing.T) {
		const warning = "This is the default account"
		other, key := f.NewAccount(t)
		_, stderr := sh.Run(t, []string{"account", "delete", other}, "", 1, "--yes")
		must.Equal(t, "another account is warned of", strings.Contains(stderr, warning), false)
		sh.Expect(t, "account delete "+f.AccountID, "", 1, warning)
		f.Expect(t, http.StatusForbidden, key, action, order)
		sh.Expect(t, "account delete --yes "+f.AccountID, "", 0, warning)

		why := fmt.Sprintf("the default account, %s, has been deleted", f.AccountID)
		sh.Expect(t, "iam list-users", "", 1, why)
		sh.Expect(t, "service-account create robot --scope readonly", "", 1, why)
		for _, r := range f.Replicas {
			_, reason := r.Ask(t, key, action, order)
			must.Contain(t, reason, why)
		}

		sh.Expect(t, "account set-default "+other, "", 1, "--yes")
		sh.Expect(t, "account set-default --yes "+f.AccountID, "", 1, "NoSuchEntity")
		sh.Expect(t, "account set-default --yes "+other, "", 0, "is the default")
		f.Expect(t, http.StatusOK, key, action, order)
		sh.Expect(t, "iam list-users", "", 0, other)
		sh.Expect(t, "account list --json", "", 0, `"default": true`)
		first, err := f.Replicas[0].Runner().Catalog.FirstAccount(t.Context())
		must.OK(t, err)
		must.Equal(t, "the account by which dev knows its database", first, f.AccountID)
	})

	t.Run("a secret arrives as UTF-16", func(t *testing.T) {
		id, _ := f.NewAccount(t)
		key := admin.AdminKey{AccessKeyID: "IMPORTED", SecretAccessKey: "0123456789abcdef"}
		wide, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(key.SecretAccessKey + "\r\n")
		must.OK(t, err)
		sh.Expect(t, "account import-key --yes "+id+" admin IMPORTED", wide, 0, "Imported")
		f.Expect(t, http.StatusForbidden, fleettest.Credentials(key), action, order) // known, but of another account
	})

	t.Run("the password's file is padded or empty", func(t *testing.T) {
		path := filepath.Join(t.TempDir(), "password")
		sh := fleettest.Shell{"LOCKSTEP_ENDPOINT": f.Replicas[0].URL(), "LOCKSTEP_ADMIN_PASSWORD_FILE": must.Write(t, path, f.AdminPassword+" \n\n")}
		sh.Expect(t, "status", "", 0, "replica-0")
		must.Write(t, path, "")
		sh.Expect(t, "status", "", 1, "which is empty")
	})
}
