package console_test

import (
	"net/http"
	"strconv"
	"strings"
	"testing"

	"github.com/lockstep-cache/lockstep/internal/base/version"
	"github.com/lockstep-cache/lockstep/internal/testkit/fleettest"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
)

// await loads a page until it holds, since a busy replica may answer too late for one load.
func (b *browser) await(path, what string, holds func(*reply) bool) (r *reply) {
	b.t.Helper()
	must.Eventually(b.t, what, func() bool {
		r = b.get(path)
		return r.StatusCode == http.StatusOK && holds(r)
	})
	return r
}

func answered(r *reply) bool { return !r.shows("did not answer") }

func TestFleetPage(t *testing.T) {
	f := start(t)
	b := signedIn(t, f)
	for range 5 {
		f.Expect(t, http.StatusOK, f.Admin(), "orders:Get", "*")
	}
	f.Confirm(t)
	if n := count(t, f, "lockstep_iam.console_reports"); n != 0 {
		t.Errorf("%d replicas reported before anyone asked", n)
	}

	for _, replica := range f.Replicas { // Each one draws the lines of all.
		b.replicas = []*fleettest.Replica{replica}
		page := b.await("/console", "both charts have a line for each replica", func(r *reply) bool {
			return strings.Count(r.body, ` d="M`) == 4 && r.shows("2 of 2") && strings.Count(r.body, " held") == 2 && strings.Count(r.body, "listening") == 2
		})
		for _, listed := range f.Replicas {
			if row := page.row(listed.ID()); row[1] != "In step" || !strings.HasSuffix(row[2], "of 15 s") || !strings.Contains(row[4], "of 256 MB all") || !page.shows("none stale") || row[8] != version.String() {
				t.Errorf("row: %q", row)
			}
		}
		if page.Header.Get("Refresh") == "" || page.click("Pause").Header.Get("Refresh") != "" {
			t.Error("the page must refresh until it is paused")
		}
	}
}

func TestAReplicaIsCutOff(t *testing.T) {
	t.Parallel()
	f := fleettest.Start(t, fleettest.Options{Replicas: 2, TOML: "[auth.cache.fanout]\nlease_seconds = 60"})
	b := signedIn(t, f)
	b.await("/console/cache", "both have reported", answered)
	f.Replicas[1].Link.Cut()

	b.replicas = f.Replicas[:1]
	page := b.await("/console", "the page shows it behind", func(r *reply) bool { return r.row("replica-1")[1] == "Behind" && r.shows("1 of 2") })
	if lag := page.row("replica-1")[3]; lag == "0.0 ms" {
		t.Errorf("lag: %s", lag)
	}
	b.get("/console/cache").want(http.StatusOK, "replica-1 did not answer")

	// The replica itself cannot tell who is asking. It neither lets them in nor signs them out.
	b.replicas = f.Replicas[1:]
	if r := b.get("/console").want(http.StatusServiceUnavailable, "database").lacks("Signed in"); r.Header.Get("Refresh") == "" {
		t.Error("the page would not come back after the outage")
	}
	f.Replicas[1].Link.Heal()
	b.await("/console", "both are in step again", func(r *reply) bool { return r.shows("2 of 2") })
}

func TestCachePage(t *testing.T) {
	f := start(t)
	t.Run("CountersAddUp", on(f, countersAddUp))
	t.Run("Invalidate", on(f, invalidate))
}

func countersAddUp(t *testing.T, f *fleettest.Fleet) {
	b := signedIn(t, f)
	for range 3 {
		f.Replicas[0].Ask(t, f.Admin(), "orders:Get", "*")
	}
	f.Expect(t, http.StatusOK, f.Admin(), "orders:Get", "*")
	for query, want := range map[string]int{"": 5, "?replica=replica-0": 4, "?replica=replica-1": 1} {
		row := b.await("/console/cache"+query, "both have reported", answered).row("credential")
		reads := 0
		for _, cell := range row[3:7] {
			n, _ := strconv.Atoi(cell)
			reads += n
		}
		if reads != want {
			t.Errorf("%q: the credential cache shows %d reads, want %d: %q", query, reads, want, row)
		}
	}
}

func invalidate(t *testing.T, f *fleettest.Fleet) {
	f.Expect(t, http.StatusOK, f.Admin(), "orders:Get", "*")
	unseen := func(active bool) {
		f.Unseen(t, `UPDATE lockstep_iam.access_keys SET active = `+strconv.FormatBool(active))
	}
	unseen(false)
	page := signedIn(t, f).get("/console/cache")

	for _, word := range []string{"", "invalidate", "yes"} {
		page.post("Invalidate", "scope", "all", "confirm", word).want(http.StatusBadRequest, "Type INVALIDATE to empty")
	}
	page.post("Invalidate", "scope", "none").want(http.StatusBadRequest, "scope must be one of")
	refused := page.post("Invalidate", "scope", "role", "role_name", "kept").want(http.StatusBadRequest, "needs the selector account_id")
	if _, kept := refused.form("Invalidate"); kept.Get("scope") != "role" || kept.Get("role_name") != "kept" {
		t.Errorf("the form came back with %v", kept)
	}
	if n := count(t, f, "lockstep_iam.audit WHERE action = 'InvalidateCache'"); n != 0 {
		t.Fatalf("%d refused invalidations were made", n)
	}

	// What was typed for another scope is submitted too, and must not count.
	refused.do("Invalidate", "scope", "credential", "access_key_id", f.AccessKeyID).want(http.StatusOK, "in force on every replica")
	f.Expect(t, http.StatusUnauthorized, f.Admin(), "orders:Get", "*")
	unseen(true)
	page.do("Invalidate", "scope", "all", "confirm", "INVALIDATE")
	f.Expect(t, http.StatusOK, f.Admin(), "orders:Get", "*")
}
