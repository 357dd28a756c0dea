package population

import (
	"cmp"
	"context"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
)

// BenchmarkOutages takes three witnesses under a steady load through a restart, a crash, a
// promotion, and another outage two seconds after that. Any 503 fails it. It reports the share
// of entries that were dropped or missed, and the worst p99 in the ten seconds after an outage.
func BenchmarkOutages(b *testing.B) {
	const window, down = 10 * time.Second, 7 * time.Second // longer than a lease
	s := newSite(b, "")
	s.witnesses = true
	d, primary := s.database(b, cmp.Or(*usersFlag, 100_000)), s.server
	standby := primary.Standby(b)
	standby.CatchUp(b, primary)
	d.DatabaseURL = pgtest.MultiHost(b, d.DatabaseURL, primary, standby)
	run(b, "even", d, func(b *testing.B) {
		f := d.warmFleet(b)
		defer f.stop()
		pgtest.Until(b, d.super, `count(floor) = 3 AND count(grace) = 3 FROM lockstep.roster`)
		steady := load{urls: f.urls, script: evenly(b, d.users, d.users), count: noLimit, time: patience, rate: *rateFlag}
		requests := 0
		during := func(events func()) tally {
			ctx, stop := context.WithCancel(b.Context())
			var asking errgroup.Group
			var t tally
			asking.Go(func() (err error) { t, err = steady.run(ctx); return err })
			events()
			stop()
			must.OK(b, asking.Wait())
			requests += len(t.latencies)
			return t
		}
		p99 := func() float64 {
			t := during(func() { time.Sleep(window) })
			return t.p99()
		}
		reloaded := func() float64 {
			return f.mean(b, "lockstep_cache_invalidations_total") + f.mean(b, "lockstep_cache_misses_total")
		}

		before, reloadedBefore, worst := p99(), reloaded(), 0.0
		for _, outage := range []func(){
			func() { primary.Stop(b); time.Sleep(down); primary.Start(b) },
			func() { primary.Kill(b); time.Sleep(down); primary.Start(b) },
			func() {
				standby.CatchUp(b, primary)
				primary.Kill(b)
				time.Sleep(down)
				standby.Promote(b)
				time.Sleep(2 * time.Second)
				standby.Kill(b)
				time.Sleep(down)
				standby.Start(b)
			},
		} {
			during(outage)
			worst = max(worst, p99())
		}
		b.ReportMetric(100*(reloaded()-reloadedBefore)/f.mean(b, "lockstep_cache_entry_count"), "reloaded-%")
		b.ReportMetric(before, "before-p99-ns")
		b.ReportMetric(worst, "after-p99-ns")
		b.ReportMetric(worst/before, "ratio")
		b.ReportMetric(float64(requests), "requests")
	})
}
