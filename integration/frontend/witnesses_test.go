package frontend

import (
	"fmt"
	"net/http"
	"path/filepath"
	"regexp"
	"sync"
	"testing"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/iam"

	"github.com/lockstep-cache/lockstep/fanout"
	"github.com/lockstep-cache/lockstep/internal/cli/probe"
	"github.com/lockstep-cache/lockstep/internal/server/config"
	"github.com/lockstep-cache/lockstep/internal/testkit/fleettest"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
	"github.com/lockstep-cache/lockstep/internal/testkit/program"
)

func TestAWriteNamesTheReplicaThatItWaitsFor(t *testing.T) {
	t.Parallel()
	f := fleettest.Start(t, fleettest.Options{Witnesses: 3, TOML: "[auth.cache.fanout]\nlease_seconds = 1.5\ngrace_seconds = 600"})
	writer, cut := f.Replicas[0], f.Replicas[1:]
	for _, r := range cut { // They are a majority, and vouch for each other.
		r.Link.Cut()
	}
	f.SQL(t, `SELECT lockstep.invalidate('key:AKIAGONE')`)
	const waiting = ": the fleet is waiting for replica replica-"
	var calls sync.WaitGroup
	call := func(name string, test func(*testing.T)) { calls.Go(func() { t.Run(name, test) }) }
	confirmed := make(chan struct{})
	go func() {
		defer close(confirmed)
		t.Run("cache confirm", func(t *testing.T) {
			_, notes := f.Shell().Run(t, []string{"cache", "confirm"}, "", 0, "in force on every replica")
			must.Contain(t, notes, waiting)
		})
	}()
	defer func() {
		for _, r := range cut {
			r.Link.Heal()
		}
		<-confirmed
	}()
	call("command line", func(t *testing.T) {
		f.Shell().Expect(t, "iam create-user --user-name alice", "", 1, "committed but unconfirmed"+waiting)
	})
	call("AWS", func(t *testing.T) {
		_, err := iam.NewFromConfig(writer.AWS(f.Admin())).CreateUser(t.Context(), &iam.CreateUserInput{UserName: aws.String("bob")})
		must.Contain(t, fmt.Sprint(err), "CommittedButUnconfirmed", waiting, "for at most another 9m")
	})
	call("the retry of a deletion", func(t *testing.T) {
		fleettest.Send(t, writer.Operator, http.StatusServiceUnavailable, "DELETE /management/accounts/999999999999", "", "may be unconfirmed"+waiting)
	})
	calls.Wait()
	stdout, notes := f.Shell().Run(t, []string{"status"}, "", 1, "replica-1 is silent, and may be serving on vouches")
	must.Contain(t, stdout+notes, " silent ", "absent: no replica", "No majority of the witnesses is ready", "lockstep declare-dead --yes")
	must.Eventually(t, "all four have given up once", func() bool {
		return regexp.MustCompile(`_count\{outcome="unconfirmed"\} ([4-9]|\d\d)`).MatchString(fleettest.Send(t, writer.Operator, http.StatusOK, "GET /metrics", ""))
	})
}

func TestWitnessesOverTLSWithAPrivateCA(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	files := config.TLS{CertFile: filepath.Join(dir, "cert"), KeyFile: filepath.Join(dir, "key")}
	trusting := writeCertificate(t, files)
	f := fleettest.Start(t, fleettest.Options{
		Replicas: 4, Witnesses: 3, TOML: brief + fmt.Sprintf("[tls]\ncert_file = %q\nkey_file = %q", files.CertFile, files.KeyFile),
		Configure: func(i int, cfg *config.Config) {
			if i < 3 {
				cfg.Auth.Cache.Fanout.WitnessCAFile = files.CertFile
			}
		},
	})
	wary := f.Replicas[3]
	for _, r := range f.Replicas {
		r.Operator.HTTP = trusting
	}
	pgtest.Until(t, f.Pool, `health ~ 'unreachable_witnesses' FROM lockstep.roster WHERE id = 'replica-3'`)
	report, err := probe.Run(t.Context(), f.Replicas[0].Operator)
	must.OK(t, err)
	must.Contain(t, fmt.Sprint(report.Faults), "replica-3 cannot reach witnesses", "certificate", "witness_ca_file")
	f.Expect(t, http.StatusOK, f.Admin(), action, order) // The probe's account has dropped some entries.
	wary.Link.Cut()
	f.Replicas = f.Replicas[:3]
	f.Outage(t)
	f.Expect(t, http.StatusOK, f.Admin(), action, order)

	must.Eventually(t, "the replica without the CA has lost its lease", func() bool { return !wary.Leased() })
	fleettest.Send(t, wary.Operator, http.StatusServiceUnavailable, "GET /readyz", "", "no majority of its witnesses vouches")
	seen := wary.Runner().Node.Status().Quorum.Witnesses[0]
	must.Equal(t, "its view of a witness", seen.State, fanout.WitnessUnreachable)
	must.Contain(t, seen.Cause, "certificate")
}

func TestStatusAndProbeFailForAPathThatDoesNotWork(t *testing.T) {
	t.Parallel()
	nowhere := "http://" + program.FreeAddress(t)
	f := fleettest.Start(t, fleettest.Options{Replicas: -1, Witnesses: 3, TOML: brief, Configure: func(i int, cfg *config.Config) {
		if cfg.Auth.Cache.Fanout.Witnesses[2] = nowhere; i == 2 {
			cfg.AdvertiseURL = nowhere
		}
	}})
	for range 3 {
		f.Add(t)
	}
	must.Eventually(t, "the path has been tried", func() bool { return f.Replicas[0].Runner().Node.Status().UnreachableWitnesses != "" })
	for _, command := range []string{"status", "probe"} {
		f.Shell().Expect(t, command, "", 1, "replica-0 cannot reach witnesses that it needs in an outage: "+nowhere)
	}
}

func TestStatusWithoutWitnessesInForce(t *testing.T) {
	t.Parallel()
	f := fleettest.Start(t, fleettest.Options{Replicas: 2, Witnesses: 5, Configure: func(i int, cfg *config.Config) {
		if cfg.Auth.Cache.Fanout.Lease = 2; i == 0 {
			cfg.Auth.Cache.Fanout = config.Fanout{Lease: 600, Grace: 300}
		}
	}})
	plain, listing, sh := f.Replicas[0], f.Replicas[1], f.Shell()
	must.Eventually(t, "the roster has the problem", func() bool {
		roster, err := plain.Runner().Node.Roster(t.Context())
		return err == nil && roster[1].WitnessProblem != ""
	})
	sh.Expect(t, "status", "", 0, "replica-1 will not serve through an outage, because it has no list of witnesses that is in force: only 1 of the 5")

	plain.Link.Cut()
	must.Contain(t, sh.Expect(t, "status", "", 1, "replica-0 cannot read Postgres, and no witnesses carry it"), "of 600 s")
	listing.Link.Cut()
	must.Eventually(t, "the lease has ended", func() bool { return !listing.Leased() })
	sh.Expect(t, "status --endpoint "+listing.URL(), "", 1, "holds no lease: it has not heard from its database in time, and its list of witnesses is not in force")
}
