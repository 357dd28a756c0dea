//go:build unix

// Package dev_test drives `lockstep dev` as a user does: the built binary, a
// shell, the AWS CLI and curl.
package dev_test

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/lockstep-cache/lockstep/internal/cli/client"
	"github.com/lockstep-cache/lockstep/internal/dev/localpg"
	"github.com/lockstep-cache/lockstep/internal/operation/admin"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
	"github.com/lockstep-cache/lockstep/internal/testkit/program"
)

const repository = "../.."

func TestMain(m *testing.M) { pgtest.Main(m) }

// needPostgresBinaries is for a test of the server that dev runs by itself, which
// it would otherwise download.
func needPostgresBinaries(t testing.TB) {
	t.Helper()
	if _, err := localpg.Installed(0); err != nil {
		program.Missing(t, "Postgres as binaries")
	}
}

// terminal is a user's working folder.
type terminal struct {
	dir string
	bin string // first on its PATH
	env []string
}

func newTerminal(t *testing.T) terminal {
	t.Parallel()
	return openTerminal(t)
}

func openTerminal(t testing.TB) terminal {
	program.Need(t, "bash")
	dir, bin := t.TempDir(), filepath.Dir(program.Build(t, repository).Path)
	must.OK(t, os.Chmod(dir, 0o700)) // like /root, which Postgres's user cannot enter
	return terminal{dir, bin, program.Environ(append(program.BuildEnv(), "PATH="+bin+":"+os.Getenv("PATH"), "GOBIN="+bin)...)}
}

// needAWSCLI wraps it, so that a version that ignores AWS_ENDPOINT_URL, such as
// Debian 12's, does not call AWS itself.
func (term terminal) needAWSCLI(t *testing.T) {
	t.Helper()
	program.Need(t, "aws")
	path, _ := exec.LookPath("aws")
	wrapper := fmt.Sprintf("#!/bin/sh\nexec %q --endpoint-url \"${AWS_ENDPOINT_URL:?}\" \"$@\"\n", path)
	must.OK(t, os.WriteFile(filepath.Join(term.bin, "aws"), []byte(wrapper), 0o755))
}

func (term terminal) path(name string) string { return filepath.Join(term.dir, name) }

// shortLease writes a file for --config that keeps waits for a lease short.
func (term terminal) shortLease(t *testing.T, more string) string {
	must.Write(t, term.path("lockstep.toml"), more+"\n[auth.cache.fanout]\nlease_seconds = 2\n")
	return " --config lockstep.toml"
}

func (term terminal) try(t *testing.T, script string) (string, error) {
	ctx, cancel := context.WithTimeout(t.Context(), 6*time.Minute)
	defer cancel()
	cmd := exec.CommandContext(ctx, "bash", "-e", "-o", "pipefail", "-c", script)
	cmd.Dir, cmd.Env = term.dir, term.env
	out, err := cmd.CombinedOutput()
	return strings.TrimSpace(string(out)), err
}

// run runs a script against the fleet.
func (term terminal) run(t *testing.T, script string) string {
	t.Helper()
	out, err := term.try(t, "source .lockstep/env\n"+script)
	if err != nil {
		t.Fatalf("%s: %v\n%s", script, err, out)
	}
	return out
}

func (term terminal) expectRefusal(t *testing.T, command, want string) {
	t.Helper()
	if out, err := term.try(t, "exec "+command); err == nil || !strings.Contains(out, want) {
		t.Errorf("%s: %v, want a failure that mentions %q:\n%s", command, err, want, out)
	}
}

// fleet is a running `lockstep dev` and its dev.json.
type fleet struct {
	admin.Installation
	Endpoint    string `json:"endpoint"`
	DatabaseURL string `json:"database_url"`
	Replicas    []struct {
		URL     string `json:"url"`
		PID     int    `json:"pid"`
		Witness bool   `json:"witness"`
	} `json:"replicas"`
	Control struct {
		URL string `json:"url"`
	} `json:"control"`

	process *program.Process
}

// start runs a command line that starts dev, and waits until the fleet is ready.
func (term terminal) start(t testing.TB, command string) *fleet {
	t.Helper()
	cmd := exec.Command("bash", "-c", "exec "+command+" --port 0")
	cmd.Dir, cmd.Env = term.dir, term.env
	p := program.Start(t, cmd)
	t.Cleanup(func() { p.Stop(os.Interrupt, time.Minute) })
	p.Await(t, "dev is ready", func() bool { return strings.Contains(p.Log.String(), "Ctrl-C stops") })
	f := must.Decode[*fleet](t, must.Read(t, term.path(".lockstep/dev.json")))
	f.process = p
	return f
}

func (f *fleet) operator(url string) client.Client {
	return client.Client{Endpoint: url, User: f.AdminUser, Password: f.AdminPassword}
}

// processes lists the replicas, dev's own Postgres and its helpers.
func (term terminal) processes(t *testing.T, f *fleet) []int {
	t.Helper()
	pool := pgtest.Pool(t, f.DatabaseURL)
	defer pool.Close()
	pids := pgtest.Value[[]int](t, pool, `
		SELECT array_agg(pid) || split_part(pg_read_file('postmaster.pid'), E'\n', 1)::int FROM pg_stat_activity`)
	for _, r := range f.Replicas {
		pids = append(pids, r.PID)
	}
	return pids
}

func running(pid int) bool {
	stat, _ := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	return syscall.Kill(pid, 0) == nil && !strings.Contains(string(stat), ") Z ")
}

func awaitExit(t *testing.T, pids []int) {
	t.Helper()
	must.Eventually(t, "every process has exited", func() bool { return !slices.ContainsFunc(pids, running) })
}
