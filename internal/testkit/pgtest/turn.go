package pgtest

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/lockstep-cache/lockstep/internal/testkit/program"
)

// turnVariable is set for the children of a test binary that has its turn. They must
// not queue behind a package that is waiting for their parent.
const turnVariable = "LOCKSTEP_TEST_HAS_TURN"

// turn stays open, and so locked, until the process exits.
var turn *os.File

// Alone is program.Long for a test that loads the machine fully: beside it, other
// servers are too slow for replicas' timeouts. It waits until no other package is
// using Postgres, and keeps them waiting until the process exits. Call it before
// t.Parallel, in a package that does not call Main.
func Alone(t testing.TB) {
	t.Helper()
	program.Long(t)
	takeTurn(true)
}

// takeTurn is a readers-writer lock between test binaries. Everyone passes
// through the queue, so a package that waits to be alone is not overtaken.
func takeTurn(alone bool) {
	if turn != nil || os.Getenv(turnVariable) != "" {
		return
	}
	queue := lockFile("queue", true)
	defer queue.Close()
	turn = lockFile("turn", alone)
	if err := os.Setenv(turnVariable, "1"); err != nil {
		panic(err)
	}
}

func lockFile(name string, exclusive bool) *os.File {
	f, err := os.OpenFile(filepath.Join(os.TempDir(), fmt.Sprintf("lockstep-test-%d.%s", os.Getuid(), name)), os.O_CREATE|os.O_RDONLY, 0o600)
	if err == nil {
		err = lock(f, exclusive)
	}
	if err != nil {
		panic(err)
	}
	return f
}
