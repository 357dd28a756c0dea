//go:build unix

package compat

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
	"github.com/lockstep-cache/lockstep/internal/testkit/program"
)

func TestMain(m *testing.M) { pgtest.Main(m) }

const checkout = "../../.."

// A release is a commit, and the format in which it stores data.
type release struct {
	format int
	commit string
}

// releases has one release of each format, the latest last.
var releases = []release{{1, "0fbf44b"}, {2, "e8d8a00"}}

// source returns a folder with the release's source. The folder is the same in
// every run, since Go's build cache knows a package by its path.
func (r release) source(t *testing.T) string {
	t.Helper()
	if exec.Command("git", "-C", checkout, "cat-file", "-e", r.commit).Run() != nil {
		program.Missing(t, "git, and a clone whose history has the release "+r.commit)
	}
	cache, err := os.UserCacheDir()
	must.OK(t, err)
	dir := filepath.Join(cache, "lockstep-test", r.commit)
	if _, err := os.Stat(dir); err == nil {
		return dir
	}
	must.OK(t, os.MkdirAll(filepath.Dir(dir), 0o700))
	partial, err := os.MkdirTemp(filepath.Dir(dir), "partial-")
	must.OK(t, err)
	archive := filepath.Join(t.TempDir(), "release.tar")
	program.Output(t, exec.Command("git", "-C", checkout, "archive", "--output", archive, r.commit))
	program.Output(t, exec.Command("tar", "-xf", archive, "-C", partial))
	if os.Rename(partial, dir) != nil { // Another run was first.
		must.OK(t, os.RemoveAll(partial))
	}
	return dir
}
