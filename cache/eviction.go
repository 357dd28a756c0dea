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
// each verdict is filled with a sample of the keys and offered the newcomers. Until
// the first verdict it does not exist, and a cache that fits pays nothing for it.
type evictionPolicy struct {
	mu        sync.RWMutex // keeps reports away from a change of policy
	ristretto *ristretto.Cache[uint64, struct{}]
	sized     int // for this many entries

	round atomic.Uint32 // in steps of maxReports+1; zero while there is no policy

	choosing sync.Mutex
	offers   int             // in this round
	losers   map[uint64]bool // written by ristretto's goroutine while choose waits for it
}

// report tells of one use of a key.
func (p *evictionPolicy) report(hash uint64) {
	if p.mu.TryRLock() {
		p.ristretto.Get(hash) // which a nil policy ignores
		p.mu.RUnlock()
	}
}

// choose offers newcomers, in turn, the places of a sample of the entries that are held,
// and returns the hashes of either kind that end up without one. On a tie the newcomer stays.
func (p *evictionPolicy) choose(sample, newcomers []uint64, entries int) (losers map[uint64]bool) {
	if len(sample) == 0 {
		return nil
	}
	p.choosing.Lock()
	defer p.choosing.Unlock()
	if entries > 2*p.sized {
		p.open(entries)
	}
	if p.offers += len(newcomers); p.offers >= entries {
		p.offers = 0
		p.round.Add(maxReports + 1)
	}
	all := slices.Concat(sample, newcomers)
	p.losers = make(map[uint64]bool, len(newcomers))
	p.ristretto.UpdateMaxCost(int64(len(sample)))
	for _, hash := range all {
		p.ristretto.Set(hash, struct{}{}, 1)
	}
	p.ristretto.Wait()
	for _, hash := range all {
		if !p.losers[hash] {
			p.ristretto.Del(hash)
		}
	}
	return p.losers
}

func (p *evictionPolicy) open(entries int) {
	p.close()
	p.mu.Lock()
	defer p.mu.Unlock()
	lose := func(item *ristretto.Item[struct{}]) { p.losers[item.Key] = true }
	p.ristretto, _ = ristretto.NewCache(&ristretto.Config[uint64, struct{}]{ // It refuses only sizes of zero.
		NumCounters:        countersPerEntry * int64(entries),
		MaxCost:            sampleSize,
		IgnoreInternalCost: true,
		BufferItems:        64,
		OnEvict:            lose,
		OnReject:           lose,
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
