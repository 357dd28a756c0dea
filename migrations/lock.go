package migrations

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"time"
)

const (
	lockKey       = 0x6c6f636b73746570 // "lockstep"
	unlockTimeout = 30 * time.Second
)

// transactionLock runs one migration in a transaction that holds an advisory
// lock. goose's own lock belongs to a session, which a transaction-mode pooler
// would hand to another client.
type transactionLock struct {
	schema  schema
	version int64
}

func (l *transactionLock) SessionLock(ctx context.Context, conn *sql.Conn) error {
	// CREATE SCHEMA IF NOT EXISTS would demand the right to create one even
	// where an administrator has made it already.
	_, err := conn.ExecContext(ctx, fmt.Sprintf(`
		BEGIN ISOLATION LEVEL READ COMMITTED;
		SELECT pg_advisory_xact_lock(%d);
		DO $$ BEGIN
			IF NOT EXISTS (SELECT FROM pg_namespace WHERE nspname = '%[2]s') THEN CREATE SCHEMA %[2]s; END IF;
		END $$`, int64(lockKey), l.schema.name))
	return err
}

// SessionUnlock commits only a migration that ran to its end. goose calls it
// after a failure too, and does not say which it was.
func (l *transactionLock) SessionUnlock(ctx context.Context, conn *sql.Conn) error {
	ctx, cancel := context.WithTimeout(ctx, unlockTimeout)
	defer cancel()
	var finished bool
	err := conn.QueryRowContext(ctx,
		`SELECT EXISTS (SELECT FROM `+l.schema.versionTable()+` WHERE version_id = $1)`, l.version).Scan(&finished)
	if err != nil || !finished {
		_, err = conn.ExecContext(ctx, `ROLLBACK`)
		return errors.Join(errors.New("rolled back"), err)
	}
	_, err = conn.ExecContext(ctx, `COMMIT`)
	return err
}
