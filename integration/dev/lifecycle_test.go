//go:build unix

package dev_test

import (
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/aws/aws-sdk-go-v2/aws"

	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
	"github.com/lockstep-cache/lockstep/internal/testkit/program"
	"github.com/lockstep-cache/lockstep/internal/testkit/webtest"
)

// servedBy returns the replicas that answer six requests, all of which must succeed.
func servedBy(t *testing.T, url string) []string {
	t.Helper()
	var replicas []string
	for range 6 {
		response := webtest.Send(t, webtest.Request(t, http.MethodGet, url, ""))
		must.Equal(t, url, response.Status, http.StatusOK)
		replicas = append(replicas, response.Header.Get("Lockstep-Replica"))
	}
	slices.Sort(replicas)
	return slices.Compact(replicas)
}

func awaitServedBy(t *testing.T, url string, want ...string) {
	t.Helper()
	must.Eventually(t, fmt.Sprint(url, " is served by ", want), func() bool { return slices.Equal(servedBy(t, url), want) })
}

// callIAM makes a call that must succeed, with what the fleet's variables say.
func (term terminal) callIAM(t *testing.T, form string) {
	t.Helper()
	env := strings.Fields(term.run(t, `echo "$AWS_ENDPOINT_URL/" "$AWS_ACCESS_KEY_ID" "$AWS_SECRET_ACCESS_KEY"`))
	key := aws.Credentials{AccessKeyID: env[1], SecretAccessKey: env[2]}
	reply := webtest.Send(t, webtest.Sign(t, webtest.Request(t, http.MethodPost, env[0], form), key, "iam", form))
	must.Equal(t, reply.Text, reply.Status, http.StatusOK)
}

func TestDataOutlivesEveryWayOfStoppingAndNoProcessDoes(t *testing.T) {
	program.Long(t)
	needPostgresBinaries(t)
	term := newTerminal(t)
	command := "lockstep dev --replicas 1" + term.shortLease(t, "")
	first := term.start(t, command)
	term.callIAM(t, "Action=CreateUser&UserName=kept")
	for _, name := range []string{"env", "dev.json", "dev-state.json"} {
		file, err := os.Stat(term.path(".lockstep/" + name))
		must.OK(t, err)
		if file.Mode() != 0o600 {
			t.Errorf("%s has mode %v", name, file.Mode())
		}
	}
	term.expectRefusal(t, "lockstep dev --port 0", "already running in .lockstep")

	// Ctrl-C signals the whole process group.
	pids := term.processes(t, first)
	must.OK(t, syscall.Kill(-first.process.PID(), syscall.SIGINT))
	must.OK(t, first.process.Wait())
	if slices.ContainsFunc(pids, running) {
		t.Error("a process outlived Ctrl-C")
	}
	if _, err := os.Stat(term.path(".lockstep/dev.json")); err == nil {
		t.Error("dev.json still announces the fleet")
	}

	if runtime.GOOS == "linux" {
		killed := term.start(t, command)
		pids = term.processes(t, killed)
		must.OK(t, syscall.Kill(killed.process.PID(), syscall.SIGKILL))
		awaitExit(t, pids)
	}

	// A shell that has sourced another fleet's variables must not mislead it.
	term.env = append(term.env, "LOCKSTEP_MASTER_KEY_FILE=/absent", "LOCKSTEP_DATABASE_URL=stale", "LOCKSTEP_TOKEN=stale")
	last := term.start(t, command)
	if last.Installation != first.Installation {
		t.Error("the credentials changed")
	}
	term.callIAM(t, "Action=GetUser&UserName=kept")
	pids = term.processes(t, last)
	must.OK(t, syscall.Kill(last.process.PID(), syscall.SIGTERM))
	must.OK(t, last.process.Wait())
	if slices.ContainsFunc(pids, running) {
		t.Error("a process outlived SIGTERM")
	}
}

func TestStopsWhenGoRunIsTerminated(t *testing.T) {
	program.Long(t)
	needPostgresBinaries(t)
	term := newTerminal(t)
	checkout, err := filepath.Abs(repository)
	must.OK(t, err)
	f := term.start(t, fmt.Sprintf("go -C %q run ./cmd/lockstep dev --replicas 1 --dir %q", checkout, term.path(".lockstep")))
	pids := term.processes(t, f)
	t.Cleanup(func() { _ = syscall.Kill(-f.process.PID(), syscall.SIGINT) })
	must.OK(t, syscall.Kill(f.process.PID(), syscall.SIGTERM))
	awaitExit(t, pids)
}

func TestGatewayAndEndpointSurviveAKilledReplica(t *testing.T) {
	term := newTerminal(t)
	upstream := webtest.Serve(t, func(http.ResponseWriter, *http.Request) {})
	gateway := program.FreeAddress(t)
	database := " --database-url '" + pgtest.Database(t) + "'"
	f := term.start(t, "lockstep dev"+database+term.shortLease(t, fmt.Sprintf(`
		[[gateway]]
		name = "shop"
		listen = %q
		upstream = %q
		[[gateway.route]]
		match = "GET /open"
		public = true`, gateway, upstream)))
	urls := []string{f.Endpoint + "/healthz", "http://" + gateway + "/open"}
	for _, url := range urls {
		awaitServedBy(t, url, "replica-1", "replica-2", "replica-3")
	}
	if _, err := os.Stat(term.path(".lockstep/postgres")); err == nil {
		t.Error("dev started a Postgres in spite of --database-url")
	}
	term.expectRefusal(t, "lockstep dev --port 0 --dir other"+database, "was not set up by")

	f.kill(t, 2)
	for _, url := range urls {
		awaitServedBy(t, url, "replica-1", "replica-3")
	}
	term.run(t, "lockstep cache confirm")
}

func TestBadInputIsRefusedByName(t *testing.T) {
	term := newTerminal(t)
	taken, err := net.Listen("tcp", "127.0.0.1:0")
	must.OK(t, err)
	defer taken.Close()
	port := taken.Addr().(*net.TCPAddr).Port
	must.Write(t, term.path("typo.toml"), "[auth.cache]\nttl_secnds = 5\n")
	must.Write(t, term.path("env"), "the user's own")
	for flags, want := range map[string]string{
		fmt.Sprint("--port ", port): fmt.Sprintf("port %d is not free", port),
		"--port 70000":              "--port must be",
		"--replicas 0":              "--replicas must be",
		"--config typo.toml":        "ttl_seconds",
		"--config absent.toml":      "absent.toml",
		"--dir typo.toml":           "--dir",
		"--dir .":                   "env is in the way",
		"--database-url postgres://nobody@" + program.FreeAddress(t) + "/none": "refused",
	} {
		term.expectRefusal(t, "lockstep dev --port 0 "+flags, want)
	}
	must.Equal(t, "the user's file", must.Read(t, term.path("env")), "the user's own")
}
