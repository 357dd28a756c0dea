package program

import (
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"sync"
	"testing"
)

// Lockstep is a lockstep binary and the variables to run it with. It inherits
// none, so that nothing leads it off this machine.
type Lockstep struct {
	Path string
	Env  []string
}

// building keeps two builds from both compiling what they share.
var building sync.Mutex

// Race reports whether the test runs under the race detector.
func Race() bool {
	build, _ := debug.ReadBuildInfo()
	return slices.Contains(build.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}

// BuildEnv returns the variables with which a go command compiles least. It shares
// the test's own packages, or under the race detector those of the container image.
func BuildEnv() []string {
	if Race() {
		return []string{"GOGC=400", "CGO_ENABLED=0"}
	}
	return []string{"GOGC=400"}
}

// Build builds the checkout in the folder source, with further build flags. It
// overrules any -race in GOFLAGS, which would make replicas too slow to hammer.
func Build(t testing.TB, source string, flags ...string) Lockstep {
	t.Helper()
	building.Lock()
	defer building.Unlock()
	path := filepath.Join(t.TempDir(), "lockstep")
	// Unlike go build, go run keeps the linked binary in the build cache.
	cmd := exec.Command("go", slices.Concat([]string{"run", "-race=false", "-exec=cp"}, flags, []string{"./cmd/lockstep", path})...)
	cmd.Dir, cmd.Env = source, append(os.Environ(), BuildEnv()...)
	Output(t, cmd)
	return Lockstep{Path: path}
}

// With returns the same binary with more variables, each written NAME=value.
func (l Lockstep) With(env ...string) Lockstep { return Lockstep{l.Path, slices.Concat(l.Env, env)} }

// Command returns a command line for Output or Start.
func (l Lockstep) Command(args ...string) *exec.Cmd {
	cmd := exec.Command(l.Path, args...)
	cmd.Env = append([]string{"AWS_EC2_METADATA_DISABLED=true"}, l.Env...)
	return cmd
}

// Serve starts a replica on a free port, and waits until it is ready.
func (l Lockstep) Serve(t testing.TB, args ...string) (url string, p *Process) {
	t.Helper()
	return l.ServeAt(t, FreeAddress(t), args...)
}

// ServeAt is Serve on an address that others have to know beforehand.
func (l Lockstep) ServeAt(t testing.TB, address string, args ...string) (url string, p *Process) {
	t.Helper()
	url, p = "http://"+address, Start(t, l.Command(append([]string{"serve", "--listen", address}, args...)...))
	p.Await(t, "the replica is ready", func() bool {
		response, err := http.Get(url + "/readyz")
		return err == nil && response.Body.Close() == nil && response.StatusCode == http.StatusOK
	})
	return url, p
}
