package dev

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/lockstep-cache/lockstep/internal/server"
	"github.com/lockstep-cache/lockstep/internal/server/config"
	"github.com/lockstep-cache/lockstep/migrations"
)

// openStore opens a database that this folder set up, and upgrades it if an older
// release ran last. An upgrade waits for the leases of replicas that were killed,
// because the database cannot know that they are dead. dev can, and says so.
func openStore(ctx context.Context, cfg config.Config) (*server.Store, error) {
	store, err := server.OpenStore(ctx, cfg)
	if !errors.Is(err, migrations.ErrOlderReplica) {
		return store, err
	}
	if err := retireDeadReplicas(ctx, cfg.DatabaseURL); err != nil {
		return nil, fmt.Errorf("retire the replicas of the last run: %w", err)
	}
	return server.OpenStore(ctx, cfg)
}

// retireDeadReplicas ends the leases of the replicas that an earlier run started, once
// their ports are closed. A process that is only paused keeps its port.
func retireDeadReplicas(ctx context.Context, databaseURL string) error {
	conn, err := pgx.Connect(ctx, databaseURL)
	if err != nil {
		return err
	}
	defer conn.Close(ctx)
	const ours = `NOT departed AND id ~ '^replica-\d+$' AND address LIKE 'http://127.0.0.1:%'`
	rows, _ := conn.Query(ctx, `SELECT address FROM lockstep.roster WHERE `+ours, pgx.QueryExecModeExec)
	addresses, err := pgx.CollectRows(rows, pgx.RowTo[string])
	if err != nil {
		return err
	}
	if !poll(ctx, handoverTime, func() bool { return len(listening(addresses)) == 0 }) {
		return fmt.Errorf("they still listen at %s; end those processes first", strings.Join(listening(addresses), ", "))
	}
	_, err = conn.Exec(ctx, `UPDATE lockstep.roster SET departed = true WHERE `+ours+` AND address = ANY ($1::text[])`,
		pgx.QueryExecModeExec, addresses)
	return err
}
