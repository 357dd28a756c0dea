package catalog

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"
)

// A process and a reseal that start together meet at the lock on the installation's
// row. The process enters the roster and then declares its keys under that lock; the
// reseal takes it, looks at the roster and moves key_check before any other secret.
// So either the reseal sees the process, or the process sees the new key_check.

// A Keyholder is a process that may be serving, and how its master keys compare
// with the catalog's own.
type Keyholder struct {
	ID string
	// Declared is false of a replica that is still starting and of a program that uses
	// only the library. Nothing is known of their keys.
	Declared bool
	// Opens reports that it has the catalog's current key, and Seals that it seals with it.
	Opens, Seals bool
	// Opened reports that the catalog has the key that it seals with.
	Opened bool
}

// Keyholders lists every process that has a lease or a grace. It goes by the database's
// clock, since no replica need be running to count those down. A process that it misses
// finds its key refused, and turns unready.
func (q Queries) Keyholders(ctx context.Context) ([]Keyholder, error) {
	return list[Keyholder](ctx, q, `
		SELECT r.id, k.instance IS NOT NULL, coalesce($1 = ANY (opens), false),
		       coalesce(seals_with = $1, false), coalesce(seals_with = ANY ($2), false)
		FROM lockstep.current_epoch e JOIN lockstep.roster r ON r.epoch = e.token LEFT JOIN lockstep_iam.keyrings k USING (instance)
		WHERE r.expires_at > clock_timestamp()
		   OR r.expires_at - r.lease + r.grace > clock_timestamp() AND NOT r.departed AND NOT lockstep.refused(r.epoch, lockstep.micros(r.expires_at))
		ORDER BY r.id`, q.keys.KeyID(), q.keys.KeyIDs())
}

// DeclareKeys records the catalog's keys as those of the process that joined the
// roster under id at that time. It fails if the database has moved to another key.
func (c *Catalog) DeclareKeys(ctx context.Context, id string, joinedAt time.Time) error {
	return c.Write(ctx, func(ctx context.Context, q Queries) error {
		var check []byte
		if err := q.db.QueryRow(ctx, `SELECT key_check FROM lockstep_iam.installation FOR SHARE`).Scan(&check); err != nil {
			return err
		}
		if err := q.keys.Holds(check); err != nil {
			return wrongMasterKey(err)
		}
		// Recent rows stay although the roster lacks them, for processes that are only cut off.
		return q.change(ctx, errors.New("the process has left the roster"), `
			WITH forgotten AS (
				DELETE FROM lockstep_iam.keyrings WHERE instance IN (
					SELECT instance FROM lockstep_iam.keyrings
					WHERE instance NOT IN (SELECT instance FROM lockstep.roster)
					ORDER BY declared_at DESC OFFSET 1000))
			INSERT INTO lockstep_iam.keyrings (instance, seals_with, opens)
			SELECT instance, $3, $4 FROM lockstep.roster WHERE id = $1 AND joined_at = $2`,
			id, joinedAt, q.keys.KeyID(), q.keys.KeyIDs())
	})
}

// BeginReseal makes the catalog's current key the database's, if vet accepts the
// keyholders. From then on no process can start without that key.
func (c *Catalog) BeginReseal(ctx context.Context, vet func([]Keyholder) error) error {
	return c.Write(ctx, func(ctx context.Context, q Queries) error {
		if _, err := q.db.Exec(ctx, `SELECT FROM lockstep_iam.installation FOR UPDATE`); err != nil {
			return err
		}
		holders, err := q.Keyholders(ctx)
		if err != nil {
			return fmt.Errorf("list the replicas: %w", err)
		}
		if err := vet(holders); err != nil {
			return err
		}
		_, err = q.resealBatch(ctx, keyCheck)
		return err
	})
}

// LacksMasterKey reports whether the database is under a key that the catalog does not have.
func (q Queries) LacksMasterKey(ctx context.Context) (bool, error) {
	var check []byte
	err := q.db.QueryRow(ctx, `SELECT key_check FROM lockstep_iam.installation`).Scan(&check)
	if errors.Is(err, pgx.ErrNoRows) {
		return false, nil
	}
	return err == nil && q.keys.Holds(check) != nil, err
}
