// Package pgtest gives tests a real Postgres. No test is skipped for want of one.
//
// A server runs from the machine's own binaries, or in a container if there are
// none. Two variables overrule that:
//
//	LOCKSTEP_TEST_POSTGRES        "container" or "local": use that or fail
//	LOCKSTEP_TEST_POSTGRES_IMAGE  the image; deploy/postgres-image.sh builds one offline
package pgtest

import (
	"context"
	"flag"
	"fmt"
	"os"
	"runtime"
	"sync"
	"testing"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/program"
)

// shared is the server behind Database, started on first use.
var shared struct {
	managed bool // Main is running and will stop it
	once    sync.Once
	server  *Server
	err     error
}

// Main runs a package's tests and then stops its shared server. Call it from
// TestMain. It returns, so that clean-up may follow it; the test binary's exit
// code is still that of the tests.
func Main(m *testing.M) {
	takeTurn(false)
	overlap()
	shared.managed = true
	m.Run()
	if shared.server != nil {
		if err := shared.server.host.close(); err != nil {
			fmt.Fprintln(os.Stderr, "pgtest:", err)
			os.Exit(1)
		}
	}
}

// overlap runs more tests at once than a small machine has cores, since they
// mostly wait for leases and servers. Under the race detector they do not.
func overlap() {
	const tests = 6
	leave := runtime.GOMAXPROCS(0) >= tests || program.Race()
	flag.Visit(func(f *flag.Flag) { leave = leave || f.Name == "test.parallel" })
	if !leave {
		_ = flag.Set("test.parallel", fmt.Sprint(tests)) // it takes any number
	}
}

// Database returns the URL of a fresh, empty database on the package's shared
// server. Its owner is not a superuser. It is dropped when the test ends.
func Database(t testing.TB) string {
	t.Helper()
	return sharedCopy(t, "template1")
}

func sharedCopy(t testing.TB, template string) string {
	t.Helper()
	server := sharedServer(t)
	name := server.copyDatabase(t, template)
	t.Cleanup(func() { server.exec(t, "DROP DATABASE IF EXISTS "+name+" WITH (FORCE)") })
	return server.url(ownerRole, name)
}

// A Template makes databases that start out alike, for the price of filling one.
type Template struct {
	once sync.Once
	name string
}

// Database is the package's Database with what fill puts in it. Only the first call
// runs fill, which must close its connections.
func (tpl *Template) Database(t testing.TB, fill func(url string)) string {
	t.Helper()
	tpl.once.Do(func() {
		server := sharedServer(t)
		name := server.createDatabase(t)
		fill(server.url(ownerRole, name))
		tpl.name = name
	})
	return sharedCopy(t, tpl.name)
}

// Superuser returns the URL of the same database for the superuser.
func Superuser(t testing.TB, databaseURL string) string {
	t.Helper()
	u := parse(t, databaseURL)
	u.User = credentials(superRole)
	return u.String()
}

// Pool returns a pool on url that closes when the test ends.
func Pool(t testing.TB, url string) *pgxpool.Pool {
	t.Helper()
	pool, err := pgxpool.New(context.Background(), url)
	must.OK(t, err)
	t.Cleanup(pool.Close)
	return pool
}

func sharedServer(t testing.TB) *Server {
	t.Helper()
	if !shared.managed {
		t.Fatal("pgtest: call pgtest.Main from TestMain, so that the shared server is stopped")
	}
	shared.once.Do(func() { shared.server, shared.err = newServer(options{}) })
	must.OK(t, shared.err)
	return shared.server
}
