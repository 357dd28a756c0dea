package catalog

import (
	"context"
	"time"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
)

// AccessKey is a user's long-lived key, without its secret.
type AccessKey struct {
	ID        string
	Active    bool
	CreatedAt time.Time
}

// secretBinding ties a sealed secret to its key and its owner, so that it
// opens in no other row. sealedColumns spells the same in SQL.
func secretBinding(accessKeyID, ownerID string) string {
	return "access-key/" + accessKeyID + "/" + ownerID
}

// CreateAccessKey gives a user a new key and returns its secret.
func (q Queries) CreateAccessKey(ctx context.Context, userID string) (key AccessKey, secret string, err error) {
	secret = newSecretAccessKey()
	key, err = q.ImportAccessKey(ctx, userID, newID("AKIA", 20), secret)
	return key, secret, err
}

// ImportAccessKey gives a user a key that was made elsewhere.
func (q Queries) ImportAccessKey(ctx context.Context, userID, id, secret string) (AccessKey, error) {
	return one[AccessKey](ctx, q, apierr.Exists("The access key %s already exists.", id), `
		INSERT INTO lockstep_iam.access_keys (id, user_id, secret)
		SELECT $1, $2, $3 WHERE NOT EXISTS (SELECT FROM lockstep_iam.sessions WHERE access_key_id = $1)
		ON CONFLICT DO NOTHING
		RETURNING id, active, created_at`,
		id, userID, q.keys.Seal([]byte(secret), secretBinding(id, userID)))
}

func noAccessKey(id string) error {
	return apierr.NotFound("The access key with id %s cannot be found.", id)
}

// AccessKeys lists a user's keys, by id.
func (q Queries) AccessKeys(ctx context.Context, userID string) ([]AccessKey, error) {
	return list[AccessKey](ctx, q, `
		SELECT id, active, created_at FROM lockstep_iam.access_keys WHERE user_id = $1 ORDER BY id COLLATE "C"`, userID)
}

// UserOfKey finds the user, of one account, who has a key.
func (q Queries) UserOfKey(ctx context.Context, accountID, id string) (TaggedIdentity, error) {
	return one[TaggedIdentity](ctx, q, noAccessKey(id),
		selectTagged(`account_id = $1 AND id = (SELECT user_id FROM lockstep_iam.access_keys WHERE id = $2)`), accountID, id)
}

// LockKeysOf makes the transaction the only one that adds to a user's keys within their quota.
func (q Queries) LockKeysOf(ctx context.Context, userID string) error {
	return q.CloseGate(ctx, "keys of "+userID)
}

// SetAccessKeyActive turns one of a user's keys on or off.
func (q Queries) SetAccessKeyActive(ctx context.Context, userID, id string, active bool) error {
	return q.queueChange(ctx, noAccessKey(id), `UPDATE lockstep_iam.access_keys SET active = $3 WHERE user_id = $1 AND id = $2`, userID, id, active)
}

// DeleteAccessKey deletes one of a user's keys.
func (q Queries) DeleteAccessKey(ctx context.Context, userID, id string) error {
	return q.queueChange(ctx, noAccessKey(id), `DELETE FROM lockstep_iam.access_keys WHERE user_id = $1 AND id = $2`, userID, id)
}
