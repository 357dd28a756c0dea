package pgtest

import (
	"context"
	"errors"
	"fmt"
	"net/url"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/lockstep-cache/lockstep/internal/dev/localpg"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
)

const (
	superRole = "postgres"
	ownerRole = "app"

	// patience bounds every step. It is long because test machines are busy.
	patience = 3 * time.Minute
)

// Server is a Postgres server of one test's own, to stop, crash and restore.
// Its address never changes. Do not run two such operations on it at once.
type Server struct {
	host     host
	node     node
	settings []string
}

// An Option changes how Start sets a server up.
type Option func(*options)

type options struct {
	durable  bool
	settings []string
}

// Durable keeps the data on disk with fsync on, as a benchmark of writes needs.
func Durable() Option { return func(o *options) { o.durable = true } }

// Setting sets a server parameter, such as max_connections (default 500).
func Setting(name, value string) Option {
	return func(o *options) { o.settings = append(o.settings, name+"="+value) }
}

// Start starts a server that is removed when the test ends. It needs no Main.
func Start(t testing.TB, opts ...Option) *Server {
	t.Helper()
	var o options
	for _, opt := range opts {
		opt(&o)
	}
	s, err := newServer(o)
	must.OK(t, err)
	t.Cleanup(func() { must.OK(t, s.host.close()) })
	return s
}

func newServer(o options) (_ *Server, err error) {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	h, err := newHost(ctx, o.durable)
	if err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			err = errors.Join(err, h.close())
		}
	}()
	s := &Server{host: h, settings: []string{"max_connections=500", "shared_buffers=64MB", "jit=off", "wal_keep_size=256MB"}}
	if !o.durable {
		s.settings = append(s.settings, "fsync=off", "full_page_writes=off")
	}
	s.settings = append(s.settings, o.settings...)
	if s.node, err = h.add(ctx); err != nil {
		return nil, err
	}
	if _, err := h.run(ctx, nil, "initdb", localpg.InitArgs(s.node.dataDir, "--auth=trust", "--no-sync")...); err != nil {
		return nil, err
	}
	if err := s.start(ctx); err != nil {
		return nil, err
	}
	return s, s.tryExec(ctx, fmt.Sprintf("CREATE ROLE %s LOGIN PASSWORD '%s'", ownerRole, password))
}

// Addr is the server's host:port on loopback.
func (s *Server) Addr() string { return s.node.addr }

// Database returns the URL of a fresh, empty database whose owner is not a superuser.
func (s *Server) Database(t testing.TB) string {
	t.Helper()
	return s.url(ownerRole, s.createDatabase(t))
}

// URL returns the URL, on this server, of the database that databaseURL names
// on another: its primary, or the server that a dump came from.
func (s *Server) URL(t testing.TB, databaseURL string) string {
	t.Helper()
	return s.url(ownerRole, databaseName(t, databaseURL))
}

// Stop shuts the server down cleanly, ending its sessions.
func (s *Server) Stop(t testing.TB) {
	t.Helper()
	must.OK(t, s.host.stop(deadline(t), s.node, fast))
}

// Kill stops the server without a checkpoint, so that Start runs crash recovery.
func (s *Server) Kill(t testing.TB) {
	t.Helper()
	must.OK(t, s.host.stop(deadline(t), s.node, immediate))
}

// Start starts a stopped server and waits until it accepts connections.
func (s *Server) Start(t testing.TB) {
	t.Helper()
	must.OK(t, s.start(deadline(t)))
}

// Restart is Stop, then Start.
func (s *Server) Restart(t testing.TB) {
	t.Helper()
	s.Stop(t)
	s.Start(t)
}

// CrashBackend kills one backend with SIGKILL and waits until the server has
// recovered. Every session ends and unlogged tables are emptied, while the
// postmaster, and so its start time, stays the same.
func (s *Server) CrashBackend(t testing.TB) {
	t.Helper()
	ctx := deadline(t)
	victim, witness := s.connect(ctx, t), s.connect(ctx, t)
	defer victim.Close(ctx)
	defer witness.Close(ctx)
	// The witness's session ends only once the postmaster has seen the crash.
	_, err := witness.Exec(ctx, fmt.Sprintf("COPY (SELECT WHERE false) TO PROGRAM 'kill -9 %d'; SELECT pg_sleep(3600)", victim.PgConn().PID()))
	if !witness.IsClosed() || ctx.Err() != nil {
		t.Fatalf("pgtest: the server did not crash: %v", err)
	}
	must.OK(t, s.awaitReady(ctx))
}

func (s *Server) start(ctx context.Context) error {
	if err := s.host.start(ctx, s.node, s.settings); err != nil {
		return err
	}
	return s.awaitReady(ctx)
}

func (s *Server) awaitReady(ctx context.Context) error {
	for {
		err := s.tryExec(ctx, "SELECT")
		if err == nil {
			return nil
		}
		if ctx.Err() != nil || s.host.exited(s.node) {
			return fmt.Errorf("the server did not come up: %w\n%s", err, s.host.log(s.node))
		}
		time.Sleep(20 * time.Millisecond)
	}
}

var databaseCount atomic.Int64

func (s *Server) createDatabase(t testing.TB) string {
	t.Helper()
	return s.copyDatabase(t, "template1")
}

func (s *Server) copyDatabase(t testing.TB, template string) string {
	t.Helper()
	name := fmt.Sprintf("test_%d", databaseCount.Add(1))
	s.exec(t, "CREATE DATABASE "+name+" OWNER "+ownerRole+" TEMPLATE "+template)
	return name
}

func (s *Server) connect(ctx context.Context, t testing.TB) *pgx.Conn {
	t.Helper()
	conn, err := pgx.Connect(ctx, s.url(superRole, "postgres"))
	must.OK(t, err)
	return conn
}

func (s *Server) exec(t testing.TB, sql string) {
	t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	must.OK(t, s.tryExec(ctx, sql))
}

func (s *Server) tryExec(ctx context.Context, sql string) error {
	conn, err := pgx.Connect(ctx, s.url(superRole, "postgres"))
	if err != nil {
		return err
	}
	defer conn.Close(ctx)
	_, err = conn.Exec(ctx, sql)
	return err
}

// password is in every URL, so that tests can look for it in logs. The server
// does not check it.
const password = "pgtest-password"

func credentials(role string) *url.Userinfo { return url.UserPassword(role, password) }

func (s *Server) url(role, database string) string {
	u := url.URL{Scheme: "postgres", User: credentials(role), Host: s.node.addr, Path: "/" + database, RawQuery: "sslmode=disable"}
	return u.String()
}

func parse(t testing.TB, databaseURL string) *url.URL {
	t.Helper()
	u, err := url.Parse(databaseURL)
	must.OK(t, err)
	return u
}

func databaseName(t testing.TB, databaseURL string) string {
	t.Helper()
	config, err := pgx.ParseConfig(databaseURL)
	must.OK(t, err)
	return config.Database
}

// deadline returns a context for one step. Unlike t.Context, it also works
// during clean-up.
func deadline(t testing.TB) context.Context {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	t.Cleanup(cancel)
	return ctx
}
