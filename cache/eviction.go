package cache

import (
	"slices"
	"sync"
	"sync/atomic"

	"github.com/dgraph-io/ristretto/v2"
)

const (
	// countersPerEntry sizes ristretto's frequency sketch, as its authors advise.
	countersPerEntry = 10

	// maxReports is where the sketch's four-bit counters saturate.
	maxReports = 15

	// sampleSize is how many entries ristretto compares to find a victim.
	sampleSize = 5
)

// An evictionPolicy says which keys are worth their room, once a limit has been reached.
//
// The verdict is ristretto's, but ristretto holds no entries. Its Get takes a
// lock that all readers of a key share, its writes take effect some time later,
// and it would double the memory of each entry. So it is told of hits, and for
// each verdict is filled with a sample of the keys and offered one more. Until
// the first verdict it does not exist, and a cache that fits pays nothing for it.
//
// Only report is safe for concurrent use.
type evictionPolicy struct {
	mu        sync.RWMutex // keeps reports away from a change of policy
	ristretto *ristretto.Cache[uint64, struct{}]
	sized     int // for this many entries

	offers int           // in this round
	round  atomic.Uint32 // in steps of maxReports+1; zero while there is no policy
	loser  uint64        // written by the policy's goroutine while choose waits for it
}

// report tells of one use of a key.
func (p *evictionPolicy) report(hash uint64) {
	if p.mu.TryRLock() {
		p.ristretto.Get(hash) // which a nil policy ignores
		p.mu.RUnlock()
	}
}

// choose returns the least valuable of a newcomer and a sample of the entries
// that are held. On a tie the newcomer stays.
func (p *evictionPolicy) choose(newcomer uint64, sample []uint64, entries int) uint64 {
	if entries > 2*p.sized {
		p.open(entries)
	}
	if p.offers++; p.offers >= entries {
		p.offers = 0
		p.round.Add(maxReports + 1)
	}
	sample = slices.Compact(slices.Sorted(slices.Values(sample)))
	p.ristretto.UpdateMaxCost(int64(len(sample)))
	sample = append(sample, newcomer)
	p.loser = newcomer
	for _, hash := range sample {
		p.ristretto.Set(hash, struct{}{}, 1)
	}
	p.ristretto.Wait()
	for _, hash := range sample {
		p.ristretto.Del(hash)
	}
	return p.loser
}

func (p *evictionPolicy) open(entries int) {
	p.close()
	p.mu.Lock()
	defer p.mu.Unlock()
	p.ristretto, _ = ristretto.NewCache(&ristretto.Config[uint64, struct{}]{ // It refuses only sizes of zero.
		NumCounters:        countersPerEntry * int64(entries),
		MaxCost:            sampleSize,
		IgnoreInternalCost: true,
		BufferItems:        64,
		OnEvict:            func(item *ristretto.Item[struct{}]) { p.loser = item.Key },
	})
	p.sized = entries
	p.round.Add(maxReports + 1)
}

func (p *evictionPolicy) close() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.ristretto.Wait()
	p.ristretto.Close()
	p.ristretto, p.sized = nil, 0
}
