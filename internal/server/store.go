package server

import (
	"cmp"
	"context"
	"log/slog"

	"github.com/lockstep-cache/lockstep/internal/server/config"
	"github.com/lockstep-cache/lockstep/internal/server/member"
	"github.com/lockstep-cache/lockstep/migrations"
)

// Store is a database whose schema and master key have been checked.
type Store = member.Store

// OpenStore opens the database for a command, which has no log of its own.
func OpenStore(ctx context.Context, cfg config.Config) (*Store, error) {
	return member.OpenStore(ctx, cfg, slog.Default())
}

// OpenInitialisedStore is OpenStore for a command that must set nothing up.
func OpenInitialisedStore(ctx context.Context, cfg config.Config) (*Store, error) {
	store, err := member.OpenExistingStore(ctx, cfg, slog.Default())
	if err != nil {
		return nil, err
	}
	if account, err := store.Catalog.DefaultAccountState(ctx); err != nil || account.ID == "" {
		store.Close()
		return nil, cmp.Or(err, member.ErrUninitialised)
	}
	return store, nil
}

// warnOfMistakes does not keep the replica from being ready: a deployment waits for
// that before it runs `lockstep init`.
func (s *Server) warnOfMistakes(ctx context.Context) {
	for _, warning := range s.cfg.AddressWarnings(s.member.Node.Status().Address) {
		s.log.Warn(warning)
	}
	switch account, err := s.store.Catalog.DefaultAccountState(ctx); {
	case err != nil: // The node reports an outage.
	case account.ID == "":
		s.log.Warn("the database has no operator and no account yet; run `lockstep init`")
	case account.Deleted:
		s.log.Warn("the default account has been deleted; choose another with `lockstep account set-default`", "account_id", account.ID)
	}
}

// Migrate brings the schema up to date. It needs no master key.
func Migrate(ctx context.Context, cfg config.Config, consents ...migrations.Consent) error {
	cfg.AutoMigrate = true
	pool, err := member.Connect(ctx, cfg, slog.Default(), consents...)
	if err == nil {
		pool.Close()
	}
	return err
}
