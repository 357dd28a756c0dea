package cache

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"sync"
	"time"

	"go.opentelemetry.io/otel/metric"
)

const (
	defaultTTL         = time.Minute
	defaultNegativeTTL = 5 * time.Second
	defaultLoadTimeout = 2 * time.Second
	defaultMaxEntries  = 10_000

	// A slip of the keyboard should not pass for "no limit".
	limitMaxEntries = 10_000_000
)

// Settings are the parts of a [Config] that an operator may tune. The zero
// value means all defaults. No field may be negative.
type Settings struct {
	// Disabled makes the cache a pass-through with no store: every read calls
	// the loader, and no two reads share a call. Receipts still work.
	Disabled bool

	// TTL is the hard limit on an entry's age, except under [Lease.Carry]. Zero
	// means one minute, and no limit for the entries of [Preload.UntilInvalidated].
	TTL time.Duration

	// SoftTTL is the age from which a hit starts a background refresh. It may
	// not exceed TTL; equal to TTL, it turns refreshes off. Zero means half of TTL.
	// It does not apply to preloaded entries, which are renewed whether hit or not.
	SoftTTL time.Duration

	// NegativeTTL is how long [ErrNotFound] and values marked by [Entry.Empty]
	// are kept. It may not exceed TTL. Zero means 5 seconds, or TTL if that is less.
	NegativeTTL time.Duration

	// LoadTimeout limits each call of the loader. Zero means 2 seconds.
	LoadTimeout time.Duration

	// MaxEntries limits the entries held, negative ones included, and is at
	// most 10,000,000. Zero means 10,000, or no limit in a domain that has
	// [Domain.LimitMemory].
	MaxEntries int
}

// limits are resolved settings.
type limits struct {
	Settings
	lasting  bool // listed entries do not expire
	maxBytes int64
}

// resolve fills in the defaults and refuses settings that make no sense.
func (s Settings) resolve() (Settings, error) {
	s.TTL = cmp.Or(s.TTL, defaultTTL)
	s.SoftTTL = cmp.Or(s.SoftTTL, s.TTL/2)
	s.NegativeTTL = cmp.Or(s.NegativeTTL, min(defaultNegativeTTL, s.TTL))
	s.LoadTimeout = cmp.Or(s.LoadTimeout, defaultLoadTimeout)
	s.MaxEntries = cmp.Or(s.MaxEntries, defaultMaxEntries)

	switch {
	case s.TTL < 0:
		return s, fmt.Errorf("TTL (%v) is negative", s.TTL)
	case s.SoftTTL < 0:
		return s, fmt.Errorf("SoftTTL (%v) is negative", s.SoftTTL)
	case s.NegativeTTL < 0:
		return s, fmt.Errorf("NegativeTTL (%v) is negative", s.NegativeTTL)
	case s.LoadTimeout < 0:
		return s, fmt.Errorf("LoadTimeout (%v) is negative", s.LoadTimeout)
	case s.MaxEntries < 0:
		return s, fmt.Errorf("MaxEntries (%d) is negative", s.MaxEntries)
	case s.MaxEntries > limitMaxEntries:
		return s, fmt.Errorf("MaxEntries (%d) exceeds the limit of %d", s.MaxEntries, limitMaxEntries)
	case s.SoftTTL > s.TTL:
		return s, fmt.Errorf("SoftTTL (%v) exceeds TTL (%v)", s.SoftTTL, s.TTL)
	case s.NegativeTTL > s.TTL:
		return s, fmt.Errorf("NegativeTTL (%v) exceeds TTL (%v)", s.NegativeTTL, s.TTL)
	}
	return s, nil
}

// Config describes a [Cache]. Domain is required, and one of Load and LoadMany.
type Config[K comparable, V any] struct {
	// Name tells this cache from others in errors, logs and metrics. It is
	// required with a MeterProvider.
	Name string

	// Domain delivers invalidations and gates hits. Take it from a fanout node,
	// or use [NewDomain] for a cache that stands alone.
	Domain *Domain

	Settings

	// Tags returns the tags that follow from a key alone. They must cover the
	// key's creation too, or "not found" outlives it by the negative TTL. Tags
	// is not called on a fresh hit. Nil means none.
	Tags func(key K) []string

	// Load fetches the value of key, or returns an error that is or wraps
	// [ErrNotFound]. It runs on a goroutine of its own and must return soon
	// after ctx ends. It may serve many callers or none, so ctx has none of a
	// caller's values, such as a transaction or a tenant, but only its trace. All
	// readers share the value that Load returns, and must not change it.
	//
	// If it reads other caches with ctx, its result goes when any of theirs does.
	Load func(ctx context.Context, key K, e *Entry) (V, error)

	// Deprecated: Isolated has no effect, since no loader sees its caller's values.
	Isolated bool

	// LoadMany is Load for up to 2,000 distinct keys, whose results it puts in b.
	// Misses that arrive together share a call. An error fails all of them, and
	// each is then tried alone. It must take a connection from its pool and read
	// afresh on every call: an open cursor or transaction would pair an old
	// snapshot with a new load.
	LoadMany func(ctx context.Context, keys []K, b *Batch[K, V]) error

	// Preload, if set, keeps a whole population in memory. It needs LoadMany.
	Preload *Preload[K]

	// Size estimates the heap bytes that a key and its value point to. It is
	// required in a domain that has [Domain.LimitMemory].
	Size func(key K, value V) int

	// MaxBytes limits this cache's share of its domain's memory, to within one entry. At that
	// limit it makes room only by evicting its own entries. Zero means no limit.
	MaxBytes int64

	// Equal, if set, reports whether two loads of a key gave the same value. A
	// renewal then keeps an unchanged entry. A change that no invalidation told of
	// is logged, counted in [Stats.MissedWrites], and invalidated on every replica.
	Equal func(a, b V) bool

	// DependsOn, if set, gives the words of [Cache.DependsOn].
	DependsOn func() string

	// Logger is told of failed refreshes and loaders' panics, in the loader's
	// own words: the cache adds no key and no value. Nil means no logging.
	Logger *slog.Logger

	// MeterProvider receives the numbers of [Stats] as observable instruments
	// named lockstep.cache.*, with Name as the attribute "cache". Nil means none.
	MeterProvider metric.MeterProvider
}

func (c Config[K, V]) resolve() (Config[K, V], error) {
	switch {
	case (c.Load == nil) == (c.LoadMany == nil):
		return c, errors.New("Config.Load is required, or Config.LoadMany in its place")
	case c.Preload != nil && (c.LoadMany == nil || c.Preload.List == nil):
		return c, errors.New("Config.Preload needs its List, and Config.LoadMany")
	case c.Domain == nil:
		return c, errors.New("Config.Domain is required: use a fanout node's, or NewDomain for a cache that stands alone")
	case c.MaxBytes < 0 || c.MaxBytes > 0 && c.Size == nil:
		return c, errors.New("Config.MaxBytes must be positive, and needs Config.Size")
	case c.Name == "" && c.MeterProvider != nil:
		return c, errors.New("Config.Name is required with a MeterProvider")
	}
	bounded := c.Domain.budget.maxBytes.Load() > 0
	if bounded && c.Size == nil {
		return c, errors.New("Config.Size is required in a domain whose memory is limited")
	}
	if c.Tags == nil {
		c.Tags = func(K) []string { return nil }
	}
	c.Logger = cmp.Or(c.Logger, slog.New(slog.DiscardHandler)).With("cache", c.Name)

	settings, err := c.Settings.resolve()
	if bounded && c.MaxEntries == 0 {
		settings.MaxEntries = math.MaxInt
	}
	c.Settings = settings
	return c, err
}

// Entry lets a loader describe the entry it is loading. Its methods are safe
// for concurrent use, and have no effect once the loader has returned.
type Entry struct {
	mu     sync.Mutex
	tags   []string
	empty  bool
	digest uint16
}

// Tag adds tags that the loader has learnt, such as the groups of a user. They
// count from the start of the load, so it does not matter whether Tag comes
// before or after the query. They are kept with [ErrNotFound] too.
func (e *Entry) Tag(tags ...string) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.tags = append(e.tags, tags...)
}

// Empty marks the value as standing for nothing, like an empty list. It is
// returned as usual, but kept only for the negative TTL and never refreshed.
func (e *Entry) Empty() {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.empty = true
}

// Digest is [Batch.Digest] for a single load.
func (e *Entry) Digest(hash uint64) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.digest = shortDigest(hash)
}

// outcomeOf joins what a loader returned to what it has said of its entry so far.
func outcomeOf[V any](e *Entry, value V, err error, read *inner) outcome[V] {
	e.mu.Lock()
	defer e.mu.Unlock()
	return outcome[V]{value: value, err: err, tags: e.tags, empty: e.empty, digest: e.digest, inner: read}
}
