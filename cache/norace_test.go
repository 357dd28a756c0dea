//go:build !race

package cache_test

import (
	"testing"
	"testing/synctest"

	"github.com/lockstep-cache/lockstep/cache"
)

const raceDetector = false

// Ristretto gathers hits in a sync.Pool, which the race detector empties at
// random. Its policy then learns next to nothing, so this test is built without.
func TestHotEntriesSurviveAScan(t *testing.T) {
	const limit, hot = 1000, 200
	synctest.Test(t, func(t *testing.T) {
		c := open(t, cache.Config[int, int]{Load: knownIfPositive, Settings: cache.Settings{MaxEntries: limit}})
		for step := range 100 {
			readRange(t, c, 0, hot)
			synctest.Wait() // lets the policy take in the hits
			readRange(t, c, hot+step*hot, hot+(step+1)*hot)
		}
		readRange(t, c, 1e6, 1e6+2*limit)
		if n := held(c, 0, hot); n < hot*8/10 {
			t.Errorf("%d of %d hot entries are left", n, hot)
		}
	})
}
