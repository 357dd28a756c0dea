package catalog

import (
	"context"
	"time"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
)

// Operator is someone who runs the fleet.
type Operator struct {
	Name         string
	PasswordHash string
}

func noOperator(name string) error { return apierr.NotFound("The operator %s cannot be found.", name) }

// CreateOperator stores an operator.
func (q Queries) CreateOperator(ctx context.Context, o Operator) error {
	return q.change(ctx, apierr.Exists("The operator %s already exists.", o.Name), `
		INSERT INTO lockstep_iam.operators (name, hashed_password) VALUES ($1, $2) ON CONFLICT DO NOTHING`,
		o.Name, o.PasswordHash)
}

// Operator finds an operator by name.
func (q Queries) Operator(ctx context.Context, name string) (Operator, error) {
	return one[Operator](ctx, q, noOperator(name),
		`SELECT name, hashed_password FROM lockstep_iam.operators WHERE name = $1`, name)
}

// Operators finds operators by name.
func (q Queries) Operators(ctx context.Context, names []string) ([]Operator, error) {
	return list[Operator](ctx, q, `SELECT name, hashed_password FROM lockstep_iam.operators WHERE name = ANY ($1)`, names)
}

// OperatorNames pages through the operators.
func (q Queries) OperatorNames(ctx context.Context, after string, limit int) ([]string, error) {
	return q.ids(ctx, `SELECT name FROM lockstep_iam.operators WHERE name > $1 ORDER BY 1 LIMIT $2`, after, limit)
}

// ListedOperator is what others may see of an operator.
type ListedOperator struct {
	Name      string    `json:"name"`
	CreatedAt time.Time `json:"created_at"`
}

// ListOperators lists every operator, by name.
func (q Queries) ListOperators(ctx context.Context) ([]ListedOperator, error) {
	return list[ListedOperator](ctx, q, `SELECT name, created_at FROM lockstep_iam.operators ORDER BY name`)
}

// LockOperators returns the names of operators that nobody else can delete until
// the transaction ends. It may miss one that is being created.
func (q Queries) LockOperators(ctx context.Context) ([]string, error) {
	if err := q.CloseGate(ctx, operatorsGate); err != nil {
		return nil, err
	}
	return q.ids(ctx, `SELECT name FROM lockstep_iam.operators ORDER BY name FOR NO KEY UPDATE`)
}

// DeleteOperator deletes an operator and its console sessions.
func (q Queries) DeleteOperator(ctx context.Context, name string) error {
	return q.change(ctx, noOperator(name), `DELETE FROM lockstep_iam.operators WHERE name = $1`, name)
}

// SetPassword replaces an operator's password hash.
func (q Queries) SetPassword(ctx context.Context, o Operator) error {
	return q.change(ctx, noOperator(o.Name),
		`UPDATE lockstep_iam.operators SET hashed_password = $2 WHERE name = $1`, o.Name, o.PasswordHash)
}

// InitDefaultAccount records the default account. It succeeds once in a database's life.
func (q Queries) InitDefaultAccount(ctx context.Context, id string) error {
	return q.change(ctx, apierr.Exists("This database is already initialised, and its credentials are shown only once. `lockstep reset-password` replaces a lost password."),
		`UPDATE lockstep_iam.installation SET default_account_id = $1 WHERE default_account_id IS NULL`, id)
}
