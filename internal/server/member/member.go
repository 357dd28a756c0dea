// Package member is what a replica and a service that embeds the frontend have in
// common: the database, a place in the fleet, the caches and the decisions made on them.
package member

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"strings"

	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/trace"

	"github.com/lockstep-cache/lockstep/cache"
	"github.com/lockstep-cache/lockstep/fanout"
	"github.com/lockstep-cache/lockstep/internal/base/password"
	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
	"github.com/lockstep-cache/lockstep/internal/decision/bearer"
	"github.com/lockstep-cache/lockstep/internal/decision/caches"
	"github.com/lockstep-cache/lockstep/internal/decision/ruleset"
	"github.com/lockstep-cache/lockstep/internal/server/config"
)

// rememberedTokens is how many good signatures are not checked again, unless max_entries is set.
const rememberedTokens = 10_000

// Process is who joins, and where it reports. All but Logger may be left out.
type Process struct {
	// ID, Address and Version are its entry in the roster. It is a witness if its address is listed as one.
	ID, Address, Version string
	// Embedded is an embedding service's token rule. It is nil for a replica.
	Embedded *auth.TokenRule
	// StateDir is as in fanout.Config.
	StateDir string

	Logger  *slog.Logger
	Meters  metric.MeterProvider
	Tracers trace.TracerProvider
}

// Member is a process's part in the fleet.
type Member struct {
	Node *fanout.Node
	// Catalog reads only the history that the node has joined, and fails at once on vouches.
	Catalog *catalog.Catalog
	Bearer  *bearer.Verifier
	Auth    *auth.Authority
	Rules   *ruleset.Book

	caches   *caches.Set
	lacksKey *cache.Cache[struct{}, bool]
}

// Join returns once the process holds its first lease. The context covers only that.
func Join(ctx context.Context, store *Store, cfg config.Config, p Process) (*Member, error) {
	settings := cfg.Auth.Cache
	witnesses, err := settings.Fanout.WitnessSettings()
	if err != nil {
		return nil, err
	}
	denylist := new(auth.Denylist)
	node, err := fanout.Start(ctx, store.Pool, fanout.Config{
		ID: p.ID, Address: p.Address, Version: p.Version, StateDir: p.StateDir, ListenURL: cfg.ListenDatabaseURL,
		Lease: settings.Fanout.Lease.Duration(), Retention: settings.Retention(), Witnesses: witnesses,
		Journal: newJournal(p.Logger), Notices: notices{store.Catalog, denylist, p.Logger},
		Logger: p.Logger, MeterProvider: p.Meters, TracerProvider: p.Tracers,
	})
	if err != nil {
		return nil, fmt.Errorf("join the fleet (auth.cache.fanout, state_dir): %w", err)
	}
	node.Domain().LimitMemory(int64(settings.MaxMemoryMB) << 20)
	m := &Member{
		Node: node, Catalog: store.Catalog.Through(node),
		caches: &caches.Set{Domain: node.Domain(), Settings: settings.Settings(), Preload: settings.Preload, Logger: p.Logger, MeterProvider: p.Meters},
	}
	if err = m.declareKeys(ctx); err == nil {
		err = m.startDecisions(cfg, denylist)
	}
	if err == nil {
		err = m.openRules(ctx, cfg.Rules(), p.Embedded)
	}
	if err != nil {
		m.Close()
		return nil, err
	}
	return m, nil
}

func (m *Member) startDecisions(cfg config.Config, denylist *auth.Denylist) (err error) {
	tokens := bearer.Config{
		Catalog: m.Catalog, Caches: m.caches, Node: m.Node, Denylist: denylist,
		RememberedTokens: cmp.Or(m.caches.Settings.MaxEntries, rememberedTokens),
		RulesReceipt:     func(ctx context.Context) (cache.Receipt, error) { return m.Rules.Receipt(ctx) },
	}
	if !cfg.Auth.Cache.Enabled {
		tokens.RememberedTokens = -1
	}
	if m.Bearer, err = bearer.Start(tokens); err != nil {
		return fmt.Errorf("tokens: %w", err)
	}

	_, externalHost, _ := strings.Cut(strings.TrimSuffix(cfg.ExternalURL, "/"), "://")
	m.Auth, err = auth.New(auth.Config{
		Catalog: m.Catalog, Caches: m.caches, Hasher: password.NewHasher(), Tokens: m.Bearer, ExternalHost: externalHost,
		RefusalsPerMinute: cfg.Log.RefusalsPerMinute, LogsAllowed: cfg.Log.Allowed, Denylist: denylist,
		CheckRules: func(ctx context.Context, snapshot catalog.Queries) error { return m.Rules.CheckSnapshot(ctx, snapshot) },
	})
	return err
}

func (m *Member) openRules(ctx context.Context, own ruleset.Set, embedded *auth.TokenRule) error {
	self, err := m.rosterEntry(ctx)
	if err != nil {
		return err
	}
	m.Rules, err = ruleset.Open(ctx, ruleset.Config{
		Catalog: m.Catalog, Caches: m.caches, Node: m.Node, Auth: m.Auth, Bearer: m.Bearer, Self: self, Own: own, Embedded: embedded,
	})
	return err
}

// Cold reports whether the process has lost Postgres while it held too little to be of use.
func (m *Member) Cold() bool { return m.Node.CutOff() && m.Node.Domain().Usage().Cold }

// Close gives up the lease, and leaves the store open.
func (m *Member) Close() {
	if m.Rules != nil {
		m.Rules.Close()
	}
	if m.Bearer != nil {
		m.Bearer.Close()
	}
	m.caches.Close()
	if err := m.Node.Close(); err != nil {
		m.caches.Logger.Warn("the lease could not be given up, so writers will wait for it to run out", "error", err)
	}
}
