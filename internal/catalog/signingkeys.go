package catalog

import (
	"context"
	"time"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
)

// SigningKeysTag covers the list of signing keys.
const SigningKeysTag = "signing-keys"

const (
	signingKeyBinding = "signing-key/"
	signingLock       = `hashtextextended('lockstep_iam.signing_keys', 0)`
)

// SigningKey is the public part of a key for service tokens.
type SigningKey struct {
	ID        string    `json:"kid"`
	Public    []byte    `json:"-"`
	Signs     bool      `json:"signs"`
	CreatedAt time.Time `json:"created_at"`
}

// SigningKeys lists the keys that verify, newest first.
func (q Queries) SigningKeys(ctx context.Context) ([]SigningKey, error) {
	return list[SigningKey](ctx, q, `
		SELECT id, public_key, private_key IS NOT NULL, created_at FROM lockstep_iam.signing_keys ORDER BY created_at DESC, id`)
}

// PrivateKey is the key that signs service tokens.
type PrivateKey struct {
	ID     string
	Secret []byte
	// Recent says that the rotation which made it may still be waiting for its confirmation.
	Recent bool
}

// PrivateSigningKey holds off the key's rotation until the transaction ends. Call it before locking any row.
func (q Queries) PrivateSigningKey(ctx context.Context) (PrivateKey, error) {
	if err := q.queue(ctx, `SELECT pg_advisory_xact_lock_shared(`+signingLock+`)`); err != nil {
		return PrivateKey{}, err
	}
	key, err := one[PrivateKey](ctx, q, apierr.NotFound("There is no signing key."), `
		SELECT id, private_key, created_at > now() - interval '1 minute' FROM lockstep_iam.signing_keys WHERE private_key IS NOT NULL`)
	if err == nil {
		key.Secret, err = q.keys.Open(key.Secret, signingKeyBinding+key.ID)
	}
	return key, err
}

// AddSigningKey stores the key that signs, unless there is one already.
func (q Queries) AddSigningKey(ctx context.Context, id string, public, private []byte) error {
	_, err := q.db.Exec(ctx, `INSERT INTO lockstep_iam.signing_keys (id, public_key, private_key) VALUES ($1, $2, $3) ON CONFLICT DO NOTHING`,
		id, public, q.keys.Seal(private, signingKeyBinding+id))
	return err
}

// RetireSigningKey waits for the tokens being signed, then erases the private key.
func (q Queries) RetireSigningKey(ctx context.Context) error {
	if _, err := q.db.Exec(ctx, `SELECT pg_advisory_xact_lock(`+signingLock+`)`); err != nil {
		return err
	}
	_, err := q.db.Exec(ctx, `UPDATE lockstep_iam.signing_keys SET private_key = NULL WHERE private_key IS NOT NULL`)
	return err
}

// RevokeRetiredSigningKeys deletes the keys that no longer sign, revokes their
// tokens and counts those.
func (q Queries) RevokeRetiredSigningKeys(ctx context.Context, r Revocation) (int64, error) {
	tag, err := q.db.Exec(ctx, `
		WITH deleted AS (DELETE FROM lockstep_iam.signing_keys WHERE private_key IS NULL RETURNING id)
		UPDATE lockstep_iam.service_tokens `+setRevoked+` WHERE revoked_at IS NULL AND signing_key_id IN (SELECT id FROM deleted)`,
		r.RevokedBy, r.Reason)
	return tag.RowsAffected(), err
}
