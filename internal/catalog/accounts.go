package catalog

import (
	"context"
	"time"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
)

// Account is a boundary around identities, policies and resources.
type Account struct {
	ID        string    `json:"account_id"`
	Name      string    `json:"name"`
	CreatedAt time.Time `json:"created_at"`
	// Default marks the account that applies where none is named.
	Default bool `json:"default,omitempty"`
}

const accountColumns = `id, name, created_at, EXISTS (SELECT FROM lockstep_iam.installation WHERE default_account_id = accounts.id)`

func noAccount(id string) error { return apierr.NotFound("The account %s cannot be found.", id) }

// CreateAccount stores an empty account.
func (q Queries) CreateAccount(ctx context.Context, id, name string) (Account, error) {
	return one[Account](ctx, q, apierr.Exists("The account %s already exists.", id), `
		INSERT INTO lockstep_iam.accounts (id, name) VALUES ($1, $2)
		ON CONFLICT DO NOTHING RETURNING `+accountColumns, id, name)
}

// Account finds an account by id.
func (q Queries) Account(ctx context.Context, id string) (Account, error) {
	return one[Account](ctx, q, noAccount(id), `SELECT `+accountColumns+` FROM lockstep_iam.accounts WHERE id = $1`, id)
}

// Accounts lists every account, by id.
func (q Queries) Accounts(ctx context.Context) ([]Account, error) {
	return list[Account](ctx, q, `SELECT `+accountColumns+` FROM lockstep_iam.accounts ORDER BY id`)
}

// LockAccount makes the transaction the account's only writer until it ends, but for
// those that issue or revoke a credential. Quotas and conflicts checked after it stay
// true until the commit.
func (q Queries) LockAccount(ctx context.Context, id string) error {
	return q.require(ctx, noAccount(id), `EXISTS (SELECT FROM lockstep_iam.accounts WHERE id = $1 FOR NO KEY UPDATE)`, id)
}

// DeleteAccount deletes an account and everything in it.
func (q Queries) DeleteAccount(ctx context.Context, id string) error {
	if err := q.CloseGate(ctx, id); err != nil {
		return err
	}
	return q.change(ctx, noAccount(id), `DELETE FROM lockstep_iam.accounts WHERE id = $1`, id)
}

// StripGrants takes a user's policies, groups and boundary away.
func (q Queries) StripGrants(ctx context.Context, userID string) error {
	_, err := q.db.Exec(ctx, `
		WITH inline AS (DELETE FROM lockstep_iam.inline_policies WHERE identity_id = $1),
		     attached AS (DELETE FROM lockstep_iam.attachments WHERE identity_id = $1),
		     groups AS (DELETE FROM lockstep_iam.memberships WHERE user_id = $1)
		UPDATE lockstep_iam.identities SET boundary_id = NULL WHERE id = $1`, userID)
	return err
}
