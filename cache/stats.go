package cache

import (
	"context"
	"fmt"
	"runtime"
	"sync"
	"sync/atomic"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"
)

// Stats are a cache's counts since it was made. Every Get or Read, and every
// Peek that finds a value, adds to exactly one of the first four.
type Stats struct {
	// Hits counts reads answered with a value younger than the soft TTL, a
	// preloaded one, or one marked by [Entry.Empty].
	Hits uint64 `json:"hits"`

	// StaleHits counts reads answered with a value between the soft and the hard TTL.
	StaleHits uint64 `json:"stale_hits"`

	// Misses counts reads that memory could not answer, whether they started a
	// load or joined one. That is all of them without a lease, or when disabled.
	Misses uint64 `json:"misses"`

	// NegativeHits counts reads answered with a remembered [ErrNotFound].
	NegativeHits uint64 `json:"negative_hits"`

	// RefreshSuccess counts background refreshes and renewals of preloaded
	// entries whose value, or "not found", was good to keep.
	RefreshSuccess uint64 `json:"refresh_success"`

	// RefreshFailure counts refreshes, and pages of a preload, that ended in an
	// error, a panic or a timeout. The entry stays, and is tried again soon.
	RefreshFailure uint64 `json:"refresh_failure"`

	// RefreshSkippedInflight counts stale hits that started no refresh because
	// their key was already being loaded, or 32 other refreshes were running.
	RefreshSkippedInflight uint64 `json:"refresh_skipped_inflight"`

	// RefreshDroppedEpoch counts refreshes whose result was thrown away because
	// it was invalidated, or the lease ended, while they ran.
	RefreshDroppedEpoch uint64 `json:"refresh_dropped_epoch"`

	// Invalidations counts the entries that invalidations have dropped, by key,
	// by tag or by a flush. One that matches no entry adds nothing.
	Invalidations uint64 `json:"invalidations"`

	// EntryCount is the number of entries now held, negative ones included.
	// None has expired or been invalidated, and there are at most MaxEntries.
	EntryCount int `json:"entry_count"`

	// PassThrough is [Settings.Disabled].
	PassThrough bool `json:"pass_through"`

	// Verified counts the entries that were compared with a later load of their
	// key. That needs [Config.Equal] or [Batch.Digest].
	Verified uint64 `json:"verified"`

	// MissedWrites counts those of them that had changed although no invalidation
	// ever said so. Each was stale until then.
	MissedWrites uint64 `json:"missed_writes"`
}

// Stats returns the counts. It first makes one sweep for dead entries, so that
// EntryCount and Invalidations are exact up to 65,536 entries. Beyond, they may
// lag by a second for each 65,536.
func (c *Cache[K, V]) Stats() Stats {
	s := Stats{
		Hits:                   c.counters.total(hitFresh),
		StaleHits:              c.counters.total(hitStale),
		Misses:                 c.counters.total(missed),
		NegativeHits:           c.counters.total(hitNegative),
		RefreshSuccess:         c.counters.total(refreshSucceeded),
		RefreshFailure:         c.counters.total(refreshFailed),
		RefreshSkippedInflight: c.counters.total(refreshSkipped),
		RefreshDroppedEpoch:    c.counters.total(refreshDropped),
		Verified:               c.counters.total(verified),
		MissedWrites:           c.counters.total(writeMissed),
		PassThrough:            c.store == nil,
	}
	if c.store != nil {
		c.sweep()
		s.EntryCount, s.Invalidations = c.store.census()
	}
	return s
}

type event int

const (
	hitFresh event = iota
	hitStale
	hitNegative
	missed
	refreshSucceeded
	refreshFailed
	refreshSkipped
	refreshDropped
	verified
	writeMissed
	eventCount
)

// counters count events without making processors share a cache line.
type counters struct {
	stripes []stripe
	pool    sync.Pool // gives a processor the stripe that it used last
}

type stripe struct {
	counts [eventCount]atomic.Uint64
	_      [48]byte // processors fetch cache lines in pairs
}

func newCounters() *counters {
	c := &counters{stripes: make([]stripe, 2*runtime.GOMAXPROCS(0))}
	var next atomic.Uint64
	c.pool.New = func() any { return &c.stripes[next.Add(1)%uint64(len(c.stripes))] }
	return c
}

func (c *counters) add(e event) {
	s := c.pool.Get().(*stripe)
	s.counts[e].Add(1)
	c.pool.Put(s)
}

func (c *counters) total(e event) (n uint64) {
	for i := range c.stripes {
		n += c.stripes[i].counts[e].Load()
	}
	return n
}

var instruments = []struct {
	name, unit, description string
	gauge                   bool
	read                    func(Stats) uint64
}{
	{"hits", "{read}", "Reads answered with a fresh value.", false, func(s Stats) uint64 { return s.Hits }},
	{"stale_hits", "{read}", "Reads answered with a value past its soft TTL.", false, func(s Stats) uint64 { return s.StaleHits }},
	{"misses", "{read}", "Reads that memory could not answer.", false, func(s Stats) uint64 { return s.Misses }},
	{"negative_hits", "{read}", "Reads answered with a remembered absence.", false, func(s Stats) uint64 { return s.NegativeHits }},
	{"refresh_success", "{refresh}", "Refreshes that renewed an entry.", false, func(s Stats) uint64 { return s.RefreshSuccess }},
	{"refresh_failure", "{refresh}", "Refreshes that failed.", false, func(s Stats) uint64 { return s.RefreshFailure }},
	{"refresh_skipped_inflight", "{refresh}", "Refreshes not started because of loads in flight.", false, func(s Stats) uint64 { return s.RefreshSkippedInflight }},
	{"refresh_dropped_epoch", "{refresh}", "Refreshes overtaken by an invalidation or the end of the lease.", false, func(s Stats) uint64 { return s.RefreshDroppedEpoch }},
	{"invalidations", "{entry}", "Entries dropped by invalidations.", false, func(s Stats) uint64 { return s.Invalidations }},
	{"verified", "{entry}", "Entries compared with a later load.", false, func(s Stats) uint64 { return s.Verified }},
	{"missed_writes", "{entry}", "Entries found changed without an invalidation.", false, func(s Stats) uint64 { return s.MissedWrites }},
	{"entry_count", "{entry}", "Entries held.", true, func(s Stats) uint64 { return uint64(s.EntryCount) }},
	{"pass_through", "", "1 if the cache is disabled, else 0.", true, func(s Stats) uint64 {
		if s.PassThrough {
			return 1
		}
		return 0
	}},
}

// observe has provider call stats at each collection, so telemetry costs a read nothing.
func observe(provider metric.MeterProvider, name string, stats func() Stats) (metric.Registration, error) {
	meter := provider.Meter("github.com/lockstep-cache/lockstep/cache")
	observables := make([]metric.Observable, len(instruments))
	for i, in := range instruments {
		name, unit, description := "lockstep.cache."+in.name, metric.WithUnit(in.unit), metric.WithDescription(in.description)
		var err error
		if in.gauge {
			observables[i], err = meter.Int64ObservableGauge(name, unit, description)
		} else {
			observables[i], err = meter.Int64ObservableCounter(name, unit, description)
		}
		if err != nil {
			return nil, fmt.Errorf("instrument %s: %w", name, err)
		}
	}
	return meter.RegisterCallback(func(_ context.Context, o metric.Observer) error {
		s, attributes := stats(), metric.WithAttributes(attribute.String("cache", name))
		for i, in := range instruments {
			o.ObserveInt64(observables[i].(metric.Int64Observable), int64(in.read(s)), attributes)
		}
		return nil
	}, observables...)
}
