package catalog

import (
	"context"
	"encoding/json"
	"net/http"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
)

// TokenScopeTag covers a scope that an operator added.
func TokenScopeTag(name string) string { return "token-scope:" + name }

// TokenScope is what a kind of service token may do, and for how long.
type TokenScope struct {
	Name              string          `json:"name"`
	Description       string          `json:"description"`
	Policy            json.RawMessage `json:"policy,omitempty"`
	DefaultTTLSeconds int64           `json:"default_ttl_seconds"`
	MaxTTLSeconds     int64           `json:"max_ttl_seconds"`
	Refreshes         bool            `json:"refreshes"`
	// Issues names the scopes whose tokens this one's may issue and revoke.
	Issues  []string `json:"issues,omitempty"`
	BuiltIn bool     `json:"built_in" db:"-"`
}

const selectTokenScopes = `SELECT name, description, policy::json, default_ttl_seconds, max_ttl_seconds, refreshes, issues FROM lockstep_iam.token_scopes `

func noTokenScope(name string) error {
	return apierr.NotFound("The scope %.64q cannot be found.", name)
}

// TokenScope finds a scope that an operator added.
func (q Queries) TokenScope(ctx context.Context, name string) (TokenScope, error) {
	return one[TokenScope](ctx, q, noTokenScope(name), selectTokenScopes+`WHERE name = $1`, name)
}

// TokenScopes lists the scopes that operators added, by name.
func (q Queries) TokenScopes(ctx context.Context) ([]TokenScope, error) {
	return list[TokenScope](ctx, q, selectTokenScopes+`ORDER BY name`)
}

// LockTokenScopes makes the transaction the only one that changes scopes, since they name each other.
func (q Queries) LockTokenScopes(ctx context.Context) error { return q.CloseGate(ctx, "token scopes") }

// PutTokenScope adds or replaces a scope.
func (q Queries) PutTokenScope(ctx context.Context, s TokenScope) error {
	_, err := q.db.Exec(ctx, `
		INSERT INTO lockstep_iam.token_scopes (name, description, policy, default_ttl_seconds, max_ttl_seconds, refreshes, issues)
		VALUES ($1, $2, $3, $4, $5, $6, coalesce($7, '{}'::text[])) ON CONFLICT (name) DO UPDATE
		SET description = $2, policy = $3, default_ttl_seconds = $4, max_ttl_seconds = $5, refreshes = $6, issues = excluded.issues`,
		s.Name, s.Description, string(s.Policy), s.DefaultTTLSeconds, s.MaxTTLSeconds, s.Refreshes, s.Issues)
	return err
}

// DeleteTokenScope deletes a scope whose service accounts are all revoked.
func (q Queries) DeleteTokenScope(ctx context.Context, name string) error {
	if err := q.change(ctx, noTokenScope(name), `SELECT FROM lockstep_iam.token_scopes WHERE name = $1 FOR UPDATE`, name); err != nil {
		return err
	}
	inUse := apierr.New(http.StatusConflict, "DeleteConflict", "The scope %s is in use; revoke its service accounts first.", name)
	return q.change(ctx, inUse, `
		DELETE FROM lockstep_iam.token_scopes WHERE name = $1
		AND NOT EXISTS (SELECT FROM lockstep_iam.service_accounts WHERE added_scope = $1 AND revoked_at IS NULL)`, name)
}
