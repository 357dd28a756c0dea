// Package fleettest runs real replicas in the test's process, on real Postgres,
// each behind a database link of its own that the test can break.
package fleettest

import (
	"cmp"
	"context"
	"encoding/base64"
	"fmt"
	"slices"
	"testing"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/jackc/pgx/v5/pgxpool"
	"golang.org/x/crypto/argon2"

	"github.com/lockstep-cache/lockstep/cache"
	"github.com/lockstep-cache/lockstep/internal/base/password"
	"github.com/lockstep-cache/lockstep/internal/base/seal"
	"github.com/lockstep-cache/lockstep/internal/cli/client"
	"github.com/lockstep-cache/lockstep/internal/operation/admin"
	"github.com/lockstep-cache/lockstep/internal/server"
	"github.com/lockstep-cache/lockstep/internal/server/config"
	"github.com/lockstep-cache/lockstep/internal/testkit/faultlink"
	"github.com/lockstep-cache/lockstep/internal/testkit/logtest"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
	"github.com/lockstep-cache/lockstep/internal/testkit/program"
	"github.com/lockstep-cache/lockstep/migrations"
)

// AccountID is the id of every fleet's default account.
const AccountID = "123456789012"

// Options describe a fleet.
type Options struct {
	// Replicas defaults to three. A negative number starts none.
	Replicas int
	// Witnesses is how many of the first replicas are listed as witnesses.
	Witnesses int
	// TOML is the replicas' configuration file.
	TOML string
	// ShortLease lists the replicas whose lease the test waits out, which is then two
	// seconds. Others have fifteen, so that a busy machine does not cost them theirs.
	ShortLease []int
	// Configure, if set, adjusts the settings of replica i last.
	Configure func(i int, cfg *config.Config)
	// DatabaseURL defaults to a new database on the package's shared server.
	DatabaseURL string
}

// Fleet is an initialised database and its replicas.
type Fleet struct {
	admin.Installation
	Replicas    []*Replica
	DatabaseURL string
	MasterKey   string
	// Pool reaches the database directly, as psql would.
	Pool *pgxpool.Pool

	opts      Options
	logs      *logtest.Buffer
	witnesses []string // their addresses
}

// Replica is one running replica.
type Replica struct {
	*server.Server
	// Link carries all its traffic to Postgres.
	Link *faultlink.Link
	// Operator calls its API with the operator's password.
	Operator client.Client
}

// Start starts a fleet that lasts until the test ends. If the test fails, the
// replicas' logs are shown.
func Start(t testing.TB, opts Options) *Fleet {
	t.Helper()
	f := &Fleet{opts: opts, DatabaseURL: opts.DatabaseURL, MasterKey: seal.GenerateKey()}
	if f.DatabaseURL == "" {
		f.DatabaseURL = migratedDatabase(t)
	}
	f.Pool = pgtest.Pool(t, f.DatabaseURL)
	f.logs = logtest.New(t, "the replicas")
	for range opts.Witnesses {
		f.witnesses = append(f.witnesses, program.FreeAddress(t))
	}
	store, err := server.OpenStore(t.Context(), f.Config(t))
	must.OK(t, err)
	defer store.Close()
	secret := password.Generate()
	f.Installation, err = admin.InitWithPassword(t.Context(), store.Catalog, admin.NewAccount{AccountID: AccountID}, secret, cheapHash(secret))
	must.OK(t, err)
	for range cmp.Or(opts.Replicas, 3) {
		f.Add(t)
	}
	if opts.Witnesses > 0 && len(f.Replicas) >= opts.Witnesses {
		f.awaitWitnesses(t)
	}
	return f
}

var migrated pgtest.Template

// migratedDatabase spares each test the migrations. The copy passes for a new installation,
// whose first confirmation waits for nobody.
func migratedDatabase(t testing.TB) string {
	url := migrated.Database(t, func(url string) {
		pool := pgtest.Pool(t, url)
		defer pool.Close()
		must.OK(t, migrations.Frontend(t.Context(), pool))
	})
	pool := pgtest.Pool(t, url)
	defer pool.Close()
	pgtest.Exec(t, pool, `UPDATE lockstep.epoch SET storage = lockstep.storage(), token = gen_random_uuid()`)
	return url
}

// cheapHash spares every replica of every test the real cost of argon2id.
func cheapHash(secret string) string {
	sum := argon2.IDKey([]byte(secret), []byte("saltsalt"), 1, 8, 1, 32)
	return "$argon2id$v=19$m=8,t=1,p=1$c2FsdHNhbHQ$" + base64.RawStdEncoding.EncodeToString(sum)
}

// Config returns the settings that a replica of this fleet starts from.
func (f *Fleet) Config(t testing.TB) config.Config {
	t.Helper()
	cfg := config.Default()
	cfg.DatabaseURL, cfg.MasterKey, cfg.Listen = f.DatabaseURL, f.MasterKey, "127.0.0.1:0"
	cfg.Shutdown.Drain = 1
	// On a busy machine, new connections alone can take the defaults.
	cfg.Auth.Cache.LoadTimeout = 6
	if f.opts.Witnesses == 0 { // A list comes into force only after a lease.
		cfg.Auth.Cache.Fanout.Lease = 15
	}
	must.OK(t, cfg.Decode([]byte(f.opts.TOML)))
	return cfg
}

// Add starts one more replica and waits until it is warm.
func (f *Fleet) Add(t testing.TB) *Replica {
	t.Helper()
	link, cfg := faultlink.New(t, f.DatabaseURL), f.Config(t)
	cfg.DatabaseURL, cfg.ReplicaID = link.URL()+"&connect_timeout=10", fmt.Sprintf("replica-%d", len(f.Replicas))
	if slices.Contains(f.opts.ShortLease, len(f.Replicas)) {
		cfg.Auth.Cache.Fanout.Lease = 2
	}
	f.listWitnesses(&cfg)
	if f.opts.Configure != nil {
		f.opts.Configure(len(f.Replicas), &cfg)
	}
	s, err := server.Start(t.Context(), cfg, f.logs.Logger())
	must.OK(t, err)
	t.Cleanup(func() {
		link.Heal()
		s.Shutdown()
	})
	r := &Replica{Server: s, Link: link, Operator: client.Client{Endpoint: s.URL(), User: f.AdminUser, Password: f.AdminPassword}}
	f.Replicas = append(f.Replicas, r)
	r.AwaitWarm(t)
	return r
}

// Reseal moves every secret in the database to the master key next.
func (f *Fleet) Reseal(t testing.TB, next string) {
	t.Helper()
	cfg := f.Config(t)
	cfg.MasterKey, cfg.SpareMasterKeys = next, []string{f.MasterKey}
	store, err := server.OpenStore(t.Context(), cfg)
	must.OK(t, err)
	defer store.Close()
	_, err = store.Catalog.Reseal(t.Context())
	must.OK(t, err)
}

// Admin returns the key of the default account's user admin.
func (f *Fleet) Admin() aws.Credentials {
	return aws.Credentials{AccessKeyID: f.AccessKeyID, SecretAccessKey: f.SecretAccessKey}
}

// Logs returns all that the replicas have logged.
func (f *Fleet) Logs() string { return f.logs.String() }

// SQL runs a statement directly, as psql would, and does not confirm it.
func (f *Fleet) SQL(t testing.TB, sql string, args ...any) {
	t.Helper()
	pgtest.Exec(t, f.Pool, sql, args...)
}

// Unseen is SQL for a change that no replica hears of, and that does not cascade.
func (f *Fleet) Unseen(t testing.TB, sql string, args ...any) {
	t.Helper()
	tx := pgtest.Begin(t, pgtest.Pool(t, pgtest.Superuser(t, f.DatabaseURL)), `SET LOCAL session_replication_role = replica`)
	pgtest.Exec(t, tx, sql, args...)
	pgtest.Exec(t, tx, `UPDATE lockstep.log SET tag = '' WHERE xid = pg_current_xact_id()`)
	must.OK(t, tx.Commit(t.Context()))
}

// Confirm waits until all that has committed is in force on every replica.
func (f *Fleet) Confirm(t testing.TB) {
	t.Helper()
	must.OK(t, f.Replicas[0].Runner().Confirm(t.Context()))
}

// Expect fails the test unless the very next request on each replica gets status.
func (f *Fleet) Expect(t testing.TB, status int, creds aws.Credentials, action, resource string) {
	t.Helper()
	for _, r := range f.Replicas {
		if got, reason := r.Ask(t, creds, action, resource); got != status {
			t.Fatalf("%s on %s through %s: got %d (%s), want %d", action, resource, r.ID(), got, reason, status)
		}
	}
}

// Leased reports whether the replica holds a lease.
func (r *Replica) Leased() bool { return r.Runner().Node.Domain().Leased() }

// AwaitWarm waits until the replica holds a lease and has ended its preload.
func (r *Replica) AwaitWarm(t testing.TB) cache.Usage {
	t.Helper()
	node := r.Runner().Node
	must.Eventually(t, "the replica is warm", func() bool { return r.Leased() && !node.Status().Caches.Preloading })
	return node.Status().Caches
}

// Ask returns /v1/authorize's answer for a request signed with creds.
func (r *Replica) Ask(t testing.TB, creds aws.Credentials, action, resource string) (status int, reason string) {
	t.Helper()
	in, err := client.Signed(t.Context(), creds, action, resource)
	must.OK(t, err)
	status, reply, err := r.Operator.Authorize(t.Context(), in)
	must.OK(t, err)
	return status, reply.Reason
}

// AWS returns what an AWS SDK client needs to call this replica, once, as creds.
func (r *Replica) AWS(creds aws.Credentials) aws.Config {
	return aws.Config{
		Region: "us-east-1", BaseEndpoint: aws.String(r.URL()), RetryMaxAttempts: 1,
		Credentials: aws.CredentialsProviderFunc(func(context.Context) (aws.Credentials, error) { return creds, nil }),
	}
}
