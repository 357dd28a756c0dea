package cache

import (
	"context"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"pgregory.net/rapid"
)

// The test hands the hash in, since the runtime promises no collision.
func TestKeysWithTheSameHashAreToldApart(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		release := make(chan struct{})
		c, err := New(Config[string, string]{Domain: NewDomain(), Load: func(_ context.Context, key string, _ *Entry) (string, error) {
			<-release
			return key, nil
		}})
		if err != nil {
			t.Fatal(err)
		}
		defer c.Close()
		hash := c.hash("a")
		load := func(key string) {
			if e, err := c.load(t.Context(), hash, key); err != nil || e.value != key {
				t.Errorf("%q was answered with another key's value, or %v", key, err)
			}
		}
		for _, key := range []string{"a", "b"} { // in flight together
			go load(key)
			synctest.Wait()
		}
		close(release)
		synctest.Wait()
		load("a") // one of the two finds the other's entry
		load("b")
		if n := c.Stats().EntryCount; n != 1 {
			t.Errorf("%d entries for one hash", n)
		}
	})
}

func TestStampsNeverAnswerTooEarly(t *testing.T) {
	// Few fingerprints and two buckets, so that marks collide and overflow.
	hashes := rapid.Custom(func(t *rapid.T) uint64 {
		return rapid.Uint64Range(0, 20).Draw(t, "fingerprint")<<48 | rapid.Uint64Range(0, 3).Draw(t, "low")
	})
	rapid.Check(t, func(t *rapid.T) {
		s, latest, clock := stamps{size: 2}, map[uint64]uint64{}, uint64(0)
		for _, batch := range rapid.SliceOfN(rapid.SliceOf(hashes), 1, 50).Draw(t, "invalidations") {
			clock++
			for _, hash := range batch {
				s.set(hash, clock)
				latest[hash] = clock
			}
			for hash, stamp := range latest {
				if !s.after(hash, stamp-1) || s.after(hash, clock) {
					t.Fatalf("at %d, the stamp %d of %#x is lost or lies in the future", clock, stamp, hash)
				}
			}
		}
	})
}

func TestStampIsVisibleWhileItIsDisplaced(t *testing.T) {
	s := stamps{size: 1}
	hashOf := func(stamp uint64) uint64 { return stamp << 48 }
	var clock atomic.Uint64
	var writer sync.WaitGroup
	defer writer.Wait()
	const last, marks = 300_000, uint64(len(stampBucket{}.slots))
	writer.Go(func() {
		for stamp := uint64(1); stamp <= last; stamp++ {
			s.set(hashOf(stamp), stamp)
			clock.Store(stamp)
		}
	})
	for now := clock.Load(); now < last; now = clock.Load() {
		if oldest := now - marks + 1; now >= marks && !s.after(hashOf(oldest), oldest-1) {
			t.Fatalf("stamp %d vanished on its way to the floor", oldest)
		}
	}
}

func TestHitInsideAnInvalidationDoesNotOutliveIt(t *testing.T) {
	d := NewDomain()
	receipt := Receipt{&basis{scope: &scope{domain: d}}}
	d.tick(func(stamp uint64) {
		// 1. An invalidation has its stamp, but has not yet recorded it.
		// 2. A hit finds the entry good, and notes the clock to save itself the next look.
		if !receipt.Current() {
			t.Error("not current before the stamp")
		}
		// 3. The stamp is recorded.
		d.flushed.Store(stamp)
	})
	// 4. The clock that the hit noted must not vouch for the entry any longer.
	if receipt.Current() {
		t.Error("current after the invalidation returned")
	}
}

// The order cannot be forced without a hook, so this makes the look at the
// stamps long, and tries often.
func TestOldStampsAreNotPairedWithANewLease(t *testing.T) {
	tags := make([]uint64, 100_000)
	for range 50 {
		// 1. An entry's lease is over, and the change that was confirmed meanwhile is yet to be applied.
		d, lease := NewLeasedDomain()
		receipt := Receipt{&basis{scope: &scope{domain: d}, tags: tags}}
		d.Invalidate("unrelated")
		// 2. A hit begins.
		var begun atomic.Bool
		current := make(chan bool)
		go func() {
			begun.Store(true)
			current <- receipt.Current()
		}()
		for start := time.Now(); !begun.Load() || time.Since(start) < 100*time.Microsecond; {
			continue // sleeping would outlast the hit
		}
		// 3. The change is applied and the lease renewed. At no moment was the entry good.
		d.Flush()
		lease.Renew(time.Now().Add(time.Hour))
		if <-current {
			t.Fatal("an invalidated entry was current")
		}
	}
}
