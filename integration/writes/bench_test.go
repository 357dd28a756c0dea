package writes

import (
	"net/http"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/time/rate"

	"github.com/lockstep-cache/lockstep/internal/testkit/fleettest"
	"github.com/lockstep-cache/lockstep/internal/testkit/measure"
)

const (
	// clients each ask for a session as soon as they have the last, unless they are paced.
	clients = 24
	// samples is how many calls a median is taken of, and pause the time before each.
	samples, pause = 21, 40 * time.Millisecond
)

// BenchmarkWrites has three replicas whose links to Postgres add 2 ms each way.
// Principals have no rate to speak of, so that the fleet's own limit shows.
func BenchmarkWrites(b *testing.B) {
	f := fleettest.Start(b, fleettest.Options{TOML: "[auth.issuing]\nper_second = 1000000\n[auth.cache.fanout]\nlease_seconds = 5"})
	var accounts []account
	for range 8 {
		accounts = append(accounts, newAccount(b, f))
	}
	a := accounts[0]
	user, _ := a.user()
	for _, r := range f.Replicas {
		r.Link.Slow(2 * time.Millisecond)
	}
	assume := func(r *fleettest.Replica) func() error {
		return func() (err error) { _, err = a.assumeRole(r, a.admin); return err }
	}
	revoke := func(r *fleettest.Replica) func() error {
		key := a.key(user)
		return func() error { return a.deleteKey(r, user, key) }
	}
	issue(b, accounts, rate.Inf, func() { time.Sleep(time.Second) }) // Connections have yet to describe their statements.
	medians(b, f, revoke)

	_, assumeTrips := medians(b, f, assume)
	idle, revokeTrips := medians(b, f, revoke)
	var one, eight []float64
	for range 3 {
		one = append(one, issue(b, accounts[:1], rate.Inf, func() { time.Sleep(time.Second) }))
		eight = append(eight, issue(b, accounts, rate.Inf, func() { time.Sleep(time.Second) }))
	}
	for name, perSecond := range map[string]rate.Limit{"paced": 200, "saturated": rate.Inf} {
		issue(b, accounts[:1], perSecond, func() {
			loaded, trips := medians(b, f, revoke)
			b.ReportMetric(float64(loaded), name+"-ns")
			b.ReportMetric(float64(trips), name+"-trips")
		})
	}

	b.ReportMetric(float64(assumeTrips), "assume-trips")
	b.ReportMetric(float64(revokeTrips), "revoke-trips")
	b.ReportMetric(measure.Median(one), "one-sessions/s")
	b.ReportMetric(measure.Median(eight), "eight-sessions/s")
	b.ReportMetric(float64(idle), "idle-ns")
}

// medians makes calls on each replica in turn.
func medians(b *testing.B, f *fleettest.Fleet, prepare func(*fleettest.Replica) func() error) (time.Duration, int) {
	var times []time.Duration
	var trips []int
	for i := range samples {
		r := f.Replicas[i%len(f.Replicas)]
		call := prepare(r)
		time.Sleep(pause)
		began := time.Now()
		trips = append(trips, roundTrips(b, r, call))
		times = append(times, time.Since(began))
	}
	return measure.Median(times), measure.Median(trips)
}

// issue has the clients assume roles of the accounts, on all replicas, until meanwhile
// returns. It returns the sessions a second.
func issue(b *testing.B, accounts []account, perSecond rate.Limit, meanwhile func()) float64 {
	pace := rate.NewLimiter(perSecond, 1)
	var running sync.WaitGroup
	var over atomic.Bool
	var sessions atomic.Int64
	defer running.Wait()
	defer over.Store(true)
	began := time.Now()
	for i := range clients {
		a := accounts[i%len(accounts)]
		assume := signedOnce(b, a.Replicas[i%len(a.Replicas)], a.admin, a.assumeRoleForm())
		running.Go(func() {
			for ; pace.Wait(b.Context()) == nil && !over.Load(); sessions.Add(1) {
				if status, reply := assume(); status != http.StatusOK {
					b.Errorf("AssumeRole: %d %s", status, reply)
					return
				}
			}
		})
	}
	meanwhile()
	return float64(sessions.Load()) / time.Since(began).Seconds()
}
