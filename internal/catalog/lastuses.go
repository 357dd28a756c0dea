package catalog

import (
	"context"
	"time"
)

// LastUse is the latest request that was made with a credential, or with any
// of a role or a service account. At is zero if none is on record.
type LastUse struct {
	At time.Time
	// Service and Region are those that it was signed for.
	Service, Region string
}

// Used names what has a LastUse: a credential and its owner, or else a role or a
// service account twice. The owner counts because a deleted key's id can be imported for another.
type Used struct{ ID, OwnerID string }

// Use is a LastUse to record.
type Use struct {
	Used
	LastUse
}

// KeyLastUse returns the last use of an access key of either kind.
func (q Queries) KeyLastUse(ctx context.Context, accessKeyID, ownerID string) (LastUse, error) {
	return one[LastUse](ctx, q, nil, `SELECT used_at, service, region FROM lockstep_iam.last_uses WHERE id = $1 AND owner_id = $2`, accessKeyID, ownerID)
}

// RoleLastUse returns the last use of any of a role's sessions.
func (q Queries) RoleLastUse(ctx context.Context, roleID string) (LastUse, error) {
	return q.KeyLastUse(ctx, roleID, roleID)
}

// RecordUses stores, in one statement, those of the uses that are newer than the
// record. Nothing may be listed twice. Rows are locked in one order, so any number
// of replicas may run it at once.
func (q Queries) RecordUses(ctx context.Context, uses []Use) error {
	n := len(uses)
	ids, owners, times, services, regions := make([]string, n), make([]string, n), make([]time.Time, n), make([]string, n), make([]string, n)
	for i, u := range uses {
		ids[i], owners[i], times[i], services[i], regions[i] = u.ID, u.OwnerID, u.At, u.Service, u.Region
	}
	_, err := q.db.Exec(ctx, `
		INSERT INTO lockstep_iam.last_uses AS known
		SELECT * FROM unnest($1::text[], $2::text[], $3::timestamptz[], $4::text[], $5::text[]) u(id, owner_id)
		ORDER BY id COLLATE "C", owner_id COLLATE "C"
		ON CONFLICT (id, owner_id) DO UPDATE SET used_at = excluded.used_at, service = excluded.service, region = excluded.region
		WHERE known.used_at < excluded.used_at`, ids, owners, times, services, regions)
	return err
}

// PruneUses deletes the last uses of what has been deleted.
func (q Queries) PruneUses(ctx context.Context) error {
	_, err := q.db.Exec(ctx, `
		DELETE FROM lockstep_iam.last_uses WHERE (id, owner_id) IN (
			SELECT id, owner_id FROM lockstep_iam.last_uses u
			WHERE NOT EXISTS (SELECT FROM lockstep_iam.access_keys WHERE id = u.id AND user_id = u.owner_id)
			  AND NOT EXISTS (SELECT FROM lockstep_iam.sessions WHERE access_key_id = u.id)
			  AND NOT EXISTS (SELECT FROM lockstep_iam.identities WHERE id = u.id)
			  AND NOT EXISTS (SELECT FROM lockstep_iam.service_tokens WHERE id = u.id)
			  AND NOT EXISTS (SELECT FROM lockstep_iam.service_accounts WHERE id = u.id)
			FOR UPDATE SKIP LOCKED)`)
	return err
}

// TooMuchAtOnce reports whether a smaller statement might pass: this one met
// statement_timeout or, under a strict default isolation, another writer.
func TooMuchAtOnce(err error) bool { return hasState(err, "57014") || hasState(err, "40001") }
