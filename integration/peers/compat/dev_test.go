//go:build unix

package compat

import (
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/lockstep-cache/lockstep/internal/dev/localpg"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/program"
)

// perRun matches what differs between runs of dev: ports, process ids, and the token for its control port.
var perRun = regexp.MustCompile(`(127\.0\.0\.1:|\.pid = |\.control\.token = ")\w+`)

func (u upgrade) opensDevFolder(t *testing.T) {
	if _, err := localpg.Installed(0); err != nil { // or dev would download them
		program.Missing(t, "Postgres's binaries")
	}
	dir := filepath.Join(t.TempDir(), ".lockstep")
	old, before := startDev(t, u.released, dir)
	key, token := reader(t, old, "alice"), old.run(t, "service-account create --scope readonly monitor")
	revoked := old.run(t, "service-account issue monitor")
	old.run(t, "service-account revoke-token "+revoked.TokenID)
	old.stop(t)

	upgraded, after := startDev(t, u.current, dir)
	expectKept(t, "lines of dev.json and env", before, after)
	must.Equal(t, "the access key", upgraded.ask(t, key, "rules:Get", "*"), http.StatusOK)
	must.Equal(t, "the service token", upgraded.ask(t, token, "rules:Get", "*"), http.StatusOK)
	must.Equal(t, "the revoked token", upgraded.ask(t, revoked, "rules:Get", "*"), http.StatusUnauthorized)
	must.Contain(t, upgraded.text(t, "iam list-users"), "alice")
}

// startDev also returns what dev publishes for scripts.
func startDev(t *testing.T, v program.Lockstep, dir string) (r *replica, published []string) {
	r = new(replica)
	r.process = program.Start(t, v.With("PATH="+os.Getenv("PATH")).Command("dev", "--dir", dir, "--port", "0"))
	t.Cleanup(func() { r.process.Stop(os.Interrupt, time.Minute) }) // so that it stops its Postgres
	r.process.Await(t, "dev is ready", func() bool {
		_, err := os.Stat(filepath.Join(dir, "dev.json"))
		return err == nil
	})
	text := must.Read(t, filepath.Join(dir, "dev.json"))
	info := must.Decode[output](t, text)
	r.url, r.Lockstep = info.Endpoint, v.With("LOCKSTEP_ENDPOINT="+info.Endpoint, "LOCKSTEP_ADMIN_PASSWORD="+info.AdminPassword)
	lines := flatten("", []byte(text))
	for line := range strings.Lines(must.Read(t, filepath.Join(dir, "env"))) {
		if variable, ok := strings.CutPrefix(line, "export "); ok {
			lines = append(lines, strings.TrimSpace(variable))
		}
	}
	for _, line := range lines {
		published = append(published, perRun.ReplaceAllString(line, "$1"))
	}
	return r, published
}
