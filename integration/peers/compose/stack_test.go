// Package compose_test runs deploy/compose.yaml with Docker Compose.
package compose_test

import (
	"crypto/rand"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/lockstep-cache/lockstep/internal/base/seal"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/program"
)

const repository = "../../.."

// stack is deploy/compose.yaml, running on images built without a registry.
type stack struct {
	t       *testing.T
	env     []string
	command []string // docker compose, for this project
}

// composeCommand also checks for all else that building the stack offline takes.
func composeCommand(t *testing.T) []string {
	t.Helper()
	program.Need(t, "docker", "make")
	if exec.Command("docker", "info").Run() != nil {
		program.Missing(t, "a Docker engine")
	}
	servers, _ := filepath.Glob("/usr/lib/postgresql/*/bin/postgres")
	if _, err := os.Stat("/usr/sbin/haproxy"); err != nil || len(servers) == 0 {
		program.Missing(t, "Debian's postgresql and haproxy, to build images from")
	}
	if exec.Command("docker", "compose", "version").Run() == nil {
		return []string{"docker", "compose"}
	}
	program.Need(t, "docker-compose")
	return []string{"docker-compose"}
}

func startStack(t *testing.T) *stack {
	project := "lockstep-test-" + strings.ToLower(rand.Text()[:8])
	s := &stack{t: t, command: append(composeCommand(t), "-p", project, "-f", repository+"/deploy/compose.yaml")}
	replica, postgres, haproxy := project+":replica", project+":postgres", project+":haproxy"
	s.env = append(os.Environ(), "LOCKSTEP_IMAGE="+replica, "POSTGRES_IMAGE="+postgres, "HAPROXY_IMAGE="+haproxy,
		"LOCKSTEP_MASTER_KEY="+seal.GenerateKey(), "POSTGRES_PASSWORD=p@ss/"+rand.Text(), "LOCKSTEP_PUBLISH=127.0.0.1:", "LOCKSTEP_PUBLISH_GATEWAY=127.0.0.1:")

	s.removeAtEnd()
	s.run(repository+"/deploy/postgres-image.sh", postgres)
	s.run(repository+"/deploy/haproxy-image.sh", haproxy)
	// Without -trimpath, which would compile the standard library once more.
	s.run("make", "-C", repository, "image", "IMAGE="+replica, "IMAGE_CONTEXT="+t.TempDir(), "VERSION=v0.0.0-test", "BUILD_FLAGS=-race=false")

	t.Cleanup(func() {
		if t.Failed() {
			t.Log(s.compose("logs", "--no-color", "--tail=30"))
		}
	})
	s.compose("up", "-d")
	return s
}

// removeAtEnd leaves the clean-up to a process that waits for its input to
// close, so that it happens even if the test binary is killed or times out.
func (s *stack) removeAtEnd() {
	const script = `trap '' INT TERM HUP; cat; "$@" down --volumes --timeout=0 --rmi=all`
	janitor := exec.Command("sh", append([]string{"-c", script, "janitor"}, s.command...)...)
	janitor.Env = s.env
	lifeline, err := janitor.StdinPipe()
	if err == nil {
		err = janitor.Start()
	}
	must.OK(s.t, err)
	s.t.Cleanup(func() {
		lifeline.Close()
		if err := janitor.Wait(); err != nil {
			s.t.Errorf("remove the stack: %v", err)
		}
	})
}

func (s *stack) run(args ...string) string {
	s.t.Helper()
	cmd := exec.Command(args[0], args[1:]...)
	cmd.Env = s.env
	return program.Output(s.t, cmd)
}

func (s *stack) compose(args ...string) string {
	s.t.Helper()
	return s.run(slices.Concat(s.command, args)...)
}

// awaitHealthy waits for the image's own health check, and returns the container's id.
func (s *stack) awaitHealthy(service string) string {
	s.t.Helper()
	id := s.compose("ps", "-q", service)
	must.Eventually(s.t, service+" is healthy", func() bool {
		return s.run("docker", "inspect", "--format={{.State.Health.Status}}", id) == "healthy"
	})
	return id
}
