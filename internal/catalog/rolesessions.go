package catalog

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"time"
)

// RoleSession describes a temporary credential to issue.
type RoleSession struct {
	RoleID, Name string
	Duration     time.Duration
	// Policy and PolicyIDs are the session policies.
	Policy    string
	PolicyIDs []string
	Tags      map[string]string
	// Context holds further condition keys that describe the session.
	Context map[string][]string
}

// TemporaryCredential is a session's credential. Only a hash of its token is stored.
type TemporaryCredential struct {
	AccessKeyID, Secret, Token string
	ExpiresAt                  time.Time
}

// CreateRoleSession issues a temporary credential.
func (q Queries) CreateRoleSession(ctx context.Context, s RoleSession) (TemporaryCredential, error) {
	c := TemporaryCredential{AccessKeyID: newID("ASIA", 20), Secret: newSecretAccessKey(), Token: rand.Text() + rand.Text()}
	hash := sha256.Sum256([]byte(c.Token))
	err := q.db.QueryRow(ctx, `
		INSERT INTO lockstep_iam.sessions (access_key_id, role_id, name, secret, token_sha256, policy, policy_ids, tags, context, expires_at)
		VALUES ($1, $2, $3, $4, $5, nullif($6, ''), coalesce($7, '{}'::text[]), coalesce($8, '{}'::jsonb), coalesce($9, '{}'::jsonb),
			date_trunc('second', now()) + $10::interval)
		RETURNING expires_at`,
		c.AccessKeyID, s.RoleID, s.Name, q.keys.Seal([]byte(c.Secret), secretBinding(c.AccessKeyID, s.RoleID)), hash[:],
		s.Policy, s.PolicyIDs, s.Tags, s.Context, s.Duration).Scan(&c.ExpiresAt)
	return c, err
}

// PruneRoleSessions deletes the temporary credentials that expired more than
// grace ago, and returns how many. Any number of replicas may run it at once.
func (q Queries) PruneRoleSessions(ctx context.Context, grace time.Duration) (total int64, err error) {
	// A statement that touched many more rows would flush every cache.
	const batch = 1000
	for {
		tag, err := q.db.Exec(ctx, `
			DELETE FROM lockstep_iam.sessions WHERE access_key_id IN (
				SELECT access_key_id FROM lockstep_iam.sessions WHERE expires_at < now() - $1::interval
				LIMIT $2 FOR UPDATE SKIP LOCKED)`, grace, batch)
		if total += tag.RowsAffected(); err != nil || tag.RowsAffected() < batch {
			return total, err
		}
	}
}
