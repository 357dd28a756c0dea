package fanout

import (
	"cmp"
	"fmt"
	"log/slog"
	"os"
	"strings"
	"time"
	"unicode/utf8"

	"go.opentelemetry.io/otel/metric"
	metricnoop "go.opentelemetry.io/otel/metric/noop"
	"go.opentelemetry.io/otel/trace"
	tracenoop "go.opentelemetry.io/otel/trace/noop"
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
	// transaction-mode pooler. It must reach the pool's database. Empty means
	// connecting as the pool does.
	ListenURL string

	// Lease is how long the replica may answer from memory without hearing from
	// Postgres, and so how long Confirm waits for it when it is silent. Replicas
	// may differ. Zero means 5 s; the least is 100 ms.
	Lease time.Duration
	// Retention is how long the replica can be away and still keep its caches.
	// The log is kept for the longest retention in the roster. Zero means
	// 4 minutes; the least is 100 ms.
	Retention time.Duration

	// Logger, MeterProvider and TracerProvider may be nil, which discards.
	Logger         *slog.Logger
	MeterProvider  metric.MeterProvider
	TracerProvider trace.TracerProvider
}

const (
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
	return c, nil
}

// heartbeatEvery also keeps a connected replica's cursor ahead of the watermark.
func (c Config) heartbeatEvery() time.Duration { return min(c.Lease/5, c.Retention/4) }

// usableLease is the part of the lease that the replica uses. Others measure the
// lease on their own clocks, which may run a little faster.
func (c Config) usableLease() time.Duration { return c.Lease - c.Lease/100 }

// queryTimeout is short enough to replace a dead connection within the default
// lease, and long enough not to mistake a busy server for one.
func (c Config) queryTimeout() time.Duration {
	return clamp(c.Lease/3, 1500*time.Millisecond, 5*time.Second)
}

// quietLimit is how long the bell may be silent before it is tested.
func (c Config) quietLimit() time.Duration {
	return clamp(c.Lease/2, 500*time.Millisecond, 10*time.Second)
}

func (c Config) upkeepEvery() time.Duration { return min(c.Retention/8, 15*time.Second) }

func clamp(d, least, most time.Duration) time.Duration { return min(max(d, least), most) }
