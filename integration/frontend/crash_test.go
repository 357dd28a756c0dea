package frontend

import (
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/lockstep-cache/lockstep/internal/testkit/fleettest"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
	"github.com/lockstep-cache/lockstep/internal/testkit/program"
)

// crashes is three witnesses that run as processes. Their grace outlasts any test, so a change
// that is confirmed has not waited for it.
type crashes struct {
	*fleettest.Fleet
	t         testing.TB
	binary    program.Lockstep
	folders   string // empty for no state_dir
	addresses [3]string
	processes [3]*program.Process
	sh        fleettest.Shell
}

const crashLease = 2 * time.Second

func startCrashes(t testing.TB, folders string) *crashes {
	c := &crashes{Fleet: fleettest.Start(t, fleettest.Options{Replicas: -1}), t: t, folders: folders}
	for i := range c.addresses {
		c.addresses[i] = program.FreeAddress(t)
	}
	c.binary = program.Build(t, "../..").With("LOCKSTEP_DATABASE_URL="+c.DatabaseURL, "LOCKSTEP_MASTER_KEY="+c.MasterKey,
		"LOCKSTEP_AUTH_CACHE_FANOUT_LEASE_SECONDS="+strconv.Itoa(int(crashLease.Seconds())), "LOCKSTEP_AUTH_CACHE_FANOUT_GRACE_SECONDS=3600",
		"LOCKSTEP_AUTH_CACHE_FANOUT_WITNESSES=http://"+strings.Join(c.addresses[:], ",http://"))
	c.sh = fleettest.Shell{"LOCKSTEP_ENDPOINT": "http://" + c.addresses[0], "LOCKSTEP_ADMIN_PASSWORD": c.AdminPassword}
	c.start(0, 1, 2)
	c.awaitFloors()
	return c
}

func (c *crashes) awaitFloors() {
	pgtest.Until(c.t, c.Pool, `count(floor) = 3 FROM lockstep.roster WHERE term IS NOT NULL`)
}

func (c *crashes) start(replicas ...int) {
	for _, i := range replicas {
		binary := c.binary.With("LOCKSTEP_REPLICA_ID=replica-" + strconv.Itoa(i))
		if c.folders != "" {
			binary = binary.With("LOCKSTEP_STATE_DIR=" + filepath.Join(c.folders, strconv.Itoa(i)))
		}
		_, c.processes[i] = binary.ServeAt(c.t, c.addresses[i])
	}
}

func (c *crashes) killAndStart(replicas ...int) {
	for _, i := range replicas {
		c.processes[i].Stop(os.Kill, time.Minute)
	}
	c.start(replicas...)
}

func TestAStateDirEndsTheWaitForTheDead(t *testing.T) {
	program.Long(t)
	t.Parallel()
	c := startCrashes(t, t.TempDir())
	for i, killed := range [][]int{{0, 1, 2}, {1}, {2}} {
		c.killAndStart(killed...)
		c.sh.Expect(t, "iam create-user --user-name u"+strconv.Itoa(i), "", 0, "")
	}
	c.awaitFloors()
	must.Equal(t, "quiet witnesses", pgtest.Value[int](t, c.Pool, `SELECT count(*) FROM lockstep.witness WHERE quiet_left > '0'`), 0)

	out, err := c.binary.With("LOCKSTEP_STATE_DIR="+filepath.Join(c.folders, "0")).Command("serve", "--listen", program.FreeAddress(t)).CombinedOutput()
	must.Equal(t, "a second replica starts in one folder", err == nil, false)
	must.Contain(t, string(out), "state_dir", "each replica needs a folder of its own")
}

func TestWithoutAProofTheOperatorDeclaresTheDead(t *testing.T) {
	program.Long(t)
	t.Parallel()
	c := startCrashes(t, "")
	c.killAndStart(0, 1, 2)
	c.sh.Expect(t, "iam create-user --user-name alice", "", 1, "`lockstep declare-dead --yes` ends the wait")
	_, fault := c.sh.Run(t, []string{"status"}, "", 1, "If they are dead, run `lockstep declare-dead --yes`")
	must.Contain(t, fault, "have stopped: replica-0 (last seen 2", "replica-1 (last seen", "replica-2 (last seen")
	c.sh.Expect(t, "declare-dead", "", 1, "add --yes")
	c.sh.Expect(t, "declare-dead --yes", "", 0, "Declared dead: replica-0, replica-1, replica-2.")
	c.sh.Expect(t, "iam create-user --user-name bob", "", 0, "bob")
	c.sh.Expect(t, "status", "", 0, "ready")
	c.sh.Expect(t, "audit --action DeclareReplicasDead", "", 0, "replica-0, replica-1, replica-2")
	c.sh.Expect(t, "declare-dead --yes", "", 0, "none")
}

// BenchmarkReturnFromACrash times the first confirmed change, from when every replica is killed.
func BenchmarkReturnFromACrash(b *testing.B) {
	c := startCrashes(b, b.TempDir())
	var worst time.Duration
	for i := 0; b.Loop(); i++ {
		c.awaitFloors()
		began := time.Now()
		c.killAndStart(0, 1, 2)
		c.sh.Expect(b, "iam create-user --user-name u"+strconv.Itoa(i), "", 0, "")
		worst = max(worst, time.Since(began))
	}
	b.ReportMetric(float64(worst), "ns/op")
	b.ReportMetric(float64(crashLease), "lease-ns")
}
