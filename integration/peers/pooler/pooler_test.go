package pooler

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"golang.org/x/sync/errgroup"

	"github.com/lockstep-cache/lockstep/backstop"
	"github.com/lockstep-cache/lockstep/fanout"
	"github.com/lockstep-cache/lockstep/internal/child"
	"github.com/lockstep-cache/lockstep/internal/pgtest"
	"github.com/lockstep-cache/lockstep/migrations"
)

func TestMain(m *testing.M) { pgtest.Main(m) }

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(30 * time.Second); !holds(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("timed out waiting until %s", what)
		}
	}
}

// pgbouncer returns a URL that leads to the database through a pooler which
// hands out its three sessions in turn.
func pgbouncer(t *testing.T, databaseURL string) string {
	db, err := pgx.ParseConfig(databaseURL)
	check(t, err)
	port, err := child.FreePort()
	check(t, err)
	config := filepath.Join(t.TempDir(), "pgbouncer.ini")
	check(t, os.WriteFile(config, fmt.Appendf(nil, `
[databases]
pooled = host=%s port=%d dbname=%s user=%s password=%s
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = %d
unix_socket_dir =
auth_type = any
pool_mode = transaction
default_pool_size = 3
server_round_robin = 1
`, db.Host, db.Port, db.Database, db.User, db.Password, port), 0o600))

	program, _ := exec.LookPath("pgbouncer")
	cmd := exec.Command(cmp.Or(program, "/usr/sbin/pgbouncer"), config)
	if os.Geteuid() == 0 {
		cmd.Args = append(cmd.Args, "--user=nobody")
	}
	process, err := child.Start(cmd)
	check(t, err)
	t.Cleanup(func() { process.Stop(os.Kill, time.Second) })

	url := fmt.Sprintf("postgres://%s@127.0.0.1:%d/pooled?sslmode=disable", db.User, port)
	eventually(t, "PgBouncer answers", func() bool {
		conn, err := pgx.Connect(t.Context(), url)
		return err == nil && conn.Close(t.Context()) == nil
	})
	return url
}

// The pool keeps pgx's default of named prepared statements, which this pooler
// cannot carry: Lockstep must not depend on the user's having changed it.
func TestTransactionMode(t *testing.T) {
	direct := pgtest.Database(t)
	pool := pgtest.Pool(t, pgbouncer(t, direct))
	var replicas errgroup.Group
	for range 5 {
		replicas.Go(func() error { return migrations.Frontend(t.Context(), pool) })
	}
	check(t, replicas.Wait())
	check(t, migrations.Check(t.Context(), pool))

	start := func(cfg fanout.Config) *fanout.Node {
		node, err := fanout.Start(t.Context(), pool, cfg)
		check(t, err)
		t.Cleanup(func() { check(t, node.Close()) })
		return node
	}
	deaf, hearing := start(fanout.Config{}), start(fanout.Config{ListenURL: direct})
	eventually(t, "one listener works and the other names the cause", func() bool {
		return hearing.Status().Listener == fanout.ListenerListening && strings.Contains(deaf.Status().ListenerCause, "PgBouncer")
	})

	heard := make(chan string, 100)
	deaf.Subscribe("", func(tag string) { heard <- tag })
	writer := pgtest.Pool(t, direct)
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	for i := range 10 {
		tag := fmt.Sprint("tag:", i)
		check(t, backstop.Append(ctx, writer, tag))
		check(t, hearing.Confirm(ctx))
		if len(heard) != 1 || <-heard != tag {
			t.Fatalf("%s was confirmed before it was applied", tag)
		}
	}
	roster, err := deaf.Roster(ctx)
	if check(t, err); len(roster) != 2 {
		t.Errorf("the roster is %+v", roster)
	}
	if status := deaf.Status(); status.SyncError != "" || !status.Leased {
		t.Errorf("the status is %+v", status)
	}
}
