package cache

import (
	"hash/maphash"
	"slices"
	"sync/atomic"

	"github.com/lockstep-cache/lockstep/internal/base/tags"
)

const (
	// classBits of a tag's hash come from its class. Stamps use none of them.
	classBits = 1<<48 - 1<<16

	// A class is busy once it has had busyTags of the latest busyWindow shared stamps.
	busyTags, busyWindow = 1 << 10, 1 << 13
	maxBusyClasses       = 32
)

// hashTag returns the hash of a tag, and that of its class or else zero.
// A class has no classBits, so that its own stamp is never among those of its tags.
func (d *Domain) hashTag(tag string) (hash, class uint64) {
	name := tags.Class(tag)
	whole := maphash.String(d.seed, name)
	if name != "" {
		class = whole &^ classBits
	}
	if name == tag {
		return class, class
	}
	return maphash.String(d.seed, tag)&^classBits | whole&classBits, class
}

// hashTags returns the hashes of the tags in all the lists and of their classes, each once.
func (d *Domain) hashTags(lists ...[]string) []uint64 {
	hashes := make([]uint64, 0, 32)
	for _, list := range lists {
		for _, tag := range list {
			hash, class := d.hashTag(tag)
			if hashes = append(hashes, hash); class != 0 {
				hashes = append(hashes, class)
			}
		}
	}
	slices.Sort(hashes)
	return slices.Clone(slices.Compact(hashes))
}

// tagStamps gives each busy class stamps of its own. A burst of one table's tags then
// overflows only those, and costs the entries of other tables nothing.
type tagStamps struct {
	shared stamps // whose regions cover the busy classes too
	busy   atomic.Pointer[[]busyClass]

	recent map[uint64]int // the shared stamps of this window, by classBits
	window int            // their sum
}

type busyClass struct {
	bits   uint64
	stamps *stamps
}

func (t *tagStamps) busyClasses() []busyClass {
	if busy := t.busy.Load(); busy != nil {
		return *busy
	}
	return nil
}

// own returns the stamps of a hash's class, or nil if that is not busy.
func (t *tagStamps) own(hash uint64) *stamps {
	for _, class := range t.busyClasses() {
		if class.bits == hash&classBits {
			return class.stamps
		}
	}
	return nil
}

func (t *tagStamps) set(hash, stamp uint64) {
	if own := t.own(hash); own != nil {
		t.shared.regions[hash%stampRegions].Store(stamp)
		own.set(hash, stamp)
		return
	}
	t.shared.set(hash, stamp)
	if t.window%busyWindow == 0 {
		t.recent = map[uint64]int{}
	}
	bits := hash & classBits
	t.window++
	t.recent[bits]++
	if busy := t.busyClasses(); t.recent[bits] == busyTags && bits != 0 && len(busy) < maxBusyClasses {
		t.busy.Store(new(append(slices.Clip(busy), busyClass{bits, &stamps{size: maxStampBuckets}})))
	}
}

func (t *tagStamps) after(hash, clock uint64) bool {
	own := t.own(hash)
	return own != nil && own.after(hash, clock) || t.shared.after(hash, clock)
}
