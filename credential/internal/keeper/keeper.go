// Package keeper mints tokens once for a fleet of replicas and keeps them,
// sealed, in Postgres.
//
// A replica locks a row, reads the token in the same statement, mints, and
// stores the outcome. The row's trigger invalidates every replica's copy. The
// schedule and the breaker live in the row too, so any replica can do the next
// mint and none has a state of its own to lose.
package keeper

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/jackc/pgx/v5/pgxpool"
	"go.opentelemetry.io/otel/metric"

	"github.com/lockstep-cache/lockstep/cache"
	"github.com/lockstep-cache/lockstep/credential"
	"github.com/lockstep-cache/lockstep/credential/internal/meter"
	"github.com/lockstep-cache/lockstep/credential/internal/pace"
	"github.com/lockstep-cache/lockstep/fanout"
)

// The errors of Token that say something about the row.
var (
	ErrNotFound     = errors.New("no such connection")
	ErrNotConnected = errors.New("the connection has no token: connect it first")
	ErrWrongOwner   = errors.New("the connection has another owner")
	ErrMintFailed   = errors.New("the token could not be refreshed")
)

// Key names a row. Kind is empty for all but OAuth connections.
type Key struct{ Kind, Name string }

func (k Key) String() string {
	if k.Kind == "" {
		return k.Name
	}
	return k.Kind + "/" + k.Name
}

const tagPrefix = "credential:"

func (k Key) tag() string { return tagPrefix + k.Kind + "/" + k.Name }

// Grant is what is sealed in a row.
type Grant struct {
	Access           string    `json:"access"`
	ExpiresAt        time.Time `json:"expires_at,omitzero"`
	Refresh          string    `json:"refresh,omitzero"`
	RefreshExpiresAt time.Time `json:"refresh_expires_at,omitzero"`
	Scope            string    `json:"scope,omitzero"`
	// Stated says that the issuer has named a lifetime for Access, and Zeros how
	// many of its replies in a row have named zero.
	Stated bool `json:"stated,omitzero"`
	Zeros  int  `json:"zeros,omitzero"`
}

// Token returns the part of g that callers use.
func (g Grant) Token() credential.Token {
	return credential.Token{Value: g.Access, ExpiresAt: g.ExpiresAt}
}

// Job is a row as it stood when it was locked.
type Job struct {
	Key
	Cause        Cause
	Actor        string // of a Refusal or a Request
	Definition   []byte
	ClientSecret []byte // sealed
	Current      Grant
}

// Result is the outcome of a mint.
type Result struct {
	Grant     Grant
	RefreshAt time.Time // by this replica's clock; zero for never
	// Rest keeps even a caller without a valid token from minting before RefreshAt.
	Rest bool
	// Err is a failure. The stored grant stays, unless Drop is set or Grant has a
	// refresh token: one that the issuer rotated although it gave no usable token.
	Err  error
	Drop bool
	// Done, if set, is called once the outcome is in the row.
	Done func(context.Context)
	// Unstored, if set, reports that Grant could not be stored. It is called
	// again later if it fails.
	Unstored func(context.Context) error
}

// Config configures a Keeper.
type Config struct {
	Pool   *pgxpool.Pool
	Node   *fanout.Node
	Sealer credential.Sealer
	// Only is the name of the one row, without a kind, to look after. Empty
	// means every row that has a kind.
	Only string
	// Name labels the metrics.
	Name          string
	Policy        pace.Policy // resolved
	Mint          func(context.Context, Job) Result
	Observer      credential.Observer
	Logger        *slog.Logger
	MeterProvider metric.MeterProvider
}

// Keeper is one replica's part in keeping a set of rows fresh.
type Keeper struct {
	cfg     Config
	log     *slog.Logger
	records *cache.Cache[Key, *record]
	meter   *meter.Meter
	reading atomic.Pointer[meter.Reading]

	// margin is how much longer than a mint's timeout its lock lasts, and the
	// notice that the holder of a lapsed lock gets.
	margin time.Duration

	running context.Context // ends when Close begins
	stop    func()
	work    sync.WaitGroup

	mu      sync.Mutex
	flights map[Key]*flight
	changed chan struct{} // closed and replaced when a row may have changed
}

// Start begins refreshing in the background.
func Start(cfg Config) (*Keeper, error) {
	switch {
	case cfg.Pool == nil:
		return nil, fmt.Errorf("%w: the pool is nil", credential.ErrUnconfigured)
	case cfg.Node == nil:
		return nil, fmt.Errorf("%w: the fanout node is nil", credential.ErrUnconfigured)
	case cfg.Sealer == nil:
		return nil, fmt.Errorf("%w: the sealer is nil", credential.ErrUnconfigured)
	}
	k := &Keeper{
		cfg:     cfg,
		log:     cmp.Or(cfg.Logger, slog.New(slog.DiscardHandler)),
		margin:  max(cfg.Policy.MintTimeout/5, time.Second),
		flights: map[Key]*flight{},
		changed: make(chan struct{}),
	}
	k.reading.Store(&meter.Reading{})
	var err error
	k.records, err = cache.New(cache.Config[Key, *record]{
		Name:          "outbound_" + cfg.Name,
		Domain:        cfg.Node.Domain(),
		Settings:      cache.Settings{LoadTimeout: readTimeout},
		Tags:          func(key Key) []string { return []string{key.tag()} },
		LoadMany:      k.load,
		Preload:       k.preload(),
		Size:          func(_ Key, r *record) int { return int(unsafe.Sizeof(*r)) + len(r.token.Value) + len(r.lastError) },
		Logger:        cfg.Logger,
		MeterProvider: cfg.MeterProvider,
	})
	if err != nil {
		return nil, err
	}
	if k.meter, err = meter.New(cfg.MeterProvider, cfg.Name, func() meter.Reading { return *k.reading.Load() }); err != nil {
		k.records.Close()
		return nil, err
	}

	prefix := tagPrefix
	if cfg.Only != "" {
		prefix = Key{Name: cfg.Only}.tag()
	}
	unsubscribe := cfg.Node.Subscribe(prefix, func(string) { k.notify() })
	running, cancel := context.WithCancel(context.Background())
	k.running = running
	k.stop = sync.OnceFunc(func() {
		k.mu.Lock() // no flight starts after this
		cancel()
		k.mu.Unlock()
		k.work.Wait()
		unsubscribe()
		k.meter.Close()
		k.records.Close()
	})
	k.work.Go(k.keepAlive)
	return k, nil
}

// Close waits for the mints in flight and for their results to be stored.
func (k *Keeper) Close() { k.stop() }

// Forget drops this replica's copy of a row that it has just changed, without
// waiting to hear of its own write.
func (k *Keeper) Forget(key Key) {
	k.cfg.Node.Domain().Invalidate(key.tag())
	k.notify()
}

func (k *Keeper) notify() {
	k.mu.Lock()
	defer k.mu.Unlock()
	close(k.changed)
	k.changed = make(chan struct{})
}

// nextChange returns a channel that the next change closes. Take it before reading.
func (k *Keeper) nextChange() <-chan struct{} {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.changed
}

// CheckName checks one half of a key. What passes is safe in a URL path, a tag
// and an ARN.
func CheckName(field, name string) error {
	ok := len(name) >= 1 && len(name) <= 128
	for i := 0; ok && i < len(name); i++ {
		c := name[i]
		ok = 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z' || '0' <= c && c <= '9' ||
			i > 0 && (c == '-' || c == '_' || c == '.' || c == '@' || c == '+')
	}
	if !ok {
		return fmt.Errorf("%s must be 1 to 128 letters, digits and -_.@+, starting with a letter or digit", field)
	}
	return nil
}
