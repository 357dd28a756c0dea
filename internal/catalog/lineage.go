package catalog

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"time"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
)

// KeyState says whether an access key of either kind works, or why not.
type KeyState string

// KeyActive is the one state that works. The others are Inactive and Deleted, and for
// a temporary credential or a service token Expired and Revoked.
const KeyActive KeyState = "Active"

// Key is what is known of an access key of either kind, a service token or a service account, which may be gone.
type Key struct {
	ID string `json:"access_key_id"`
	// Owner is the ARN under which it acts.
	Owner string   `json:"owner,omitempty"`
	State KeyState `json:"state"`
	// ServiceAccountID is set for a service account and for its tokens.
	ServiceAccountID string `json:"identity_id,omitempty"`
	// ParentID is the credential that made or obtained it, if one did.
	ParentID   string    `json:"parent_id,omitempty"`
	CreatedAt  time.Time `json:"created_at,omitzero"`
	ExpiresAt  time.Time `json:"expires_at,omitzero"`
	LastUsedAt time.Time `json:"last_used_at,omitzero"`
}

// AccountID is that of the key's owner, or empty if the owner is unknown.
func (k Key) AccountID() string {
	if arn := strings.Split(k.Owner, ":"); len(arn) > 4 {
		return arn[4]
	}
	return ""
}

// Activity sums up the audit entries that have a target, or an actor, in common.
type Activity struct {
	Name    string    `json:"name"`
	Actions []string  `json:"actions"`
	Count   int       `json:"count"`
	LastAt  time.Time `json:"last_at"`
}

// Part is the first thousand, at most, of Total.
type Part[T any] struct {
	Data  []T `json:"data"`
	Total int `json:"total"`
}

// part runs a WITH clause that ends in a query called found, whose columns are T's JSON fields.
func part[T any](ctx context.Context, q Queries, with, order string, args ...any) (Part[T], error) {
	return one[Part[T]](ctx, q, nil, with+`
		SELECT (SELECT coalesce(json_agg(f), '[]') FROM (SELECT * FROM found ORDER BY `+order+` LIMIT 1000) f),
		       (SELECT count(*) FROM found)`, args...)
}

// family is the key $1 and all that descend from it. Here and below, OFFSET 0 keeps
// the planner, which cannot know a family's size, to the indexes.
const family = `WITH RECURSIVE family (id) AS (
	SELECT $1::text
	UNION SELECT child.id FROM family, LATERAL (
		SELECT id FROM lockstep_iam.lineage WHERE parent_id = family.id
		UNION ALL SELECT id FROM lockstep_iam.service_tokens WHERE parent_id = family.id
		UNION ALL SELECT id FROM lockstep_iam.service_tokens WHERE service_account_id = family.id OFFSET 0) child)`

// known adds a Key for each of family. Its held says that some replica may accept it,
// which for a session is so until its row has gone: their clocks may be behind.
const known = `, known AS (
	SELECT f.id AS access_key_id, coalesce(t.parent_id, l.parent_id) AS parent_id, a.id AS identity_id,
		coalesce(k.active, t.may_work, s.name IS NOT NULL) AS held, s.name IS NOT NULL AS is_session,
		coalesce(lockstep_iam.principal_arn(i.account_id, i.kind, i.path, i.name, s.name), ` + serviceAccountARN + `, l.owner) AS owner,
		CASE WHEN coalesce(t.revoked_at, a.revoked_at) IS NOT NULL THEN 'Revoked'
		     WHEN k.active OR coalesce(s.expires_at, t.expires_at) > now() OR a.id = f.id THEN 'Active'
		     WHEN NOT k.active THEN 'Inactive'
		     WHEN l.revoked_at < l.expires_at THEN 'Revoked'
		     WHEN coalesce(s.expires_at, t.expires_at, l.expires_at) <= now() THEN 'Expired'
		     ELSE 'Deleted' END AS state,
		coalesce(k.created_at, s.issued_at, t.issued_at, a.created_at, l.created_at) AS created_at,
		coalesce(s.expires_at, t.expires_at, l.expires_at) AS expires_at,
		greatest(l.last_used_at, (SELECT max(used_at) FROM lockstep_iam.last_uses WHERE id = f.id AND owner_id = coalesce(i.id, owner_id))) AS last_used_at
	FROM family f
	LEFT JOIN LATERAL (SELECT * FROM lockstep_iam.lineage WHERE id = f.id OFFSET 0) l ON true
	LEFT JOIN LATERAL (SELECT * FROM lockstep_iam.access_keys WHERE id = f.id OFFSET 0) k ON true
	LEFT JOIN LATERAL (SELECT * FROM lockstep_iam.sessions WHERE access_key_id = f.id OFFSET 0) s ON true
	LEFT JOIN LATERAL (SELECT * FROM lockstep_iam.identities WHERE id = coalesce(k.user_id, s.owner_id) OFFSET 0) i ON true
	LEFT JOIN LATERAL (SELECT *, ` + tokenMayWork + ` AS may_work FROM lockstep_iam.service_tokens WHERE id = f.id OFFSET 0) t ON true
	LEFT JOIN LATERAL (SELECT * FROM lockstep_iam.service_accounts WHERE id = coalesce(t.service_account_id, f.id) OFFSET 0) a ON true)`

// Key finds a key, or any trace of one that is gone.
func (q Queries) Key(ctx context.Context, id string) (Key, error) {
	found, err := part[Key](ctx, q, `WITH family (id) AS (SELECT $1::text)`+known+`, found AS (
		SELECT * FROM (
			SELECT access_key_id, parent_id, identity_id, state, created_at, expires_at, last_used_at, coalesce(owner,
				(SELECT actor FROM lockstep_iam.audit WHERE credential = $1 AND actor LIKE 'arn:%' LIMIT 1)) AS owner
			FROM known) k
		WHERE owner IS NOT NULL OR EXISTS (SELECT FROM lockstep_iam.lineage WHERE parent_id = $1))`, "1", id)
	if err != nil {
		return Key{}, err
	}
	if found.Total == 0 {
		return Key{}, apierr.NotFound("The access key %.20s cannot be found. If it ever existed, it is gone and nothing that it did is on record.", id) // Half of a secret is none.
	}
	return found.Data[0], nil
}

// Descendants returns the credentials that a key made or obtained, and theirs in
// turn: the active ones first, and then the newest.
func (q Queries) Descendants(ctx context.Context, id string) (Part[Key], error) {
	return part[Key](ctx, q, family+known+`, found AS (SELECT * FROM known WHERE access_key_id <> $1)`, `state <> 'Active', created_at DESC`, id)
}

const activity = `array_agg(DISTINCT action) AS actions, count(*), max(occurred_at) AS last_at`

// Changed returns what a key and its descendants changed, but for issuing credentials.
func (q Queries) Changed(ctx context.Context, id string) (Part[Activity], error) {
	return part[Activity](ctx, q, family+`, found AS (
		SELECT target AS name, `+activity+`
		FROM family, LATERAL (SELECT * FROM lockstep_iam.audit WHERE credential = family.id OFFSET 0) entry
		WHERE action NOT IN ('CreateAccessKey', 'AssumeRole', 'GetSessionToken', 'GetFederationToken', 'RefreshToken', 'IssueToken', 'IssueExecutionToken')
		GROUP BY target)`, `last_at DESC`, id)
}

// Untraced returns the changes that the owners of a key and of its descendants made
// under format 1, whose audit rows do not name the credential.
func (q Queries) Untraced(ctx context.Context, key Key) (Part[Activity], error) {
	return part[Activity](ctx, q, family+known+`, found AS (
		SELECT owner AS name, `+activity+`
		FROM (SELECT owner FROM known UNION SELECT $2) owners, LATERAL (
			SELECT * FROM lockstep_iam.audit WHERE `+byActor("owner")+` AND credential IS NULL AND occurred_at >= $3 OFFSET 0) entry
		GROUP BY owner)`, `last_at DESC`, key.ID, key.Owner, key.CreatedAt)
}

// SignedBy makes a key the parent of any credential that the transaction issues. It
// must come before the transaction's other locks, and closes this gap:
//
//  1. A request signed with the key is authorized.
//  2. RevokeKey ends the key and every descendant that it can see.
//  3. The request's transaction issues another.
//
// Either RevokeKey waits for the transaction, or SignedBy waits and then fails.
func (q Queries) SignedBy(ctx context.Context, id string) error {
	if err := q.ShareGates(ctx, signerGate+id, signersGate); err != nil {
		return err
	}
	return q.require(ctx, errParentRevoked, `set_config('lockstep.signer', $1, true) <> '' AND (
		EXISTS (SELECT FROM lockstep_iam.access_keys WHERE id = $1 AND active) OR
		EXISTS (SELECT FROM lockstep_iam.sessions WHERE access_key_id = $1))`, id)
}

// AskedByToken is SignedBy for a service token, whose revocation waits for the
// transaction. The token is noted as its service account's child, since its own record
// is pruned while what it obtained may still work.
func (q Queries) AskedByToken(ctx context.Context, serviceAccountID, jti, owner string, revoked error) error {
	if err := q.HoldToken(ctx, serviceAccountID, jti, revoked); err != nil {
		return err
	}
	return q.queue(ctx, `
		WITH noted AS (
			INSERT INTO lockstep_iam.lineage (id, parent_id, owner, created_at, expires_at)
			SELECT id, service_account_id, $2, issued_at, expires_at FROM lockstep_iam.service_tokens WHERE id = $1 ON CONFLICT DO NOTHING)
		SELECT set_config('lockstep.signer', $1, true)`, jti, owner)
}

// AskedByOperator is SignedBy for an operator. passwordHash is that of the password
// that was presented, or empty if none was.
func (q Queries) AskedByOperator(ctx context.Context, name, passwordHash string) error {
	if err := q.ShareGates(ctx, operatorsGate); err != nil {
		return err
	}
	changed := apierr.Unauthenticated(apierr.CodeBadPassword, "The operator %s has just been deleted, or given a new password.", name)
	return q.require(ctx, changed, `set_config('lockstep.signer', 'basic:' || $1, true) <> '' AND
		EXISTS (SELECT FROM lockstep_iam.operators WHERE name = $1 AND $2 IN ('', hashed_password) FOR SHARE)`, name, passwordHash)
}

// NoteMaker records that the token which called AskedByToken has made a token of another
// service account. As for an access key, the row has no expiry, so the token outlives its maker.
func (q Queries) NoteMaker(ctx context.Context, jti string) error {
	return q.queue(ctx, `
		INSERT INTO lockstep_iam.lineage (id, parent_id, owner, created_at)
		SELECT t.id, current_setting('lockstep.signer'), `+serviceAccountARN+`, t.issued_at
		FROM lockstep_iam.service_tokens t JOIN lockstep_iam.service_accounts a ON a.id = t.service_account_id WHERE t.id = $1`, jti)
}

// KeysMadeBy returns the access keys and tokens that descend from a service account or a token, and still work.
func (q Queries) KeysMadeBy(ctx context.Context, id string) (Part[Key], error) {
	return part[Key](ctx, q, family+known+`, found AS (SELECT * FROM known WHERE state = 'Active' AND held AND NOT is_session)`, `created_at`, id)
}

// RevokeKey ends a credential with all its descendants, or only with the sessions that it obtained,
// those chained from them, and the tokens that a token's revocation includes. An access key becomes
// inactive, a session is deleted, and a token is revoked. It returns those that were active.
func (q Queries) RevokeKey(ctx context.Context, key Key, descendants bool, r Revocation) (ended Part[Key], err error) {
	if key.ServiceAccountID == "" {
		return q.revokeFamily(ctx, key.ID, descendants, r)
	}
	if err := q.LockServiceAccount(ctx, key.ServiceAccountID); err != nil {
		return ended, err
	}
	if ended, err = q.revokeFamily(ctx, key.ID, descendants, r); err != nil {
		return ended, err
	}
	revoke := q.RevokeServiceToken
	if key.ID == key.ServiceAccountID {
		revoke = q.RevokeServiceAccount
	}
	_, err = revoke(ctx, key.ID, r)
	return ended, err
}

// RevokeDescendants is RevokeKey for all that descends from a service account or a token that has just been revoked.
func (q Queries) RevokeDescendants(ctx context.Context, id string, r Revocation) (Part[Key], error) {
	return q.revokeFamily(ctx, id, true, r)
}

func (q Queries) revokeFamily(ctx context.Context, id string, descendants bool, r Revocation) (Part[Key], error) {
	if descendants {
		if err := q.lockServiceAccountsUnder(ctx, id); err != nil {
			return Part[Key]{}, err
		}
	}
	if err := q.queue(ctx, `SELECT lockstep_iam.stop_signers($1)`, id); err != nil {
		return Part[Key]{}, err
	}
	return part[Key](ctx, q, family+known+`,
		chosen AS (
			SELECT * FROM known WHERE held AND ($2 OR $1 IN (access_key_id, identity_id) OR access_key_id IN (SELECT lockstep_iam.obtained_by($1)))),
		noted AS (
			INSERT INTO lockstep_iam.lineage (id, owner, created_at, expires_at, revoked_at, last_used_at)
			SELECT access_key_id, owner, created_at, expires_at, now(), last_used_at FROM chosen WHERE identity_id IS NULL
			ON CONFLICT (id) DO UPDATE SET revoked_at = excluded.revoked_at, last_used_at = excluded.last_used_at),
		keys AS (UPDATE lockstep_iam.access_keys SET active = false WHERE id = ANY (ARRAY(SELECT access_key_id FROM chosen))),
		sessions AS (DELETE FROM lockstep_iam.sessions WHERE access_key_id = ANY (ARRAY(SELECT access_key_id FROM chosen))),
		tokens AS (
			UPDATE lockstep_iam.service_tokens SET revoked_at = now(), revoked_by = $3, revoke_reason = $4
			WHERE id = ANY (ARRAY(SELECT access_key_id FROM chosen))),
		found AS (
			SELECT access_key_id, parent_id, identity_id, owner, created_at, expires_at, last_used_at,
			       CASE WHEN expires_at IS NULL THEN 'Inactive' ELSE 'Revoked' END AS state
			FROM chosen WHERE state = 'Active')`, `created_at`, id, descendants, r.RevokedBy, r.Reason)
}

// lockServiceAccountsUnder keeps the tokens that descend from a credential from issuing more.
// Those that it waits for may have made others, so it looks again until none is new. Gates
// take shared memory, so it closes only those of the oldest accounts.
func (q Queries) lockServiceAccountsUnder(ctx context.Context, id string) error {
	const mostGates = 200
	for locked := []string{}; ; {
		others, err := q.ids(ctx, family+`
			SELECT id FROM lockstep_iam.service_accounts WHERE id = ANY (ARRAY(
				SELECT service_account_id FROM family, LATERAL (SELECT * FROM lockstep_iam.service_tokens WHERE id = family.id OFFSET 0) t
				EXCEPT SELECT unnest($2::text[])))
			ORDER BY created_at`, id, locked)
		if err != nil || len(others) == 0 {
			return err
		}
		gates := others[:min(len(others), max(mostGates-len(locked), 0))]
		if err := cmp.Or(
			q.queue(ctx, `SELECT pg_advisory_xact_lock(lockstep_iam.gate(id)) FROM unnest($1::text[]) id`, gates),
			q.queue(ctx, `SELECT FROM lockstep_iam.service_accounts WHERE id = ANY ($1) FOR NO KEY UPDATE`, others),
		); err != nil {
			return err
		}
		locked = slices.Concat(locked, others)
	}
}

// pruneLineage forgets the credentials older than age that are gone and have left
// neither a child nor an audit entry. A chain thus goes from its end, a link a run.
func (q Queries) pruneLineage(ctx context.Context, age time.Duration) error {
	_, err := q.db.Exec(ctx, `
		DELETE FROM lockstep_iam.lineage WHERE id IN (
			SELECT id FROM lockstep_iam.lineage l
			WHERE greatest(created_at, revoked_at) < now() - $1::interval
			  AND NOT EXISTS (SELECT FROM lockstep_iam.access_keys WHERE id = l.id)
			  AND NOT EXISTS (SELECT FROM lockstep_iam.sessions WHERE access_key_id = l.id)
			  AND NOT EXISTS (SELECT FROM lockstep_iam.service_tokens WHERE id = l.id)
			  AND NOT EXISTS (SELECT FROM lockstep_iam.lineage WHERE parent_id = l.id)
			  AND NOT EXISTS (SELECT FROM lockstep_iam.audit WHERE credential = l.id)
			FOR UPDATE SKIP LOCKED)`, age)
	return err
}
