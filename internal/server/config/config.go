// Package config reads a replica's settings: defaults, then the TOML file, then
// LOCKSTEP_* variables. Flags are applied last, by the command line.
package config

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/url"
	"strings"
	"time"

	"github.com/lockstep-cache/lockstep/cache"
	"github.com/lockstep-cache/lockstep/internal/base/origin"
	"github.com/lockstep-cache/lockstep/internal/base/seal"
	"github.com/lockstep-cache/lockstep/internal/base/setting"
	"github.com/lockstep-cache/lockstep/internal/decision/ruleset"
)

// Config is every setting. docs/configuration.md describes each.
type Config struct {
	DatabaseURL       string   `toml:"database_url"`
	ListenDatabaseURL string   `toml:"listen_database_url"`
	AutoMigrate       bool     `toml:"auto_migrate"`
	MasterKey         string   `toml:"master_key"`
	SpareMasterKeys   []string `toml:"spare_master_keys"`

	Listen         string         `toml:"listen"`
	ReplicaID      string         `toml:"replica_id"`
	StateDir       string         `toml:"state_dir"`
	AdvertiseURL   string         `toml:"advertise_url"`
	ExternalURL    string         `toml:"external_url"`
	TrustedProxies origin.Proxies `toml:"trusted_proxies"`
	BodyBudgetMB   int            `toml:"body_budget_mb"`

	TLS         TLS         `toml:"tls"`
	Shutdown    Shutdown    `toml:"shutdown"`
	Log         Log         `toml:"log"`
	Audit       Audit       `toml:"audit"`
	Auth        Auth        `toml:"auth"`
	Connections Connections `toml:"connections"`
	Gateways    []Gateway   `toml:"gateway"`
	// Scopes take effect only through `lockstep apply`.
	Scopes []ruleset.Scope `toml:"scope"`

	poolSource, listenSource source
	// These say why a setting is missing, if it is, and if its _FILE is to blame.
	noDatabaseURL, noMasterKey error
}

// TLS, when set, applies to every listener.
type TLS struct {
	CertFile string `toml:"cert_file"`
	KeyFile  string `toml:"key_file"`
}

// Shutdown is how a replica leaves.
type Shutdown struct {
	// Delay is how long it keeps serving while unready, for balancers to notice.
	Delay Seconds `toml:"delay_seconds"`
	// Drain is how long requests in flight then have to finish.
	Drain Seconds `toml:"drain_seconds"`
}

// Log is how a replica logs.
type Log struct {
	Format string `toml:"format"`
	Level  string `toml:"level"`
	// RefusalsPerMinute bounds the lines about refused and denied requests, for each error code.
	RefusalsPerMinute int `toml:"refusals_per_minute"`
	// Allowed also logs every request that is let through to a guarded service.
	Allowed bool `toml:"allowed"`
}

// Audit is how long the trail is kept.
type Audit struct {
	// RetentionDays of zero keeps it for ever.
	RetentionDays int `toml:"retention_days"`
}

// Auth is how callers are recognised.
type Auth struct {
	Cache Cache          `toml:"cache"`
	OIDC  []ruleset.OIDC `toml:"oidc"`

	Issuing Issuing `toml:"issuing"`
}

// Issuing is how many sessions, keys and tokens each principal may ask a replica for.
type Issuing struct {
	PerSecond float64 `toml:"per_second"`
	Burst     int     `toml:"burst"`
}

// Cache applies to each of a replica's caches.
type Cache struct {
	Enabled bool `toml:"enabled"`
	// TTL, when nil, is defaultTTL, and does not apply to what is preloaded.
	TTL         *Seconds `toml:"ttl_seconds"`
	SoftTTL     Seconds  `toml:"soft_ttl_seconds"`
	NegativeTTL Seconds  `toml:"negative_ttl_seconds"`
	LoadTimeout Seconds  `toml:"load_timeout_seconds"`
	Preload     bool     `toml:"preload"`
	// MaxMemoryMB is for all the caches together, and MaxEntries, if set, for each.
	MaxMemoryMB int    `toml:"max_memory_mb"`
	MaxEntries  *int   `toml:"max_entries"`
	Fanout      Fanout `toml:"fanout"`
}

// Fanout is how a replica stays in step.
type Fanout struct {
	Lease Seconds `toml:"lease_seconds"`
	// Retention, when nil, is four hard TTLs.
	Retention *Seconds `toml:"retention_seconds"`
	// Witnesses are advertise_urls. WitnessCAFile replaces the system's roots for them.
	Witnesses     []string `toml:"witnesses"`
	WitnessCAFile string   `toml:"witness_ca_file"`
	Grace         Seconds  `toml:"grace_seconds"`
}

// Seconds is a duration in a setting. Fractions are allowed.
type Seconds = setting.Seconds

// Default returns the settings that apply when nothing is set.
func Default() Config {
	return Config{
		AutoMigrate: true,
		Listen:      "127.0.0.1:8080",
		Shutdown:    Shutdown{Drain: 20},
		Log:         Log{Format: "text", Level: "info", RefusalsPerMinute: 60},
		Connections: defaultConnections(),

		BodyBudgetMB: 64,
		Auth: Auth{Cache: Cache{
			Enabled: true, SoftTTL: 30, NegativeTTL: 5, LoadTimeout: 1.5, Preload: true, MaxMemoryMB: 256,
			Fanout: Fanout{Lease: 5, Grace: 300},
		}, Issuing: Issuing{PerSecond: 200, Burst: 1000}},
	}
}

// Settings returns the cache package's form of c.
func (c Cache) Settings() cache.Settings {
	return cache.Settings{
		Disabled: !c.Enabled, TTL: cmp.Or(c.TTL, new(Seconds)).Duration(), SoftTTL: c.SoftTTL.Duration(),
		NegativeTTL: c.NegativeTTL.Duration(), LoadTimeout: c.LoadTimeout.Duration(), MaxEntries: *cmp.Or(c.MaxEntries, new(0)),
	}
}

// defaultTTL is the cache package's own.
const defaultTTL Seconds = 60

func (c Cache) ttl() Seconds { return *cmp.Or(c.TTL, new(defaultTTL)) }

// Retention returns how long the invalidation log is kept.
func (c Cache) Retention() time.Duration {
	if r := c.Fanout.Retention; r != nil {
		return r.Duration()
	}
	return max(4*c.ttl(), 2*c.Fanout.Lease).Duration()
}

// RequireDatabase fails unless there is a database URL.
func (c Config) RequireDatabase() error {
	if c.DatabaseURL != "" {
		return nil
	}
	return cmp.Or(c.noDatabaseURL, errors.New("LOCKSTEP_DATABASE_URL is not set; to try Lockstep without a database of your own, run `lockstep dev`"))
}

// Keyring returns the master key, with the spares that only open.
func (c Config) Keyring() (*seal.Keyring, error) {
	if c.MasterKey == "" {
		return nil, cmp.Or(c.noMasterKey, errors.New("LOCKSTEP_MASTER_KEY is not set; `lockstep keygen` makes a key"))
	}
	current, err := seal.ParseKey(c.MasterKey)
	if err != nil {
		return nil, fmt.Errorf("the master key (LOCKSTEP_MASTER_KEY) %w", err)
	}
	spares := make([][]byte, len(c.SpareMasterKeys))
	for i, text := range c.SpareMasterKeys {
		if spares[i], err = seal.ParseKey(text); err != nil {
			return nil, fmt.Errorf("spare master key %d (LOCKSTEP_SPARE_MASTER_KEYS) %w", i+1, err)
		}
	}
	return seal.NewKeyring(current, spares...)
}

// Validate reports every setting that is wrong, by name. It does not ask for
// the database URL and the master key, which not every command needs.
func (c Config) Validate() error {
	var errs []error
	check := func(ok bool, format string, args ...any) {
		if !ok {
			errs = append(errs, fmt.Errorf(format, args...))
		}
	}
	_, _, err := net.SplitHostPort(c.Listen)
	check(err == nil, "listen must be host:port, not %q", c.Listen)
	check(!c.TrustedProxies.HasEveryone(), "trusted_proxies has every address, so any client could choose its own; list only your proxies")
	check(isBaseURL(c.AdvertiseURL), "advertise_url must look like https://host:port, with an IPv6 address in brackets")
	check(isBaseURL(c.ExternalURL), "external_url must look like https://host:port")
	check(len(c.ReplicaID) <= 128 && !strings.ContainsFunc(c.ReplicaID, func(r rune) bool { return r <= ' ' || r > '~' }),
		"replica_id must be at most 128 printable ASCII characters without spaces")
	check((c.TLS.CertFile == "") == (c.TLS.KeyFile == ""), "tls.cert_file and tls.key_file must be set together")
	check(c.Log.Format == "text" || c.Log.Format == "json", "log.format must be text or json, not %q", c.Log.Format)
	check(new(slog.Level).UnmarshalText([]byte(c.Log.Level)) == nil, "log.level must be debug, info, warn or error, not %q", c.Log.Level)
	check(c.Log.RefusalsPerMinute >= 0, "log.refusals_per_minute must be zero or more, not %d", c.Log.RefusalsPerMinute)
	check(c.Shutdown.Delay >= 0 && c.Shutdown.Delay <= setting.MaxSeconds, "shutdown.delay_seconds must be zero or more, not %v", c.Shutdown.Delay)
	check(c.Audit.RetentionDays >= 0 && c.Audit.RetentionDays <= 36500, "audit.retention_days must be from 0 to 36500, not %d", c.Audit.RetentionDays)
	check(c.Auth.Issuing.PerSecond >= 0.001 && c.Auth.Issuing.PerSecond <= 1e6,
		"auth.issuing.per_second must be from 0.001 to 1000000, not %v", c.Auth.Issuing.PerSecond)
	check(c.Auth.Issuing.Burst > 0, "auth.issuing.burst must be more than zero, not %d", c.Auth.Issuing.Burst)

	ca := c.Auth.Cache
	errs = append(errs,
		setting.Positive("shutdown.drain_seconds", c.Shutdown.Drain),
		setting.Positive("auth.cache.ttl_seconds", ca.ttl()),
		setting.Positive("auth.cache.soft_ttl_seconds", ca.SoftTTL),
		setting.Positive("auth.cache.negative_ttl_seconds", ca.NegativeTTL),
		setting.Positive("auth.cache.load_timeout_seconds", ca.LoadTimeout),
		setting.Positive("auth.cache.fanout.lease_seconds", ca.Fanout.Lease))
	if r := ca.Fanout.Retention; r != nil {
		errs = append(errs, setting.Positive("auth.cache.fanout.retention_seconds", *r))
	}
	if n := ca.MaxEntries; n != nil {
		check(*n > 0, "auth.cache.max_entries must be more than zero, not %d", *n)
	}
	check(ca.MaxMemoryMB > 0 && ca.MaxMemoryMB <= 1<<20, "auth.cache.max_memory_mb must be from 1 to %d, not %d", 1<<20, ca.MaxMemoryMB)
	if ttl := ca.ttl(); ttl > 0 {
		check(ca.SoftTTL <= ttl, "auth.cache.soft_ttl_seconds (%v) must not exceed auth.cache.ttl_seconds (%v)", ca.SoftTTL, ttl)
		check(ca.NegativeTTL <= ttl, "auth.cache.negative_ttl_seconds (%v) must not exceed auth.cache.ttl_seconds (%v)", ca.NegativeTTL, ttl)
	}
	return errors.Join(append(errs, ca.Fanout.validateWitnesses(), c.Rules().Validate(), c.validateGateways(), c.Connections.validate())...)
}

func isBaseURL(text string) bool {
	u, err := url.Parse(text)
	return text == "" || err == nil && (u.Scheme == "http" || u.Scheme == "https") && u.Host != "" &&
		u.User == nil && strings.Trim(u.Path, "/") == "" && u.RawQuery == ""
}
