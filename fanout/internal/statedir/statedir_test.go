//go:build linux || darwin

package statedir

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/lockstep-cache/lockstep/internal/testkit/must"
)

func open(t *testing.T, path string, instance int64, wantDead string) *Dir {
	t.Helper()
	d, err := Open(t.Context(), path, instance)
	must.OK(t, err)
	t.Cleanup(func() { _ = d.file.Close() })
	must.Equal(t, "the dead", fmt.Sprint(d.Predecessors()), wantDead)
	return d
}

func copyOf(t *testing.T, path string) string {
	copied := t.TempDir()
	must.OK(t, os.CopyFS(copied, os.DirFS(path)))
	return copied
}

func TestOnlyTheVeryFileProvesAKill(t *testing.T) {
	path := filepath.Join(t.TempDir(), "new")
	first := open(t, path, 1, "[]")
	open(t, copyOf(t, path), 2, "[]")

	ended, cancel := context.WithCancel(t.Context())
	cancel()
	_, err := Open(ended, path, 3)
	must.Contain(t, fmt.Sprint(err), "each replica needs a folder of its own")

	must.OK(t, first.file.Close()) // as the kernel does for a process that is killed
	must.OK(t, open(t, path, 4, "[1]").file.Close())
	must.OK(t, open(t, path, 5, "[1 4]").Close())
	open(t, copyOf(t, path), 6, "[1 4 5]")
}

func TestATornFileProvesNothing(t *testing.T) {
	path := t.TempDir()
	d := open(t, path, 1, "[]")
	must.OK(t, d.file.Truncate(20))
	must.OK(t, d.file.Close())
	open(t, path, 2, "[]")
}

func TestTheDeadAreBounded(t *testing.T) {
	var r record
	for r.Holder = 1; len(r.Dead) == 0 || r.Dead[len(r.Dead)-1] < 3*maxDead; r.Holder = r.Dead[len(r.Dead)-1] + 1 {
		r.bury()
	}
	must.Equal(t, "the oldest", r.Dead[0], 2*maxDead+1)
}

func TestPlaces(t *testing.T) {
	for name, c := range map[string]struct {
		before, now place
		same        bool
	}{
		"a restart":                       {place{"b", "", 1, 2}, place{"b", "", 1, 2}, true},
		"a reboot":                        {place{"b", "m", 1, 2}, place{"c", "m", 1, 2}, true},
		"a reboot, seen from a container": {place{"b", "", 1, 2}, place{"c", "", 1, 2}, false},
		"a cloned disk":                   {place{"b", "m", 1, 2}, place{"c", "n", 1, 2}, false},
		"a snapshot of the volume":        {place{"b", "m", 1, 2}, place{"b", "m", 3, 2}, false},
		"nothing known":                   {},
	} {
		must.Equal(t, name, c.before.is(c.now), c.same)
	}
}
