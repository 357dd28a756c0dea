package catalog

import (
	"context"
	"time"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
)

// ServiceTokenTag covers one token.
func ServiceTokenTag(jti string) string { return "service-token:" + jti }

// ServiceToken is the record of a token, from which the token cannot be made again.
type ServiceToken struct {
	ID               string    `json:"jti"`
	ServiceAccountID string    `json:"identity_id"`
	ParentID         string    `json:"parent_jti,omitempty"`
	KeyID            string    `json:"kid"`
	LastFour         string    `json:"last_four"`
	IssuedAt         time.Time `json:"issued_at"`
	ExpiresAt        time.Time `json:"expires_at"`
	// RotatedAt is when a rotation replaced it, and brought ExpiresAt forward.
	RotatedAt  *time.Time `json:"rotated_at,omitempty"`
	LastUsedAt *time.Time `json:"last_used_at,omitempty"`
	Revocation
}

const selectServiceTokens = `SELECT id, service_account_id, coalesce(parent_id, ''), signing_key_id, last_four, issued_at, expires_at,
	rotated_at, (SELECT used_at FROM lockstep_iam.last_uses WHERE id = t.id AND owner_id = t.service_account_id),
	revoked_at, revoked_by, revoke_reason FROM lockstep_iam.service_tokens t `

// AddServiceToken records a token, without which it does not work.
func (q Queries) AddServiceToken(ctx context.Context, t ServiceToken) error {
	return q.queue(ctx, `
		INSERT INTO lockstep_iam.service_tokens (id, service_account_id, parent_id, signing_key_id, last_four, issued_at, expires_at)
		VALUES ($1, $2, nullif($3, ''), $4, $5, $6, $7)`,
		t.ID, t.ServiceAccountID, t.ParentID, t.KeyID, t.LastFour, t.IssuedAt, t.ExpiresAt)
}

// ServiceToken finds a token's record.
func (q Queries) ServiceToken(ctx context.Context, jti string) (ServiceToken, error) {
	// The id is not quoted: someone may have given the token itself in its place.
	return one[ServiceToken](ctx, q, apierr.NotFound("No token with that jti is on record."), selectServiceTokens+`WHERE id = $1`, jti)
}

// TokenStanding is all that says what the bearer of a token may do.
type TokenStanding struct {
	TokenID, KeyID string
	ExpiresAt      time.Time
	// Live means that neither the token nor its service account is revoked, and
	// that its signing key still verifies.
	Live bool

	ServiceAccountID, AccountID, Name, Metadata string
	Scope                                       string
	// AddedScope means that the scope is an operator's and still exists, with ScopePolicy.
	AddedScope  bool
	ScopePolicy string
	// Issues is the scope's TokenScope.Issues, with spaces between.
	Issues string
	// UserID is set for the scope user. UserName is empty once that user has gone.
	UserID, UserAccountID, UserName, UserPath string
	// Ancestors are the token that it was refreshed from or issued by, and that one's in turn, up to
	// MaxAncestors and with spaces between. ExecutorID is the service account that made its own.
	Ancestors, ExecutorID string
}

// TokenStandings finds tokens by their jti.
func (q Queries) TokenStandings(ctx context.Context, ids []string) ([]TokenStanding, error) {
	return list[TokenStanding](ctx, q, `
		SELECT t.id, t.signing_key_id, t.expires_at,
		       t.revoked_at IS NULL AND a.revoked_at IS NULL AND t.signing_key_id IN (SELECT id FROM lockstep_iam.signing_keys),
		       a.id, a.account_id, a.name, a.metadata::text, a.scope, s.name IS NOT NULL, coalesce(s.policy, ''), coalesce(array_to_string(s.issues, ' '), ''),
		       coalesce(a.user_id, ''), coalesce(i.account_id, ''), coalesce(i.name, ''), coalesce(i.path, ''),
		       (WITH RECURSIVE up (id, depth) AS (
		            SELECT t.parent_id, 1
		            UNION ALL SELECT (SELECT parent_id FROM lockstep_iam.service_tokens WHERE id = up.id), depth + 1
		            FROM up WHERE id IS NOT NULL AND depth < $2)
		        SELECT coalesce(string_agg(id, ' ' ORDER BY depth), '') FROM up),
		       coalesce(a.executor_id, '')
		FROM lockstep_iam.service_tokens t JOIN lockstep_iam.service_accounts a ON a.id = t.service_account_id
		LEFT JOIN lockstep_iam.token_scopes s ON s.name = a.added_scope
		LEFT JOIN lockstep_iam.identities i ON i.id = a.user_id AND i.kind = 'user'
		WHERE t.id = `+wanted, ids, MaxAncestors)
}

// LiveTokenIDs pages through the tokens that are neither revoked nor expired.
func (q Queries) LiveTokenIDs(ctx context.Context, after string, limit int) ([]string, error) {
	// Spelt so that, without statistics too, the planner expects most rows to pass.
	return q.ids(ctx, `
		SELECT id FROM lockstep_iam.service_tokens WHERE id > $1 AND CASE WHEN revoked_at IS NULL THEN expires_at > now() END
		ORDER BY 1 LIMIT $2`, after, limit)
}

// ServiceTokens lists a service account's newest tokens, newest first.
func (q Queries) ServiceTokens(ctx context.Context, serviceAccountID string, limit int) ([]ServiceToken, error) {
	return list[ServiceToken](ctx, q, selectServiceTokens+`WHERE service_account_id = $1 ORDER BY expires_at DESC, id LIMIT $2`,
		serviceAccountID, limit)
}

// RevokeServiceToken revokes a token and all that descend from it, and counts
// them. Lock its service account first.
func (q Queries) RevokeServiceToken(ctx context.Context, jti string, r Revocation) (int64, error) {
	tag, err := q.db.Exec(ctx, `
		WITH RECURSIVE family(id) AS (
			SELECT $3::text UNION SELECT t.id FROM lockstep_iam.service_tokens t JOIN family ON t.parent_id = family.id)
		UPDATE lockstep_iam.service_tokens `+setRevoked+` WHERE revoked_at IS NULL AND id IN (SELECT id FROM family)`,
		r.RevokedBy, r.Reason, jti)
	return tag.RowsAffected(), err
}

// RotateOutTokens has a service account's working tokens expire by a time, and counts
// them. Lock the account first.
func (q Queries) RotateOutTokens(ctx context.Context, serviceAccountID string, by time.Time) (int64, error) {
	tag, err := q.db.Exec(ctx, `
		UPDATE lockstep_iam.service_tokens SET rotated_at = coalesce(rotated_at, now()), expires_at = least(expires_at, $2)
		WHERE service_account_id = $1 AND `+tokenMayWork, serviceAccountID, by)
	return tag.RowsAffected(), err
}

// RevokeTokensOf is RotateOutTokens without an overlap, which no replica's clock can then lengthen.
func (q Queries) RevokeTokensOf(ctx context.Context, serviceAccountID string, r Revocation) (int64, error) {
	tag, err := q.db.Exec(ctx, `
		UPDATE lockstep_iam.service_tokens `+setRevoked+`, rotated_at = coalesce(rotated_at, now())
		WHERE service_account_id = $3 AND `+tokenMayWork, r.RevokedBy, r.Reason, serviceAccountID)
	return tag.RowsAffected(), err
}

// tokenMayWork leaves a margin for replicas whose clocks are behind the database's.
const tokenMayWork = `revoked_at IS NULL AND expires_at > now() - interval '1 minute'`

// RequireUnrotated fails the transaction with rotated if a rotation has replaced a token. Hold the token first.
func (q Queries) RequireUnrotated(ctx context.Context, jti string, rotated error) error {
	return q.require(ctx, rotated, `(SELECT rotated_at IS NULL FROM lockstep_iam.service_tokens WHERE id = $1)`, jti)
}

// pruneBatch keeps a clean-up's statements below the size at which the triggers
// flush every cache.
const pruneBatch = 500

// PruneServiceTokens removes the records of expired tokens, revoked or not, and
// counts them. One from which a working token descends stays, so that revoking
// it still reaches that token. Executions and signing keys that are left
// without a token go too.
func (c *Catalog) PruneServiceTokens(ctx context.Context) (int64, error) {
	removed, err := c.deleteInBatches(ctx, "lockstep_iam.service_tokens", `
		WITH RECURSIVE needed(id) AS (
			SELECT id FROM lockstep_iam.service_tokens WHERE `+tokenMayWork+`
			UNION SELECT t.parent_id FROM lockstep_iam.service_tokens t JOIN needed USING (id) WHERE t.parent_id IS NOT NULL)
		SELECT id FROM lockstep_iam.service_tokens WHERE expires_at <= now() - interval '1 minute'
		EXCEPT SELECT id FROM needed`)
	if err == nil {
		_, err = c.deleteInBatches(ctx, "lockstep_iam.service_accounts", `
			SELECT id FROM lockstep_iam.service_accounts WHERE executor_id IS NOT NULL
			EXCEPT SELECT service_account_id FROM lockstep_iam.service_tokens`)
	}
	if err == nil {
		_, err = c.deleteInBatches(ctx, "lockstep_iam.signing_keys", `
			SELECT id FROM lockstep_iam.signing_keys WHERE private_key IS NULL
			EXCEPT SELECT signing_key_id FROM lockstep_iam.service_tokens WHERE expires_at > now() - interval '1 minute'`)
	}
	return removed, err
}

func (c *Catalog) deleteInBatches(ctx context.Context, table, selectIDs string) (removed int64, err error) {
	for {
		tag, err := c.db.Exec(ctx, `DELETE FROM `+table+` WHERE id IN (`+selectIDs+` LIMIT $1)`, pruneBatch)
		removed += tag.RowsAffected()
		if err != nil || tag.RowsAffected() < pruneBatch {
			return removed, err
		}
	}
}
