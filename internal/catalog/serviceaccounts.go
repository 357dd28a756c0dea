package catalog

import (
	"context"
	"encoding/json"
	"time"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
)

// serviceAccountARN is that of the service account a.
const serviceAccountARN = `'arn:aws:iam::' || a.account_id || ':service-account/' || a.name`

// ServiceAccountTag covers a service account and all its tokens.
func ServiceAccountTag(id string) string { return "service-account:" + id }

// Revocation says who revoked something, when and why. RevokedAt is nil until then.
type Revocation struct {
	RevokedAt *time.Time `json:"revoked_at,omitempty"`
	RevokedBy string     `json:"revoked_by,omitempty"`
	Reason    string     `json:"reason,omitempty"`
}

// ServiceAccount is an identity that holds tokens. It never changes, except to be revoked.
type ServiceAccount struct {
	ID          string          `json:"identity_id"`
	AccountID   string          `json:"account_id"`
	Name        string          `json:"name"`
	Scope       string          `json:"scope"`
	AddedScope  bool            `json:"-"` // Scope is an operator's, and still exists
	Description string          `json:"description"`
	Metadata    json.RawMessage `json:"metadata"`
	TTLSeconds  int64           `json:"ttl_seconds"`
	UserID      string          `json:"user_id,omitempty"`
	ExecutionID string          `json:"execution_id,omitempty"`
	ExecutorID  string          `json:"executor_id,omitempty"`
	CreatedAt   time.Time       `json:"created_at"`
	CreatedBy   string          `json:"created_by"`
	// ExpiresAt is when its last token that is not revoked expires; nil if it has none.
	ExpiresAt *time.Time `json:"expires_at"`
	// LastUsedAt is that of any token that it has had.
	LastUsedAt *time.Time `json:"last_used_at,omitempty"`
	Revocation
}

const serviceAccountColumns = `a.id, a.account_id, a.name, a.scope, a.added_scope IS NOT NULL, a.description, a.metadata, a.ttl_seconds,
	coalesce(a.user_id, ''), coalesce(a.execution_id, ''), coalesce(a.executor_id, ''), a.created_at, a.created_by,
	(SELECT max(expires_at) FROM lockstep_iam.service_tokens WHERE service_account_id = a.id AND revoked_at IS NULL),
	(SELECT used_at FROM lockstep_iam.last_uses WHERE id = a.id AND owner_id = a.id),
	a.revoked_at, a.revoked_by, a.revoke_reason`

// CreateServiceAccount stores a under a new id, which it returns.
func (q Queries) CreateServiceAccount(ctx context.Context, a ServiceAccount) (string, error) {
	id := newID("ASVC", 21)
	return id, q.queueChange(ctx, apierr.Exists("A service account named %s already exists.", a.Name), `
		INSERT INTO lockstep_iam.service_accounts (id, account_id, name, scope, added_scope, description, metadata,
			ttl_seconds, user_id, execution_id, executor_id, created_by)
		VALUES ($1, $2, $3, $4, CASE WHEN $5 THEN $4 END, $6, $7, $8, nullif($9, ''), nullif($10, ''), nullif($11, ''), $12)
		ON CONFLICT DO NOTHING`,
		id, a.AccountID, a.Name, a.Scope, a.AddedScope, a.Description, a.Metadata,
		a.TTLSeconds, a.UserID, a.ExecutionID, a.ExecutorID, a.CreatedBy)
}

// ServiceAccount finds a service account by its id.
func (q Queries) ServiceAccount(ctx context.Context, id string) (ServiceAccount, error) {
	return one[ServiceAccount](ctx, q, noServiceAccount(id),
		`SELECT `+serviceAccountColumns+` FROM lockstep_iam.service_accounts a WHERE id = $1`, id)
}

// FindServiceAccount is ServiceAccount, but also takes a name. That means the account
// that has it now, or else the last that had it.
func (q Queries) FindServiceAccount(ctx context.Context, idOrName string) (ServiceAccount, error) {
	return one[ServiceAccount](ctx, q, noServiceAccount(idOrName), `
		SELECT `+serviceAccountColumns+` FROM lockstep_iam.service_accounts a
		WHERE id = $1 OR lower(name COLLATE "C") = lower($1 COLLATE "C")
		ORDER BY id = $1 DESC, revoked_at DESC NULLS FIRST LIMIT 1`, idOrName)
}

func noServiceAccount(id string) error {
	return apierr.NotFound("The service account %.128q cannot be found.", id)
}

// ServiceAccounts lists service accounts by name.
func (q Queries) ServiceAccounts(ctx context.Context, withRevoked, withExecutions bool) ([]ServiceAccount, error) {
	return list[ServiceAccount](ctx, q, `
		SELECT `+serviceAccountColumns+` FROM lockstep_iam.service_accounts a
		WHERE ($1 OR revoked_at IS NULL) AND ($2 OR executor_id IS NULL)
		ORDER BY lower(name COLLATE "C"), created_at`, withRevoked, withExecutions)
}

// LockServiceAccount waits for those who hold the account or one of its tokens, so that a
// revocation sees all that they issued.
func (q Queries) LockServiceAccount(ctx context.Context, id string) error {
	if err := q.CloseGate(ctx, id); err != nil {
		return err
	}
	return q.require(ctx, noServiceAccount(id), `EXISTS (SELECT FROM lockstep_iam.service_accounts WHERE id = $1 FOR NO KEY UPDATE)`, id)
}

// HoldServiceAccount fails the transaction with revoked if the account is, and otherwise
// keeps the account and its tokens from being revoked until the transaction ends.
func (q Queries) HoldServiceAccount(ctx context.Context, id string, revoked error) error {
	if err := q.ShareGates(ctx, id); err != nil {
		return err
	}
	return q.require(ctx, revoked, `EXISTS (SELECT FROM lockstep_iam.service_accounts WHERE id = $1 AND revoked_at IS NULL FOR SHARE)`, id)
}

// HoldToken is HoldServiceAccount, and also fails if one of the account's tokens is revoked. Without it:
//
//  1. A request to refresh token T is authenticated.
//  2. An operator revokes T and all its descendants, and is told that it is done.
//  3. The refresh commits a descendant that nobody revoked.
func (q Queries) HoldToken(ctx context.Context, serviceAccountID, jti string, revoked error) error {
	if err := q.HoldServiceAccount(ctx, serviceAccountID, revoked); err != nil {
		return err
	}
	return q.require(ctx, revoked, `EXISTS (SELECT FROM lockstep_iam.service_tokens WHERE id = $1 AND revoked_at IS NULL FOR SHARE)`, jti)
}

// RevokeServiceAccount revokes an account, those it made as an executor, and
// their tokens, which it counts. Lock the account first.
func (q Queries) RevokeServiceAccount(ctx context.Context, id string, r Revocation) (int64, error) {
	return q.revokeServiceAccounts(ctx, r, `id = $3 OR executor_id = $3`, id)
}

// RevokeExecution revokes an execution's accounts and tokens, and counts the
// tokens. An executorID limits it to those which that executor issued.
func (q Queries) RevokeExecution(ctx context.Context, accountID, executionID, executorID string, r Revocation) (int64, error) {
	const ofExecution = `account_id = $1 AND execution_id = $2 AND $3 IN ('', executor_id)`
	ids, err := q.ids(ctx, `SELECT id FROM lockstep_iam.service_accounts WHERE `+ofExecution, accountID, executionID, executorID)
	if err != nil {
		return 0, err
	}
	if len(ids) == 0 {
		return 0, apierr.NotFound("No token is on record for the execution %.128q.", executionID)
	}
	return q.revokeServiceAccounts(ctx, r, `id = ANY($3)`, ids)
}

// setRevoked takes who as $1 and why as $2.
const setRevoked = `SET revoked_at = now(), revoked_by = $1, revoke_reason = $2`

func (q Queries) revokeServiceAccounts(ctx context.Context, r Revocation, where string, arg any) (int64, error) {
	tag, err := q.db.Exec(ctx, `
		WITH revoked AS (
			UPDATE lockstep_iam.service_accounts `+setRevoked+` WHERE revoked_at IS NULL AND (`+where+`) RETURNING id)
		UPDATE lockstep_iam.service_tokens `+setRevoked+`
		WHERE revoked_at IS NULL AND service_account_id IN (SELECT id FROM revoked)`, r.RevokedBy, r.Reason, arg)
	return tag.RowsAffected(), err
}
