package population

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"log/slog"
	"testing"
	"time"

	"github.com/lockstep-cache/lockstep/internal/testkit/measure"

	"golang.org/x/sync/errgroup"

	"github.com/lockstep-cache/lockstep/internal/server"
	"github.com/lockstep-cache/lockstep/internal/server/config"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
)

var (
	usersFlag = flag.Int("users", 0, "the size of the population (default 100,000, or a million)")
	timeFlag  = flag.Duration("time", 0, "the length of each run, at most 13m (default 1m)")
	sliceFlag = flag.Duration("slice", 2*time.Second, "how long all users, and then two, ask in their turn")
	rateFlag  = flag.Int("rate", 1000, "requests a second to three replicas, where the rate is fixed")
)

// BenchmarkPopulation has default settings. Its parts share the databases, but
// each starts its own replicas, since idle ones would take processor time.
func BenchmarkPopulation(b *testing.B) {
	s, users, length := newSite(b, ""), cmp.Or(*usersFlag, 100_000), cmp.Or(*timeFlag, time.Minute)
	all, fifth, tenth, two, none := s.database(b, users), s.database(b, users/5), s.database(b, users/10), s.database(b, 2), s.database(b, 0)
	run(b, "even", all, func(b *testing.B) { throughput(b, all, two, length) })
	run(b, "statements", all, func(b *testing.B) { statements(b, all, fifth, length) })
	run(b, "heap", all, func(b *testing.B) { heap(b, all, none) })
	run(b, "preload", all, func(b *testing.B) { preload(b, all, tenth, 3) })
}

// BenchmarkMillion has the one setting that a million users need.
func BenchmarkMillion(b *testing.B) {
	s := newSite(b, "[auth.cache]\nmax_memory_mb = 2048\n")
	users, length := cmp.Or(*usersFlag, 1_000_000), cmp.Or(*timeFlag, time.Minute)
	all, tenth, two, none := s.database(b, users), s.database(b, users/10), s.database(b, 2), s.database(b, 0)
	run(b, "even", all, func(b *testing.B) { throughput(b, all, two, length) })
	run(b, "idle", all, func(b *testing.B) { idle(b, all, s.database(b, users/100), length) })
	run(b, "heap", all, func(b *testing.B) { heap(b, all, none) })
	run(b, "preload", all, func(b *testing.B) { preload(b, all, tenth, 1) })
}

func run(b *testing.B, name string, d *database, measure func(*testing.B)) {
	b.Run(name, func(b *testing.B) {
		for b.Loop() {
			measure(b)
		}
		b.ReportMetric(0, "ns/op")
		b.ReportMetric(float64(d.users), "users")
	})
}

// throughput has all users and two users ask one fleet in turns. There both pay
// for the large heap, so a fleet whose database has only two users runs as well. It
// runs before and after, when no other fleet shares the processors.
func throughput(b *testing.B, all, two *database, length time.Duration) {
	var even, pair, apart tally
	runApart := func() {
		f := two.warmFleet(b)
		defer f.stop()
		s := twoUsers(b, all.users)
		f.flatOut(b, s, *sliceFlag/2)
		apart.add(f.flatOut(b, s, length/8))
	}
	runApart()

	f := all.warmFleet(b)
	everyone, twoOfThem := evenly(b, all.users, all.users), twoUsers(b, all.users)
	f.flatOut(b, twoOfThem, *sliceFlag/2)
	processorSeconds := func() (postgres, replicas float64) {
		return f.processorSeconds(b), f.mean(b, "lockstep_process_cpu_seconds_total") * float64(len(f.urls))
	}
	postgresBefore, replicasBefore := processorSeconds()
	// The order is random, lest periodic work always fall to the same side.
	for random := seeded(); even.elapsed+pair.elapsed < length; {
		for _, side := range random.Perm(2) {
			[]*tally{&even, &pair}[side].add(f.flatOut(b, []*script{everyone, twoOfThem}[side], *sliceFlag))
		}
	}
	postgres, replicas := processorSeconds()
	postgres, replicas = postgres-postgresBefore, replicas-replicasBefore
	b.ReportMetric(100*postgres/(postgres+replicas), "postgres-%")
	b.ReportMetric(f.mean(b, "lockstep_process_resident_memory_bytes")/1e6, "resident-MB")
	f.stop()

	runApart()
	for prefix, t := range map[string]*tally{"": &even, "two-": &pair, "apart-": &apart} {
		b.ReportMetric(t.rate(), prefix+"requests/s")
		b.ReportMetric(t.p99(), prefix+"p99-ns")
	}
	b.ReportMetric(even.rate()/pair.rate(), "two-ratio")
	b.ReportMetric(even.rate()/apart.rate(), "apart-ratio")
}

// idle compares the processor time that Postgres spends on two fleets that nobody asks.
func idle(b *testing.B, all, few *database, length time.Duration) {
	pgtest.Exec(b, all.super, `CHECKPOINT`)
	share := func(d *database) float64 {
		defer d.warmFleet(b).stop()
		before := d.processorSeconds(b)
		time.Sleep(length)
		return 100 * (d.processorSeconds(b) - before) / length.Seconds()
	}
	large, small := share(all), share(few)
	b.ReportMetric(large, "core-%")
	b.ReportMetric(small, "few-core-%")
	b.ReportMetric(float64(few.users), "few-users")
	b.ReportMetric(large/small, "ratio")
}

// statements counts those of two fleets, under a fixed rate and then idle for as
// long. It is no measure of speed, so both run at once; one idles while the other works.
func statements(b *testing.B, all, fifth *database, length time.Duration) {
	count := int(length.Seconds() * float64(*rateFlag))
	type side struct {
		*fleet
		script                  *script
		busy, idle, requestRate float64 // a second
	}
	large := &side{script: zipf(b, all.users, count), fleet: all.warmFleet(b)}
	defer large.stop()
	small := &side{script: zipf(b, fifth.users, count), fleet: fifth.warmFleet(b)}
	defer small.stop()
	during := func(s *side, work func() error) (perSecond float64, err error) {
		began := time.Now()
		before, errBefore := s.statements(b.Context())
		err = work()
		after, errAfter := s.statements(b.Context())
		return (after - before) / time.Since(began).Seconds(), errors.Join(errBefore, err, errAfter)
	}
	for _, turn := range [][2]*side{{large, small}, {small, large}} {
		working, resting := turn[0], turn[1]
		var both errgroup.Group
		both.Go(func() (err error) {
			working.busy, err = during(working, func() error {
				t, err := load{urls: working.urls, script: working.script, count: count, time: length, rate: *rateFlag}.run(b.Context())
				working.requestRate = t.rate()
				return err
			})
			return err
		})
		both.Go(func() (err error) {
			resting.idle, err = during(resting, func() error { time.Sleep(length); return nil })
			return err
		})
		must.OK(b, both.Wait())
	}
	b.ReportMetric(float64(fifth.users), "fifth-users")
	for prefix, s := range map[string]*side{"": large, "fifth-": small} {
		b.ReportMetric(s.requestRate, prefix+"requests/s")
		b.ReportMetric(s.idle, prefix+"idle-statements/s")
		b.ReportMetric(s.busy/s.requestRate, prefix+"statements/request")
		b.ReportMetric((s.busy-s.idle)/s.requestRate, prefix+"beyond-idle/request")
	}
}

// heap compares the live heap of a replica with that of one without users: once
// it has preloaded, and again when each user has asked. These replicas run in
// this process, where a collection can be forced.
func heap(b *testing.B, all, none *database) {
	everyone := evenly(b, all.users, all.users)
	// Each replica stays until the end, so that nothing is freed during a measurement.
	start := func(d *database) (url string, grown, leftOut float64) {
		before, cfg := float64(measure.LiveHeap()), config.Default()
		cfg.DatabaseURL, cfg.MasterKey, cfg.Listen = d.DatabaseURL, d.MasterKey, "127.0.0.1:0"
		must.OK(b, cfg.Decode([]byte(d.site.toml)))
		s, err := server.Start(b.Context(), cfg, slog.New(slog.DiscardHandler))
		must.OK(b, err)
		b.Cleanup(s.Shutdown)
		leftOut = d.awaitPreload(b, s.URL())
		return s.URL(), float64(measure.LiveHeap()) - before, leftOut
	}
	start(none) // The first also pays for what a process sets up once.
	_, empty, _ := start(none)
	url, preloaded, leftOut := start(all)
	before := float64(measure.LiveHeap())
	_, err := load{urls: []string{url}, script: everyone, count: all.users, time: patience}.run(b.Context())
	must.OK(b, err)
	asked := preloaded + float64(measure.LiveHeap()) - before
	must.Equal(b, "users who asked", int(everyone.sent.Load()), all.users)
	b.ReportMetric((preloaded-empty)/float64(all.users), "preloaded-B/user")
	b.ReportMetric((asked-empty)/float64(all.users), "B/user")
	b.ReportMetric(leftOut, "left-out")
}

// preload compares median times from the start of a lone replica's process to
// the end of its preload. From when it is ready, users ask it evenly, at a third of the rate.
func preload(b *testing.B, all, tenth *database, rounds int) {
	var requests int
	once := func(d *database) float64 {
		s := evenly(b, d.users, min(d.users, 20_000))
		began := time.Now()
		f := d.start(b, 1)
		defer f.stop()
		ctx, stop := context.WithCancel(b.Context())
		defer stop()
		var asking errgroup.Group
		asking.Go(func() error {
			t, err := load{urls: f.urls, script: s, count: noLimit, time: patience, rate: max(1, *rateFlag/3)}.run(ctx)
			requests += len(t.latencies)
			return err
		})
		d.awaitPreload(b, f.urls[0])
		took := time.Since(began)
		stop()
		must.OK(b, asking.Wait())
		return float64(took)
	}
	large, small := make([]float64, rounds), make([]float64, rounds)
	for i := range rounds {
		large[i], small[i] = once(all), once(tenth)
	}
	b.ReportMetric(measure.Median(large), "preload-ns")
	b.ReportMetric(measure.Median(small), "tenth-ns")
	b.ReportMetric(measure.Median(large)/measure.Median(small), "ratio")
	b.ReportMetric(float64(requests), "requests")
}
