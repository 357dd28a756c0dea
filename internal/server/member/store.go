package member

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/lockstep-cache/lockstep/internal/base/seal"
	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/server/config"
	"github.com/lockstep-cache/lockstep/migrations"
)

// ErrUninitialised is the error for a database on which `lockstep init` has not run.
var ErrUninitialised = errors.New("the database has not been initialised; run `lockstep init`")

// Store is a database whose schema and master key have been checked.
type Store struct {
	Pool    *pgxpool.Pool
	Keys    *seal.Keyring
	Catalog *catalog.Catalog
}

// Connect opens a pool, migrates unless told not to, and checks the schema.
func Connect(ctx context.Context, cfg config.Config, log *slog.Logger, consents ...migrations.Consent) (*pgxpool.Pool, error) {
	if err := cfg.RequireDatabase(); err != nil {
		return nil, err
	}
	if cfg.ListenDatabaseURL != "" {
		if _, err := catalog.ParseURL(cfg.ListenDatabaseURL); err != nil {
			return nil, fmt.Errorf("listen_database_url %w", err)
		}
	}
	pool, err := catalog.ConnectWith(ctx, cfg.DatabaseURL, currentSecrets(cfg, log))
	if err != nil {
		return nil, err
	}
	if cfg.AutoMigrate {
		err = migrations.Frontend(migrations.WithLogger(ctx, log), pool, consents...)
	}
	if err == nil {
		err = migrations.Check(ctx, pool)
	}
	if err != nil {
		pool.Close()
		return nil, catalog.ExplainPrivilege(err)
	}
	return pool, nil
}

// OpenStore connects and checks the master key, which a new database adopts.
func OpenStore(ctx context.Context, cfg config.Config, log *slog.Logger) (*Store, error) {
	return open(ctx, cfg, log, (*catalog.Catalog).CheckMasterKey)
}

// OpenExistingStore is OpenStore for a process that must set nothing up.
func OpenExistingStore(ctx context.Context, cfg config.Config, log *slog.Logger) (*Store, error) {
	cfg.AutoMigrate = false
	return open(ctx, cfg, log, func(db *catalog.Catalog, ctx context.Context) error {
		if has, err := db.HasMasterKey(ctx); err != nil || !has {
			return cmp.Or(err, ErrUninitialised)
		}
		return db.CheckMasterKey(ctx)
	})
}

func open(ctx context.Context, cfg config.Config, log *slog.Logger, check func(*catalog.Catalog, context.Context) error) (*Store, error) {
	keys, err := cfg.Keyring()
	if err != nil {
		return nil, err
	}
	pool, err := Connect(ctx, cfg, log)
	if err != nil {
		return nil, err
	}
	s := &Store{Pool: pool, Keys: keys, Catalog: catalog.New(pool, keys, cfg.Auth.Cache.LoadTimeout.Duration())}
	if err := check(s.Catalog, ctx); err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

// Close closes the pool. It does not wait for connections whose other end has
// gone silent, which pgx would give fifteen seconds each.
func (s *Store) Close() {
	closed := make(chan struct{})
	go func() {
		s.Pool.Close()
		close(closed)
	}()
	select {
	case <-closed:
	case <-time.After(2 * time.Second):
	}
}
