package catalog

import (
	"context"
	"time"

	"github.com/lockstep-cache/lockstep/internal/apierr"
)

// Kind tells users, groups and roles apart.
type Kind string

// The kinds of identity.
const (
	User  Kind = "user"
	Group Kind = "group"
	Role  Kind = "role"
)

var idPrefixes = map[Kind]string{User: "AIDA", Group: "AGPA", Role: "AROA"}

// Ref is enough of an identity to name it.
type Ref struct {
	ID        string
	AccountID string
	Kind      Kind
	Name      string
	Path      string
}

// ARN returns the identity's Amazon Resource Name.
func (r Ref) ARN() string {
	return "arn:aws:iam::" + r.AccountID + ":" + string(r.Kind) + r.Path + r.Name
}

// Identity is a user, a group or a role.
type Identity struct {
	Ref
	BoundaryID        string // empty when there is none
	Description       string
	TrustPolicy       string // roles only
	MaxSessionSeconds int
	CreatedAt         time.Time
}

const (
	refColumns      = `i.id, i.account_id, i.kind, i.name, i.path`
	identityColumns = refColumns + `, coalesce(i.boundary_id, ''), i.description,
		coalesce(i.trust_policy, ''), i.max_session_seconds, i.created_at`
)

// CreateIdentity stores in under a new id and returns it as stored.
func (q Queries) CreateIdentity(ctx context.Context, in Identity) (Identity, error) {
	return one[Identity](ctx, q, apierr.Exists("A %s named %s already exists.", in.Kind, in.Name), `
		INSERT INTO lockstep_iam.identities AS i
			(id, account_id, kind, name, path, boundary_id, description, trust_policy, max_session_seconds)
		VALUES ($1, $2, $3, $4, $5, nullif($6, ''), $7, nullif($8, ''), coalesce(nullif($9, 0), 3600))
		ON CONFLICT DO NOTHING
		RETURNING `+identityColumns,
		newID(idPrefixes[in.Kind], 21), in.AccountID, in.Kind, in.Name, in.Path,
		in.BoundaryID, in.Description, in.TrustPolicy, in.MaxSessionSeconds)
}

// Identity finds an identity by name, in any letter case.
func (q Queries) Identity(ctx context.Context, accountID string, kind Kind, name string) (Identity, error) {
	return one[Identity](ctx, q, apierr.NotFound("The %s with name %s cannot be found.", kind, name), `
		SELECT `+identityColumns+` FROM lockstep_iam.identities i
		WHERE account_id = $1 AND kind = $2 AND name_key = lower($3 COLLATE "C")`, accountID, kind, name)
}
