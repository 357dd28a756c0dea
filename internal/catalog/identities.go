package catalog

import (
	"context"
	"time"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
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

	// The rest is derived, and ignored on writing.
	BoundaryARN string
	// Pins has each ARN in TrustPolicy whose holder has since been renamed or
	// deleted, and what it now stands for: the new ARN, or the unique id.
	Pins map[string]string
}

const (
	refColumns      = `i.id, i.account_id, i.kind, i.name, i.path`
	identityColumns = refColumns + `, coalesce(i.boundary_id, ''), i.description,
		coalesce(i.trust_policy, ''), i.max_session_seconds, i.created_at,
		coalesce((SELECT ` + policyARN + ` FROM lockstep_iam.policies p WHERE p.id = i.boundary_id), ''),
		(SELECT jsonb_object_agg(t.arn, coalesce('arn:aws:iam::' || u.account_id || ':user' || u.path || u.name, t.pinned_id))
		 FROM lockstep_iam.trusted_principals t LEFT JOIN lockstep_iam.identities u ON u.id = t.pinned_id AND u.kind = 'user'
		 WHERE t.role_id = i.id AND t.pinned_id IS NOT NULL)`
)

// CreateIdentity stores in under a new id and returns it as stored.
func (q Queries) CreateIdentity(ctx context.Context, in Identity) (Identity, error) {
	return one[Identity](ctx, q, nameTaken(in.Ref), `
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
	found, err := q.TaggedIdentity(ctx, accountID, kind, name)
	return found.Identity, err
}

// TaggedIdentity is all that a call about an identity is authorized by.
type TaggedIdentity struct {
	Identity
	Tags []Tag // by key
	// Digest is of the rest.
	Digest []byte
}

func selectTagged(where string) string {
	return `SELECT found.*, sha256(convert_to(found::text, 'UTF8')) AS digest FROM (
		SELECT ` + identityColumns + `, (
			SELECT coalesce(json_agg(json_build_object('Key', key, 'Value', value) ORDER BY key COLLATE "C"), '[]')
			FROM lockstep_iam.identity_tags WHERE identity_id = i.id)
		FROM lockstep_iam.identities i WHERE ` + where + ` OFFSET 0) found`
}

// TaggedIdentity is Identity with the tags.
func (q Queries) TaggedIdentity(ctx context.Context, accountID string, kind Kind, name string) (TaggedIdentity, error) {
	return one[TaggedIdentity](ctx, q, apierr.NotFound("The %s with name %s cannot be found.", kind, name),
		selectTagged(`account_id = $1 AND kind = $2 AND name_key = lower($3 COLLATE "C")`), accountID, kind, name)
}

// TaggedUser finds a user by its unique id.
func (q Queries) TaggedUser(ctx context.Context, id string) (TaggedIdentity, error) {
	return one[TaggedIdentity](ctx, q, noUser(id), selectTagged(`id = $1 AND kind = 'user'`), id)
}

// RequireUnchanged fails the transaction with changed unless an identity is as it was found.
func (q Queries) RequireUnchanged(ctx context.Context, found TaggedIdentity, changed error) error {
	return q.require(ctx, changed, `$2 = (SELECT digest FROM (`+selectTagged(`id = $1`)+`) now)`, found.ID, found.Digest)
}

func noUser(id string) error { return apierr.NotFound("The user with id %s cannot be found.", id) }

func nameTaken(r Ref) error { return apierr.Exists("A %s named %s already exists.", r.Kind, r.Name) }

// Window is a stretch of a list that is in the order of its lower-case names.
type Window struct {
	PathPrefix string
	After      string // the last key of the stretch before
	Containing string // in lower case; for identities and policies only
	Limit      int
}

// Identities lists an account's users, groups or roles.
func (q Queries) Identities(ctx context.Context, accountID string, kind Kind, w Window) ([]Identity, error) {
	return list[Identity](ctx, q, `
		SELECT `+identityColumns+` FROM lockstep_iam.identities i
		WHERE account_id = $1 AND kind = $2 AND starts_with(path, $3) AND name_key > $4 AND strpos(name_key, $6) > 0
		ORDER BY name_key LIMIT $5`, accountID, kind, w.PathPrefix, w.After, w.Limit, w.Containing)
}

// CountIdentities counts an account's users, groups or roles.
func (q Queries) CountIdentities(ctx context.Context, accountID string, kind Kind) (int, error) {
	return q.count(ctx, `lockstep_iam.identities WHERE account_id = $1 AND kind = $2`, accountID, kind)
}

func (q Queries) count(ctx context.Context, from string, args ...any) (n int, err error) {
	err = q.db.QueryRow(ctx, `SELECT count(*) FROM `+from, args...).Scan(&n)
	return n, err
}

// UpdateIdentity stores an identity's name, path, boundary, description and session limit.
func (q Queries) UpdateIdentity(ctx context.Context, in Identity) error {
	_, err := q.db.Exec(ctx, `
		UPDATE lockstep_iam.identities
		SET name = $2, path = $3, boundary_id = nullif($4, ''), description = $5, max_session_seconds = $6 WHERE id = $1`,
		in.ID, in.Name, in.Path, in.BoundaryID, in.Description, in.MaxSessionSeconds)
	if isUniqueViolation(err) {
		return nameTaken(in.Ref)
	}
	return err
}

// SetTrustPolicy stores a role's trust policy, whose principalARNs then mean
// those who hold them now, or the first to do so.
func (q Queries) SetTrustPolicy(ctx context.Context, roleID, document string, principalARNs []string) error {
	if _, err := q.db.Exec(ctx, `DELETE FROM lockstep_iam.trusted_principals WHERE role_id = $1`, roleID); err != nil {
		return err
	}
	_, err := q.db.Exec(ctx, `
		WITH named AS (INSERT INTO lockstep_iam.trusted_principals (role_id, arn) SELECT $1, unnest($3::text[]))
		UPDATE lockstep_iam.identities SET trust_policy = $2 WHERE id = $1`, roleID, document, principalARNs)
	return err
}

// MissingPrincipals returns the ARNs of users, roles and role sessions whose user or
// role does not exist. It holds the others until the transaction ends, so that whoever
// deletes or renames one sees the trust policy that is about to name it.
func (q Queries) MissingPrincipals(ctx context.Context, arns []string) ([]string, error) {
	return q.ids(ctx, `
		SELECT arn FROM unnest($1::text[]) arn,
			regexp_match(arn, '::(\d+):(?:(user|role)/(?:.*/)?([^/]*)$|assumed-(role)/([^/]+)/(.*))') part
		WHERE arn !~ '^[^/]*:federated-user/' AND NOT EXISTS (
			SELECT FROM lockstep_iam.identities
			WHERE (account_id, kind, name_key) = (part[1], coalesce(part[2], part[4]), lower(coalesce(part[3], part[5]) COLLATE "C"))
			  AND arn = lockstep_iam.principal_arn(account_id, kind, path, name, part[6])
			FOR SHARE)`, arns)
}

// Holdings counts what hangs on an identity.
type Holdings struct{ AccessKeys, InlinePolicies, AttachedPolicies, Groups, Members, InstanceProfiles int }

// Holdings counts what hangs on an identity.
func (q Queries) Holdings(ctx context.Context, id string) (Holdings, error) {
	return one[Holdings](ctx, q, nil, `SELECT
		(SELECT count(*) FROM lockstep_iam.access_keys WHERE user_id = $1),
		(SELECT count(*) FROM lockstep_iam.inline_policies WHERE identity_id = $1),
		(SELECT count(*) FROM lockstep_iam.attachments WHERE identity_id = $1),
		(SELECT count(*) FROM lockstep_iam.memberships WHERE user_id = $1),
		(SELECT count(*) FROM lockstep_iam.memberships WHERE group_id = $1),
		(SELECT count(*) FROM lockstep_iam.instance_profiles WHERE role_id = $1)`, id)
}

// DeleteIdentity deletes an identity and all that hangs on it, sessions included.
func (q Queries) DeleteIdentity(ctx context.Context, id string) error {
	_, err := q.db.Exec(ctx, `DELETE FROM lockstep_iam.identities WHERE id = $1`, id)
	return err
}

// UserRef finds a user by its unique id.
func (q Queries) UserRef(ctx context.Context, id string) (Ref, error) {
	return one[Ref](ctx, q, noUser(id), `SELECT `+refColumns+` FROM lockstep_iam.identities i WHERE id = $1 AND kind = 'user'`, id)
}
