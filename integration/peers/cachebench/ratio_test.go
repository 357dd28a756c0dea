package cachebench

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/lockstep-cache/lockstep/internal/testkit/measure"
)

// BenchmarkHitRatio replays one trace through both caches: a Zipf load on ten
// times as many keys as fit, alone and with an unknown key, never repeated,
// after each known one. It reports the percentage of known keys answered from
// memory, and as "points-behind" otter's less Lockstep's. The target is at most 2.
func BenchmarkHitRatio(b *testing.B) {
	const warmUp, measured = 30 * capacity, 50 * capacity
	trace := zipfTrace(knownKeys(10*capacity), warmUp+measured)

	for _, load := range []string{"zipf", "zipf+flood"} {
		b.Run(load, func(b *testing.B) {
			percent := func(open func(testing.TB, *source, int) getter) float64 {
				var src source
				get := open(b, &src, capacity)
				for i, key := range trace {
					if i == warmUp {
						src.loads.Store(0)
					}
					if !get(key) || load == "zipf+flood" && get(unknownKey(i)) {
						b.Fatalf("wrong answer at step %d", i)
					}
				}
				return 100 * (1 - float64(src.loads.Load())/measured)
			}
			var lockstep, otter float64
			for b.Loop() {
				lockstep, otter = percent(lockstepGetter), percent(otterGetter)
			}
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(lockstep, "lockstep-%")
			b.ReportMetric(otter, "otter-%")
			b.ReportMetric(otter-lockstep, "points-behind")
		})
	}
}

// BenchmarkEviction reports the median time of a read under a Zipf load on twenty times as
// many keys as fit, with a loader that costs nothing, and as "ratio" Lockstep's over otter's.
func BenchmarkEviction(b *testing.B) {
	trace := zipfTrace(knownKeys(20*capacity), 20*capacity)
	var src source
	ours, theirs := lockstepGetter(b, &src, capacity), otterGetter(b, &src, capacity)
	pass := func(get getter) float64 {
		began := time.Now()
		get.all(b, trace)
		return float64(time.Since(began)) / float64(len(trace))
	}
	pass(ours)
	pass(theirs)
	var lockstep, otter []float64
	for b.Loop() {
		lockstep, otter = append(lockstep, pass(ours)), append(otter, pass(theirs))
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(measure.Median(lockstep), "lockstep-ns/read")
	b.ReportMetric(measure.Median(otter), "otter-ns/read")
	b.ReportMetric(measure.Median(lockstep)/measure.Median(otter), "ratio")
}

// zipfTrace draws n keys with YCSB's exponent, 0.99, which rand.Zipf cannot do.
func zipfTrace(keys []string, n int) []string {
	cumulative, total := make([]float64, len(keys)), 0.0
	for rank := range keys {
		total += math.Pow(float64(rank+1), -0.99)
		cumulative[rank] = total
	}
	random := rand.New(rand.NewPCG(1, 2))
	trace := make([]string, n)
	for i := range trace {
		rank, _ := slices.BinarySearch(cumulative, random.Float64()*total)
		trace[i] = keys[rank]
	}
	return trace
}
