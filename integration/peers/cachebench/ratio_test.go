package cachebench

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"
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
