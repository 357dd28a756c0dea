// Package lockstep is the auth frontend inside your own Go service. [Join] makes
// the process a member of a fleet, and the [Frontend] then decides on requests
// from memory, with the same caches, promise and witnesses as a replica: once a
// revocation is confirmed it is in force here, even if this process is cut off.
//
// It takes AWS signatures, the fleet's service tokens and the tokens of its OIDC
// issuers. Users, policies and tokens are managed through the replicas.
//
// To cache tables of your own, see packages cache and fanout.
package lockstep

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"runtime/debug"
	"slices"
	"sync"

	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/trace"

	"github.com/lockstep-cache/lockstep/internal/base/origin"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
	"github.com/lockstep-cache/lockstep/internal/decision/ruleset"
	"github.com/lockstep-cache/lockstep/internal/server/config"
	"github.com/lockstep-cache/lockstep/internal/server/member"
	"github.com/lockstep-cache/lockstep/internal/transport/edge"
)

// Config configures a [Frontend].
//
// The fleet's settings, among them its OIDC issuers, witnesses and cache sizes, are
// read as `lockstep serve` reads them: from File, and then from LOCKSTEP_* variables
// and their _FILE forms. The fields here win over both. Settings that describe one
// replica, such as its name, its addresses, its state folder and its gateways, have no effect.
// Issuers that `lockstep apply` has put in force win over those of the settings.
type Config struct {
	// File is a replica's TOML file. Empty means $LOCKSTEP_CONFIG, or none.
	File string
	// DatabaseURL is the fleet's Postgres. Empty means the setting database_url. If
	// that comes from a file, each new connection reads its password afresh.
	DatabaseURL string
	// MasterKey and SpareMasterKeys are the fleet's, in the form that `lockstep keygen`
	// prints. Empty means the settings master_key and spare_master_keys.
	MasterKey       string
	SpareMasterKeys []string
	// TrustedProxies are the addresses and CIDR ranges whose X-Forwarded-For and
	// X-Forwarded-Proto are believed. Nil means the setting trusted_proxies.
	TrustedProxies []string

	// Name is the process's in the roster. Empty means the host name and process id.
	Name string
	// AccountID is the account whose principals are admitted. Empty means the default one.
	AccountID string
	// Issuers are those whose OIDC tokens pass, and Audience is what such a token must be
	// meant for. Nil means the one that the settings list, other than sts.amazonaws.com.
	// Join fails until Audience chooses among several audiences, and until Issuers
	// chooses among several issuers of one audience.
	Issuers  []string
	Audience []string
	// PassClaims names the claims, and the members of a service token's metadata, that [Caller] has.
	PassClaims []string
	// Service is the only SigV4 signing name. Empty means the service of the action that
	// a request needs, which is "orders" for "orders:Get".
	Service string
	// Region is aws:RequestedRegion for a resource whose ARN names none.
	Region string
	// ExternalHost is the host that clients sign, where a balancer rewrites it.
	ExternalHost string
	// MaxSignedBodyBytes is the largest body that a signature may cover. Such a body is
	// checked in memory before the handler reads it. Zero means 8 MiB.
	MaxSignedBodyBytes int64
	// AllowUnsignedPayload also accepts a signature that leaves the body out.
	AllowUnsignedPayload bool

	// Logger hears why a request could not be decided. Nil means [slog.Default].
	Logger *slog.Logger
	// MeterProvider and TracerProvider may be nil, which discards.
	MeterProvider  metric.MeterProvider
	TracerProvider trace.TracerProvider
}

// settings returns the fleet's settings as they apply to a service.
func (c Config) settings() (config.Config, error) {
	switch {
	case c.AccountID != "" && !auth.ValidAccountID(c.AccountID):
		return config.Config{}, fmt.Errorf("AccountID must be 12 digits, not %q", c.AccountID)
	case c.MaxSignedBodyBytes < 0:
		return config.Config{}, fmt.Errorf("MaxSignedBodyBytes is negative (%d)", c.MaxSignedBodyBytes)
	}
	s, err := config.Load(cmp.Or(c.File, os.Getenv("LOCKSTEP_CONFIG")), os.LookupEnv)
	if err != nil {
		return s, err
	}
	if s.DatabaseURL = cmp.Or(c.DatabaseURL, s.DatabaseURL); s.DatabaseURL == "" {
		return s, cmp.Or(config.EmptyFile(os.LookupEnv, "LOCKSTEP_DATABASE_URL"), errors.New("neither DatabaseURL nor LOCKSTEP_DATABASE_URL is set"))
	}
	if s.MasterKey = cmp.Or(c.MasterKey, s.MasterKey); s.MasterKey == "" {
		return s, cmp.Or(config.EmptyFile(os.LookupEnv, "LOCKSTEP_MASTER_KEY"), errors.New("neither MasterKey nor LOCKSTEP_MASTER_KEY is set"))
	}
	if len(c.SpareMasterKeys) > 0 {
		s.SpareMasterKeys = c.SpareMasterKeys
	}
	if c.TrustedProxies != nil {
		s.TrustedProxies = make(origin.Proxies, len(c.TrustedProxies))
	}
	for i, text := range c.TrustedProxies {
		if err := s.TrustedProxies[i].UnmarshalText([]byte(text)); err != nil {
			return s, fmt.Errorf("TrustedProxies: %w", err)
		}
	}
	// With the replicas' external URL, a request signed for them would pass here.
	s.ExternalURL, s.Gateways = "", nil
	return s, s.Validate()
}

func (c Config) tokenRule() auth.TokenRule {
	return auth.TokenRule{Issuers: slices.Clone(c.Issuers), Audience: slices.Clone(c.Audience)}
}

// Frontend authenticates and authorizes requests. It is safe for concurrent use.
type Frontend struct {
	member *member.Member
	guard  *edge.Guard
	close  func()

	passClaims []string
}

// Join connects to the fleet's database and returns once the process holds a
// lease. ctx covers only that; the Frontend then runs, and reconnects, until
// [Frontend.Close].
//
// Join never migrates. It fails if the database has not been initialised, if its
// schema is older than this package, or if the master key is not the fleet's.
func Join(ctx context.Context, cfg Config) (*Frontend, error) {
	f, err := join(ctx, cfg)
	if err != nil {
		return nil, fmt.Errorf("lockstep: join: %w", err)
	}
	return f, nil
}

func join(ctx context.Context, cfg Config) (*Frontend, error) {
	log := cmp.Or(cfg.Logger, slog.Default())
	for _, warning := range config.EnvWarnings(os.Environ()) {
		log.Warn(warning)
	}
	settings, err := cfg.settings()
	if err != nil {
		return nil, err
	}
	store, err := member.OpenExistingStore(ctx, settings, log)
	if err != nil {
		return nil, err
	}
	tokens := cfg.tokenRule()
	// Without an address it is never a witness, and so has no route to serve.
	m, err := member.Join(ctx, store, settings, member.Process{
		ID: cfg.Name, Version: moduleVersion(), Embedded: &tokens, Logger: log, Meters: cfg.MeterProvider, Tracers: cfg.TracerProvider,
	})
	if err != nil {
		store.Close()
		return nil, err
	}
	leave := sync.OnceFunc(func() { m.Close(); store.Close() })
	inForce := m.Rules.Latest().Set
	if err := errors.Join(inForce.CheckTokenRule(tokens), inForce.CheckTokensAreChosen(tokens, ruleset.InGo)); err != nil {
		leave()
		return nil, err
	}
	limit := cmp.Or(cfg.MaxSignedBodyBytes, config.Gateway{}.SignedBodyLimit())
	guard := edge.NewGuard(edge.Admission{
		Edge:      edge.New(m.Auth, settings.TrustedProxies, edge.NewBudget(settings.BodyBudget(limit)), log),
		AccountID: cfg.AccountID, Region: cfg.Region, ExternalHost: cfg.ExternalHost,
		Service: cfg.Service, AllowUnsignedPayload: cfg.AllowUnsignedPayload,
	}, m.Rules, tokens, limit)
	return &Frontend{member: m, guard: guard, close: leave, passClaims: slices.Clone(cfg.PassClaims)}, nil
}

// moduleVersion is that of Lockstep, and not of the program that imports it.
func moduleVersion() string {
	if build, ok := debug.ReadBuildInfo(); ok {
		for _, dep := range build.Deps {
			if dep.Path == "github.com/lockstep-cache/lockstep" {
				return dep.Version
			}
		}
	}
	return "dev"
}

// Ready reports whether the Frontend may answer from memory, by its lease or on
// the witnesses' vouches. It is a replica's /readyz. It is false too in an outage
// that began before the caches were filled, and once the database is under a master
// key that the process lacks.
func (f *Frontend) Ready() bool {
	return f.member.Node.Domain().Leased() && !f.member.Cold() && !f.member.LacksMasterKey(context.Background())
}

// Close leaves the fleet, so that no writer waits for this process. Call it once
// requests have drained: none is allowed afterwards. It may be called again.
func (f *Frontend) Close() { f.close() }
