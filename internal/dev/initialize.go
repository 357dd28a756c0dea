package dev

import (
	"context"
	"fmt"
	"time"

	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/operation/admin"
	"github.com/lockstep-cache/lockstep/internal/server/config"
)

// initialize migrates the database and returns its credentials, which it
// creates the first time. It changes nothing in a database that was set up
// elsewhere, which may be a real fleet's.
func initialize(ctx context.Context, dir *folder, databaseURL string) (none admin.Installation, err error) {
	account, err := firstAccount(ctx, databaseURL)
	if err != nil {
		return none, err
	}
	known, ours := dir.state.Credentials[account]
	if account != "" && !ours {
		return none, fmt.Errorf("the database was not set up by `lockstep dev --dir %s`, so its master key and credentials are unknown here; "+
			"give an empty database or the --dir that set it up, or run `lockstep serve`", dir.dir)
	}
	cfg := config.Default()
	cfg.DatabaseURL, cfg.MasterKey = databaseURL, dir.state.MasterKey
	store, err := openStore(ctx, cfg)
	if err != nil {
		return none, err
	}
	defer store.Close()
	if ours {
		return known, nil
	}
	// Ctrl-C must not come between creating the credentials and saving them.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), stopTimeout)
	defer cancel()
	made, err := admin.Init(ctx, store.Catalog, admin.NewAccount{Name: "default"})
	if err != nil {
		return none, err
	}
	dir.state.Credentials[made.AccountID] = made
	return made, dir.save()
}

// firstAccount returns "" for a database that has not been initialised.
func firstAccount(ctx context.Context, databaseURL string) (string, error) {
	pool, err := catalog.Connect(ctx, databaseURL)
	if err != nil {
		return "", err
	}
	defer pool.Close()
	var migrated bool
	if err := pool.QueryRow(ctx, "SELECT to_regclass('lockstep_iam.installation') IS NOT NULL").Scan(&migrated); err != nil || !migrated {
		return "", err
	}
	return catalog.New(pool, nil, time.Minute).FirstAccount(ctx)
}
