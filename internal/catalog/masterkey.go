package catalog

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"

	"github.com/lockstep-cache/lockstep/internal/base/seal"
)

// sealedColumn is a column of values under the master key. Its fields are SQL
// and must be constants.
type sealedColumn struct {
	Table, Column string
	// Binding is an expression over the row that gives the binding it was sealed with.
	Binding string
}

const keyCheckBinding = "key-check"

// keyCheck holds a known text, whose key is the one that the database is under.
var keyCheck = sealedColumn{"lockstep_iam.installation", "key_check", `'` + keyCheckBinding + `'`}

// sealedColumns lists every one, for the start-up check and for Reseal.
func sealedColumns() []sealedColumn {
	columns := []sealedColumn{
		keyCheck,
		{"lockstep_iam.access_keys", "secret", `'access-key/' || id || '/' || user_id`},
		{"lockstep_iam.sessions", "secret", `'access-key/' || access_key_id || '/' || owner_id`},
		{"lockstep_iam.signing_keys", "private_key", `'` + signingKeyBinding + `' || id`},
	}
	for _, c := range seal.OutboundColumns {
		columns = append(columns, c)
	}
	return columns
}

// CheckMasterKey fails unless the keyring holds every key that the stored
// secrets are sealed under. A new database adopts the keyring's current key.
func (c *Catalog) CheckMasterKey(ctx context.Context) error {
	if _, err := c.db.Exec(ctx, `
		INSERT INTO lockstep_iam.installation (key_check) SELECT $1 WHERE NOT EXISTS (SELECT FROM lockstep_iam.installation)
		ON CONFLICT DO NOTHING`, c.keys.Seal([]byte("lockstep"), keyCheckBinding)); err != nil {
		return fmt.Errorf("check the master key: %w", err)
	}
	for _, col := range sealedColumns() {
		rows, _ := c.db.Query(ctx, fmt.Sprintf(`SELECT DISTINCT substring(%[2]s FOR %[3]d) FROM %[1]s WHERE length(%[2]s) > %[3]d`,
			col.Table, col.Column, seal.KeyIDSize))
		keyIDs, err := pgx.CollectRows(rows, pgx.RowTo[[]byte])
		if err != nil {
			return fmt.Errorf("check the master key: %w", err)
		}
		for _, keyID := range keyIDs {
			if err := c.keys.Holds(keyID); err != nil {
				return wrongMasterKey(fmt.Errorf("%s: %w", col.Table, err))
			}
		}
	}
	return nil
}

func wrongMasterKey(cause error) error {
	return fmt.Errorf("wrong master key for this database (check LOCKSTEP_MASTER_KEY; during a rotation, the other key belongs in LOCKSTEP_SPARE_MASTER_KEYS): %w", cause)
}

// Reseal moves every secret that is under another key to the keyring's current
// one, and returns how many it moved. It is safe beside replicas that have that key,
// which BeginReseal sees to, and can be interrupted and run again.
func (c *Catalog) Reseal(ctx context.Context) (int64, error) {
	var total int64
	for _, col := range sealedColumns() {
		for {
			var n int64
			err := c.Write(ctx, func(ctx context.Context, q Queries) (err error) {
				n, err = q.resealBatch(ctx, col)
				return err
			})
			if err != nil {
				return total, fmt.Errorf("reseal %s.%s: %w", col.Table, col.Column, err)
			}
			if n == 0 {
				break
			}
			total += n
		}
	}
	return total, nil
}

func (q Queries) resealBatch(ctx context.Context, col sealedColumn) (int64, error) {
	type row struct {
		TID, Binding string
		Sealed       []byte
	}
	rows, err := list[row](ctx, q, fmt.Sprintf(`
		SELECT ctid::text, %[3]s, %[2]s FROM %[1]s WHERE substring(%[2]s FOR %[4]d) <> $1 LIMIT 200 FOR UPDATE`,
		col.Table, col.Column, col.Binding, seal.KeyIDSize), q.keys.KeyID())
	if err != nil || len(rows) == 0 {
		return 0, err
	}
	tids, resealed := make([]string, len(rows)), make([][]byte, len(rows))
	for i, r := range rows {
		plain, err := q.keys.Open(r.Sealed, r.Binding)
		if err != nil {
			return 0, fmt.Errorf("%s: %w", r.Binding, err)
		}
		tids[i], resealed[i] = r.TID, q.keys.Seal(plain, r.Binding)
	}
	// The rows are locked, so their physical addresses hold still.
	_, err = q.db.Exec(ctx, fmt.Sprintf(`
		UPDATE %[1]s t SET %[2]s = n.sealed FROM unnest($1::text[], $2::bytea[]) n(tid, sealed) WHERE t.ctid = n.tid::tid`,
		col.Table, col.Column), tids, resealed)
	return int64(len(rows)), err
}
