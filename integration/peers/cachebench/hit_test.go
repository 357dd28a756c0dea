package cachebench

import (
	"fmt"
	"math/rand/v2"
	"runtime"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/lockstep-cache/lockstep/internal/testkit/measure"
)

// BenchmarkHit reports the median time of a hit on 4,096 keys in each cache,
// and as "ratio" Lockstep's over otter's. The target is at most 1, with no
// allocation.
func BenchmarkHit(b *testing.B) {
	for _, cores := range []int{1, 2} {
		b.Run(fmt.Sprintf("cores=%d", cores), func(b *testing.B) { benchmarkHit(b, cores, false) })
	}
}

// BenchmarkHitUnderChurn is BenchmarkHit on two cores while 500 unrelated tags
// are invalidated a second, so that most hits must look at their tags' stamps. Otter
// does no such work, and is only the yardstick: there is no target.
func BenchmarkHitUnderChurn(b *testing.B) { benchmarkHit(b, 2, true) }

func benchmarkHit(b *testing.B, cores int, churn bool) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(cores))
	keys := knownKeys(4096)
	var src source
	c, domain := newLockstep(b, &src, capacity)
	ours, theirs := getterOf(c), otterGetter(b, &src, capacity)

	orders := make([][]string, cores)
	for i := range orders {
		orders[i] = slices.Clone(keys)
		rand.New(rand.NewPCG(1, uint64(i))).Shuffle(len(keys), func(x, y int) {
			orders[i][x], orders[i][y] = orders[i][y], orders[i][x]
		})
	}
	// Readers fill every core, so a ticker would fall behind. The first reader
	// keeps the pace of the churn instead, and pays for it.
	began, sent := time.Now(), 0
	invalidateDue := func() {
		for ; churn && sent < int(time.Since(began)/(2*time.Millisecond)); sent++ {
			domain.Invalidate(unknownKey(sent))
		}
	}
	const passes = 16 // long enough to outweigh the processor cache that the other side left cold
	slice := func(get getter) (nsPerHit float64) {
		var readers sync.WaitGroup
		start := time.Now()
		for i, order := range orders {
			readers.Go(func() {
				for range passes {
					get.all(b, order)
					if i == 0 {
						invalidateDue()
					}
				}
			})
		}
		readers.Wait()
		return float64(time.Since(start)) / float64(cores*passes*len(keys))
	}
	slice(ours)
	slice(theirs)
	warm := src.loads.Load()
	allocations := testing.AllocsPerRun(10, func() { ours.all(b, keys) }) / float64(len(keys))

	var lockstep, otter []float64
	for b.Loop() {
		lockstep = append(lockstep, slice(ours))
		otter = append(otter, slice(theirs))
	}
	if misses := src.loads.Load() - warm; misses != 0 && !churn {
		b.Fatalf("%d reads were not hits", misses)
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(measure.Median(lockstep), "lockstep-ns/hit")
	b.ReportMetric(measure.Median(otter), "otter-ns/hit")
	b.ReportMetric(allocations, "allocs/hit")
	b.ReportMetric(measure.Median(lockstep)/measure.Median(otter), "ratio")
}
