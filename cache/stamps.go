package cache

import "sync/atomic"

const (
	// A slot is one word: the top 16 bits of a hash above a 48-bit stamp, which
	// lasts 89 years at 100,000 invalidations a second.
	stampMask = 1<<48 - 1

	// This many buckets take 1 MiB, and tell apart some 30,000 tags that are
	// stamped between two looks at an entry.
	maxStampBuckets = 1 << 14

	// This many regions fit a processor's nearest cache.
	stampRegions = 1 << 10
)

// stamps remembers, in fixed space, when each hash was last invalidated. It may
// answer with too late a stamp, which costs a load, but never with too early a
// one. Readers take no lock; writers hold the domain's.
type stamps struct {
	size    int                           // of buckets; a power of two
	buckets atomic.Pointer[[]stampBucket] // nil until the first stamp

	// regions has the latest stamp among the hashes with the same low bits.
	regions [stampRegions]atomic.Uint64
}

// A stampBucket fills one cache line. It keeps its latest hashes apart, and
// folds those that it has no room for into a floor that applies to every hash.
type stampBucket struct {
	slots [7]atomic.Uint64
	floor atomic.Uint64
}

func (s *stamps) bucket(hash uint64) *stampBucket {
	buckets := s.buckets.Load()
	if buckets == nil {
		return nil
	}
	return &(*buckets)[hash&uint64(s.size-1)]
}

func sameHash(slot, hash uint64) bool { return (slot^hash)&^stampMask == 0 }

// set records a stamp, which must be no earlier than any before it.
func (s *stamps) set(hash, stamp uint64) {
	if s.buckets.Load() == nil {
		s.buckets.Store(new(make([]stampBucket, s.size)))
	}
	s.regions[hash%stampRegions].Store(stamp)
	b := s.bucket(hash)
	word := hash&^stampMask | stamp
	oldest := &b.slots[0]
	for i := range b.slots {
		m := &b.slots[i]
		if sameHash(m.Load(), hash) {
			m.Store(word)
			return
		}
		if m.Load()&stampMask < oldest.Load()&stampMask {
			oldest = m
		}
	}
	// The floor rises before the slot is reused, and readers look at it last, so
	// they find the displaced stamp in one place or the other.
	b.floor.Store(oldest.Load() & stampMask)
	oldest.Store(word)
}

// after reports whether hash may have a stamp later than clock.
func (s *stamps) after(hash, clock uint64) bool {
	b := s.bucket(hash)
	if b == nil {
		return false
	}
	for i := range b.slots {
		if slot := b.slots[i].Load(); sameHash(slot, hash) && slot&stampMask > clock {
			return true
		}
	}
	return b.floor.Load() > clock
}

// nearAfter reports whether the region of one of the hashes has a stamp later
// than clock. If none has, neither has any of them.
func (s *stamps) nearAfter(clock uint64, hashes ...uint64) bool {
	var latest uint64
	for _, hash := range hashes {
		latest = max(latest, s.regions[hash%stampRegions].Load())
	}
	return latest > clock
}
