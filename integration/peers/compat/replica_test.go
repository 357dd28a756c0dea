//go:build unix

package compat

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/lockstep-cache/lockstep/internal/cli/client"
	"github.com/lockstep-cache/lockstep/internal/testkit/faultlink"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
	"github.com/lockstep-cache/lockstep/internal/testkit/program"
)

const (
	account = "123456789012"
	iamARN  = "arn:aws:iam::" + account + ":"

	// Nothing expires during a test, so only an invalidation can change an answer.
	cacheSettings = `
		[auth.cache]
		ttl_seconds = 3600
		soft_ttl_seconds = 3600
		negative_ttl_seconds = 3600
		load_timeout_seconds = 20
		fanout.lease_seconds = 15
		`
	leaseSeconds = "LOCKSTEP_AUTH_CACHE_FANOUT_LEASE_SECONDS="
)

// output has the fields of commands' output that later steps need.
type output struct {
	AdminPassword string `json:"admin_password"`
	KeyID         string `json:"access_key_id"`
	KeySecret     string `json:"secret_access_key"`
	Token         string `json:"token"`
	TokenID       string `json:"jti"`
	AccessToken   string `json:"access_token"`
	AuthorizeURL  string `json:"authorize_url"`
	Endpoint      string `json:"endpoint"`

	AccessKey, Credentials aws.Credentials
}

// key returns the access key or the session, whichever command printed it.
func (o output) key() aws.Credentials {
	return cmp.Or(o.AccessKey, o.Credentials, aws.Credentials{AccessKeyID: o.KeyID, SecretAccessKey: o.KeySecret})
}

// database is one that `lockstep init` has set up.
type database struct {
	url, masterKey string
	pool           *pgxpool.Pool
	init           output
	format         int // in which stored is filled
	// config is the configuration file of the replicas that start next.
	config string
}

func install(t *testing.T, v program.Lockstep) *database {
	db := &database{url: pgtest.Database(t), masterKey: program.Output(t, v.Command("keygen")), config: cacheSettings}
	db.pool = pgtest.Pool(t, db.url)
	setUp := v.With("LOCKSTEP_MASTER_KEY="+db.masterKey).Command("init", "--json", "--account-id", account, "--database-url", db.url)
	db.init = must.Decode[output](t, program.Output(t, setUp))
	return db
}

// migrate runs `lockstep migrate`. An error has the command's output.
func (db *database) migrate(v program.Lockstep, flags ...string) error {
	cmd := v.With("LOCKSTEP_DATABASE_URL="+db.url, "LOCKSTEP_MASTER_KEY="+db.masterKey).Command(append([]string{"migrate"}, flags...)...)
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%w: %s", err, out)
	}
	return nil
}

func (db *database) query(t *testing.T, sql string) []string {
	t.Helper()
	rows, _ := db.pool.Query(t.Context(), sql)
	list, err := pgx.CollectRows(rows, pgx.RowTo[string])
	must.OK(t, err)
	return list
}

// replica is a running process. Its binary runs commands against it, as the operator.
type replica struct {
	program.Lockstep
	url     string
	db      *database
	link    *faultlink.Link
	process *program.Process
}

func (db *database) serve(t *testing.T, v program.Lockstep) *replica {
	t.Helper()
	r := db.start(t, v, program.FreeAddress(t))
	r.awaitReady(t)
	return r
}

// start is serve without the wait.
func (db *database) start(t *testing.T, v program.Lockstep, address string) *replica {
	t.Helper()
	r := &replica{url: "http://" + address, db: db, link: faultlink.New(t, db.url)}
	r.Lockstep = v.With("LOCKSTEP_DATABASE_URL="+r.link.URL()+"&connect_timeout=10", "LOCKSTEP_MASTER_KEY="+db.masterKey, "LOCKSTEP_ADMIN_PASSWORD="+db.init.AdminPassword,
		"LOCKSTEP_CONFIG="+must.Write(t, filepath.Join(t.TempDir(), "lockstep.toml"), db.config),
		"AWS_ACCESS_KEY_ID=upstream", "AWS_SECRET_ACCESS_KEY=upstream", "LOCKSTEP_ENDPOINT="+r.url)
	r.process = program.Start(t, r.Command("serve", "--listen", address))
	return r
}

func (r *replica) stop(t *testing.T) {
	r.process.Stop(os.Interrupt, time.Minute)
	must.OK(t, r.process.Wait())
}

// text runs a command line, which is split at spaces. What follows " < " is its input.
func (r *replica) text(t *testing.T, line string) string {
	t.Helper()
	line, input, _ := strings.Cut(line, " < ")
	cmd := r.Command(append(strings.Fields(line), "--json")...)
	cmd.Stdin = strings.NewReader(input)
	return program.Output(t, cmd)
}

// run runs command lines and returns the output of the last.
func (r *replica) run(t *testing.T, lines ...string) (out output) {
	t.Helper()
	for _, line := range lines {
		out = must.Decode[output](t, r.text(t, line))
	}
	return out
}

// ask returns /v1/authorize's status for the credential that a command printed.
func (r *replica) ask(t *testing.T, who output, action, resource string) int {
	t.Helper()
	question, err := client.Signed(t.Context(), who.key(), action, resource)
	must.OK(t, err)
	if who.Token != "" {
		question.Headers["Authorization"] = []string{"Bearer " + who.Token}
	}
	status, _, err := client.Client{Endpoint: r.url}.Authorize(t.Context(), question)
	must.OK(t, err)
	return status
}

// readiness returns the reply of /readyz, whose status is zero if nothing listens.
func (r *replica) readiness(t *testing.T) (status int, reason string) {
	status, reply, _ := client.Client{Endpoint: r.url}.Send(t.Context(), http.MethodGet, "/readyz", nil)
	return status, string(reply)
}

func (r *replica) awaitReady(t *testing.T) {
	t.Helper()
	r.process.Await(t, "the replica is ready", func() bool {
		status, _ := r.readiness(t)
		return status == http.StatusOK
	})
}

// aws returns what an AWS SDK client needs to call the replica as who.
func (r *replica) aws(who output) aws.Config {
	return aws.Config{
		Region: "us-east-1", BaseEndpoint: &r.url, RetryMaxAttempts: 1,
		Credentials: aws.CredentialsProviderFunc(func(context.Context) (aws.Credentials, error) { return who.key(), nil }),
	}
}

// reader makes a user who may do rules:Get, and returns its key.
func reader(t *testing.T, r *replica, name string) output {
	return r.run(t, "iam create-user --user-name "+name,
		"iam put-user-policy --policy-name main --user-name "+name+" --policy-document "+allow("rules:Get"),
		"iam create-access-key --user-name "+name)
}

// allow returns a policy without spaces. Conditions are written "key":"value".
func allow(action string, conditions ...string) string {
	statement := fmt.Sprintf(`"Effect":"Allow","Action":%q,"Resource":"*"`, action)
	if len(conditions) > 0 {
		statement += `,"Condition":{"StringEquals":{` + strings.Join(conditions, ",") + `}}`
	}
	return `{"Version":"2012-10-17","Statement":{` + statement + `}}`
}

// createRole returns a command line. Trusted is the end of an ARN, such as user/bob.
func createRole(name, trusted string) string {
	return "iam create-role --role-name " + name + ` --assume-role-policy-document {"Version":"2012-10-17","Statement":` +
		`{"Effect":"Allow","Action":"sts:AssumeRole","Principal":{"AWS":"` + iamARN + trusted + `"}}}`
}

func assumeRole(name string) string {
	return "iam assume-role --role-session-name run --role-arn " + iamARN + "role/" + name
}
