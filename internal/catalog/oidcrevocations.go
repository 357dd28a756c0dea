package catalog

import (
	"context"
	"time"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
)

// OIDCRevocation refuses the tokens that its key names, if they were issued until
// IssuedUntil or do not say when.
type OIDCRevocation struct {
	ID int64 `json:"id"`
	OIDCKey
	IssuedUntil time.Time `json:"issued_until"`
	Revocation
}

const oidcRevocationColumns = `id, issuer, kind, value, issued_until, revoked_at, revoked_by, revoke_reason`

// RevokeOIDC records a revocation of the tokens issued until that time. It replaces
// one with the same key, and covers no less.
func (q Queries) RevokeOIDC(ctx context.Context, key OIDCKey, until time.Time, r Revocation) (OIDCRevocation, error) {
	return one[OIDCRevocation](ctx, q, nil, `
		INSERT INTO lockstep_iam.oidc_revocations AS old (issuer, kind, value, issued_until, revoked_by, revoke_reason)
		VALUES ($1, $2, $3, $4, $5, $6)
		ON CONFLICT (shard, digest) DO UPDATE SET id = excluded.id, issued_until = greatest(old.issued_until, excluded.issued_until),
			revoked_at = excluded.revoked_at, revoked_by = excluded.revoked_by, revoke_reason = excluded.revoke_reason
		RETURNING `+oidcRevocationColumns, key.Issuer, key.Kind, key.Value, until, r.RevokedBy, r.Reason)
}

// LiftOIDCRevocation deletes a revocation, and returns it.
func (q Queries) LiftOIDCRevocation(ctx context.Context, id int64) (OIDCRevocation, error) {
	return one[OIDCRevocation](ctx, q, apierr.NotFound("No revocation has the id %d. Revoking the same tokens again changes the id.", id),
		`DELETE FROM lockstep_iam.oidc_revocations WHERE id = $1 RETURNING `+oidcRevocationColumns, id)
}

// OIDCRevoked reports whether a revocation with one of the digests covers a token
// issued at that time.
func (q Queries) OIDCRevoked(ctx context.Context, digests []OIDCDigest, issuedAt time.Time) (revoked bool, err error) {
	err = q.db.QueryRow(ctx, `SELECT `+oidcRevoked, rawDigests(digests), issuedAt).Scan(&revoked)
	return revoked, err
}

// RequireUnrevokedOIDC fails the transaction with revoked where OIDCRevoked would report true.
func (q Queries) RequireUnrevokedOIDC(ctx context.Context, digests []OIDCDigest, issuedAt time.Time, revoked error) error {
	return q.require(ctx, revoked, `NOT `+oidcRevoked, rawDigests(digests), issuedAt)
}

const oidcRevoked = `EXISTS (
	SELECT FROM unnest($1::bytea[]) d JOIN lockstep_iam.oidc_revocations ON shard = get_byte(d, 0) AND digest = d WHERE issued_until >= $2)`

func rawDigests(digests []OIDCDigest) (raw [][]byte) {
	for _, d := range digests {
		raw = append(raw, d[:])
	}
	return raw
}

// OIDCRevocations lists revocations newest first. A zero issuer, value or before filters nothing.
func (q Queries) OIDCRevocations(ctx context.Context, issuer, value string, before int64, limit int) ([]OIDCRevocation, error) {
	return list[OIDCRevocation](ctx, q, `
		SELECT `+oidcRevocationColumns+` FROM lockstep_iam.oidc_revocations
		WHERE $1 IN ('', issuer) AND $2 IN ('', value) AND id < coalesce(nullif($3::bigint, 0), 9223372036854775807)
		ORDER BY id DESC LIMIT $4`, issuer, value, before, limit)
}

// NoteLogout remembers a logout token until it expires, and reports whether it is
// new. Of two transactions with the same one, the second waits for the first.
func (q Queries) NoteLogout(ctx context.Context, id []byte, expiresAt time.Time) (bool, error) {
	tag, err := q.db.Exec(ctx, `INSERT INTO lockstep_iam.oidc_logouts VALUES ($1, $2) ON CONFLICT DO NOTHING`, id, expiresAt)
	return tag.RowsAffected() > 0, err
}

// pruneMargin allows for replicas whose clocks are behind the database's.
const pruneMargin = `interval '1 hour'`

// PruneOIDC removes, and counts, the revocations that no token can match any more
// and the logout tokens that cannot be replayed. lifetimes has, for the issuers
// that bound it, how long after its issue a token can pass. Those issued before a
// pruned record are refused from then on, so raising a bound brings none back.
func (c *Catalog) PruneOIDC(ctx context.Context, lifetimes map[string]time.Duration) (int64, error) {
	total, err := c.deleteInBatches(ctx, "lockstep_iam.oidc_logouts", `SELECT id FROM lockstep_iam.oidc_logouts WHERE expires_at < now() - `+pruneMargin)
	if err != nil {
		return total, err
	}
	removed, err := c.deleteInBatches(ctx, "lockstep_iam.oidc_revocations", `
		SELECT id FROM lockstep_iam.oidc_revocations WHERE kind = 'token' AND issued_until < now() - `+pruneMargin)
	total += removed
	for issuer, lifetime := range lifetimes {
		for removed = pruneBatch; err == nil && removed == pruneBatch; total += removed {
			removed = 0
			err = c.db.QueryRow(ctx, `
				WITH gone AS (
					DELETE FROM lockstep_iam.oidc_revocations WHERE id IN (
						SELECT id FROM lockstep_iam.oidc_revocations WHERE issuer = $1 AND issued_until < now() - $2::interval - `+pruneMargin+`
						LIMIT $3 FOR UPDATE SKIP LOCKED)
					RETURNING issued_until
				), noted AS (
					INSERT INTO lockstep_iam.oidc_issuers AS k (issuer, version, pruned_until) SELECT $1, 0, max(issued_until) FROM gone HAVING count(*) > 0
					ON CONFLICT (issuer) DO UPDATE SET pruned_until = greatest(k.pruned_until, excluded.pruned_until)
				) SELECT count(*) FROM gone`, issuer, lifetime, pruneBatch).Scan(&removed)
		}
	}
	return total, err
}
