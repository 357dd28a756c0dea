//go:build unix

package dev_test

import (
	"fmt"
	"net/http"
	"os"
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

// startWitnessed fails if dev's own probe was not confirmed, as it is not while a
// grace is waited out, or if its list is not in force when it says that it is ready.
func (term terminal) startWitnessed(t *testing.T, command string) *fleet {
	t.Helper()
	f := term.start(t, command)
	if log := f.process.Log.String(); strings.Contains(log, "Warning") {
		t.Fatal(log)
	}
	pool := pgtest.Pool(t, f.DatabaseURL)
	defer pool.Close()
	var urls []string
	for i, r := range f.Replicas {
		must.Equal(t, r.URL+" is a witness", r.Witness, i < 3)
		urls = append(urls, r.URL)
	}
	slices.Sort(urls[:3])
	must.Equal(t, "the list in force", pgtest.Value[string](t, pool, `SELECT lockstep.witness_list()`), strings.Join(urls[:3], " "))
	return f
}

func (f *fleet) kill(t *testing.T, replica int) {
	t.Helper()
	must.OK(t, syscall.Kill(f.Replicas[replica-1].PID, syscall.SIGKILL))
	f.awaitLine(t, fmt.Sprintf("replica-%d has exited", replica))
}

func (f *fleet) awaitLine(t *testing.T, text string) {
	t.Helper()
	f.process.Await(t, "dev prints "+text, func() bool { return strings.Contains(f.process.Log.String(), text) })
}

// awaitConfirmed gives up long before a grace would end.
func (term terminal) awaitConfirmed(t *testing.T) {
	t.Helper()
	must.Eventually(t, "a change is confirmed", func() bool {
		_, err := term.try(t, "source .lockstep/env; lockstep probe")
		return err == nil
	})
}

func TestAnOutageIsServedThroughAndLeavesNoGraceToWaitOut(t *testing.T) {
	program.Long(t)
	needPostgresBinaries(t)
	term := newTerminal(t)
	command := "lockstep dev" + term.shortLease(t, "")
	term.expectRefusal(t, "lockstep dev postgres stop", "no `lockstep dev` is running")
	f := term.startWitnessed(t, command+" --replicas 4")
	stranger := webtest.Send(t, webtest.Request(t, http.MethodPost, f.Control.URL+"/postgres/stop", ""))
	must.Equal(t, "an order without the token", stranger.Status, http.StatusUnauthorized)

	pids := term.processes(t, f)
	term.run(t, "lockstep dev postgres start; lockstep dev postgres stop; cd /; lockstep dev postgres stop --dir $OLDPWD/.lockstep")
	for i, r := range f.Replicas {
		must.Eventually(t, r.URL+" has outlived its lease", func() bool {
			return strings.Contains(must.Read(t, term.path(fmt.Sprintf(".lockstep/replica-%d.log", i+1))), "serving on the witnesses' vouches")
		})
		must.Equal(t, r.URL, ask(t, r.URL, aws.Credentials{AccessKeyID: f.AccessKeyID, SecretAccessKey: f.SecretAccessKey}), http.StatusOK)
	}
	// No replica can tell the database that it leaves.
	must.OK(t, syscall.Kill(-f.process.PID(), syscall.SIGINT))
	must.OK(t, f.process.Wait())
	if slices.ContainsFunc(pids, running) {
		t.Error("a process outlived Ctrl-C")
	}

	f = term.startWitnessed(t, command)
	term.run(t, "lockstep dev postgres stop; lockstep dev postgres start")
	term.callIAM(t, "Action=CreateUser&UserName=after")

	// The survivor brings the list and its grace into the next epoch.
	f.kill(t, 1)
	term.run(t, "lockstep dev postgres stop")
	f.kill(t, 2)
	term.run(t, "lockstep dev postgres start")
	term.awaitConfirmed(t)
}

func TestOnTheUsersDatabaseDeadWitnessesLeaveNoGraceToWaitOut(t *testing.T) {
	program.Long(t)
	if runtime.GOOS != "linux" {
		t.Skip("only on Linux do the replicas die with dev")
	}
	term := newTerminal(t)
	database := pgtest.Database(t)
	command := "lockstep dev --database-url '" + database + "'" + term.shortLease(t, "")
	f := term.startWitnessed(t, command)
	term.expectRefusal(t, "lockstep dev postgres stop", "--database-url")
	f.process.Stop(os.Kill, 0)
	term.expectRefusal(t, "lockstep dev postgres stop", "no `lockstep dev` is running")

	f = term.startWitnessed(t, command)
	f.kill(t, 3)
	term.awaitConfirmed(t)
	f.kill(t, 1)
	term.awaitConfirmed(t)
}
