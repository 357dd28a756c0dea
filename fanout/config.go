package fanout

import (
	"cmp"
	"fmt"
	"log/slog"
	"net/http"
	"os"
	"strings"
	"time"
	"unicode/utf8"

	"go.opentelemetry.io/otel/metric"
	metricnoop "go.opentelemetry.io/otel/metric/noop"
	"go.opentelemetry.io/otel/trace"
	tracenoop "go.opentelemetry.io/otel/trace/noop"

	"github.com/lockstep-cache/lockstep/internal/base/witnesslist"
)

// Config configures a [Node]. The zero value is usable.
type Config struct {
	// ID names the replica in the roster, for people. Nothing depends on its
	// being unique. Empty means the host name and process id.
	ID string
	// Address and Version are shown in the roster. Like ID, each is at most 256
	// bytes of text.
	Address string
	Version string

	// ListenURL is where to LISTEN, for a pool that leads through a
	// transaction-mode pooler. It must reach the pool's database, and the pool's
	// hooks apply to it. Empty means connecting as the pool does.
	ListenURL string

	// Lease is how long the replica may answer from memory without hearing from
	// Postgres, and so how long Confirm waits for it when it is silent. Replicas
	// may differ. A replica uses five sixths of it, and of its grace, to allow for
	// clocks that differ in rate. Zero means 5 s; the least is 100 ms.
	Lease time.Duration
	// Retention is how long the replica can be away and still keep its caches.
	// The log is kept for the longest retention in the roster. Zero means
	// 4 minutes; the least is 100 ms.
	Retention time.Duration

	// StateDir is a folder of the replica's own that outlives its process. With it, a node can
	// prove that the one before it is dead, and Confirm stops waiting for that. Start fails
	// while another node has the folder. Empty means none.
	StateDir string

	// Witnesses, if set, let the replica serve through an outage of Postgres.
	Witnesses *Witnesses
	// Notices, if set, enforces and stores what [Node.Announce] sends through the witnesses.
	Notices NoticeKeeper

	// Journal, if set, keeps chosen changes in force through a failover or a restore
	// that loses them. Without one, lost changes are only reported, in [Status].
	Journal Journal

	// Logger, MeterProvider and TracerProvider may be nil, which discards.
	Logger         *slog.Logger
	MeterProvider  metric.MeterProvider
	TracerProvider trace.TracerProvider
}

// Witnesses are a few fixed replicas that tell one which has lost Postgres whether
// they have lost it too. While a majority say so, it goes on answering from
// memory, and Confirm still passes no replica that may.
type Witnesses struct {
	// URLs are an odd number, from three to nine, and the same on every replica.
	// A node whose [Config.Address] is listed is a witness, and its program must
	// serve [Node.Handler] there. Empty means no witnesses.
	URLs []string
	// Grace is the longest outage that is served through, and so the longest that
	// Confirm may wait for a silent replica while most witnesses are gone too. Zero
	// means 5 minutes; the least is three leases.
	Grace time.Duration
	// Transport carries the requests; give it your CA if that is private. Nil means
	// direct connections, and the system's roots.
	Transport http.RoundTripper
}

// resolve returns a copy, which is empty if there are no witnesses.
func (w *Witnesses) resolve(lease time.Duration) (*Witnesses, error) {
	if w == nil || len(w.URLs) == 0 {
		return &Witnesses{}, nil
	}
	urls, err := witnesslist.Parse(w.URLs)
	if err != nil {
		return nil, fmt.Errorf("Witnesses.URLs %w", err)
	}
	grace := cmp.Or(w.Grace, defaultGrace)
	if grace/witnesslist.MinGraceLeases < lease {
		return nil, fmt.Errorf("Witnesses.Grace is %v; the least is three leases of %v", grace, lease)
	}
	return &Witnesses{URLs: urls, Grace: grace, Transport: w.Transport}, nil
}

const (
	defaultGrace     = 5 * time.Minute
	defaultLease     = 5 * time.Second
	defaultRetention = 4 * time.Minute
	minDuration      = 100 * time.Millisecond
	maxLabel         = 256
)

func (c Config) withDefaults() (Config, error) {
	if c.ID == "" {
		host, _ := os.Hostname()
		c.ID = fmt.Sprintf("%s-%d", cmp.Or(host, "replica"), os.Getpid())
	}
	for name, label := range map[string]string{"ID": c.ID, "Address": c.Address, "Version": c.Version} {
		if len(label) > maxLabel || !utf8.ValidString(label) || strings.ContainsRune(label, 0) {
			return c, fmt.Errorf("%s must be at most %d bytes of UTF-8 text", name, maxLabel)
		}
	}
	c.Lease = cmp.Or(c.Lease, defaultLease)
	c.Retention = cmp.Or(c.Retention, defaultRetention)
	for name, d := range map[string]time.Duration{"Lease": c.Lease, "Retention": c.Retention} {
		if d < minDuration {
			return c, fmt.Errorf("%s is %v; the least is %v", name, d, minDuration)
		}
	}
	c.Logger = cmp.Or(c.Logger, slog.New(slog.DiscardHandler))
	if c.MeterProvider == nil {
		c.MeterProvider = metricnoop.NewMeterProvider()
	}
	if c.TracerProvider == nil {
		c.TracerProvider = tracenoop.NewTracerProvider()
	}
	var err error
	c.Witnesses, err = c.Witnesses.resolve(c.Lease)
	return c, err
}

// heartbeatEvery also keeps a connected replica's cursor ahead of the watermark.
func (c Config) heartbeatEvery() time.Duration { return min(c.Lease/5, c.Retention/4) }

// queryTimeout is short enough to replace a dead connection within the default
// lease, and long enough not to mistake a busy server for one.
func (c Config) queryTimeout() time.Duration {
	return clamp(c.Lease/3, 1500*time.Millisecond, 5*time.Second)
}

// quietLimit is how long no notification may come before the listener is tested.
func (c Config) quietLimit() time.Duration {
	return clamp(c.Lease/2, 500*time.Millisecond, 10*time.Second)
}

func (c Config) upkeepEvery() time.Duration { return min(c.Retention/8, 15*time.Second) }

func clamp(d, least, most time.Duration) time.Duration { return min(max(d, least), most) }
