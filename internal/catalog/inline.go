package catalog

import "context"

// PutInlinePolicy adds an inline policy to an identity, or replaces its namesake.
func (q Queries) PutInlinePolicy(ctx context.Context, identityID, name, document string) error {
	_, err := q.db.Exec(ctx, `
		INSERT INTO lockstep_iam.inline_policies (identity_id, name, document) VALUES ($1, $2, $3)
		ON CONFLICT (identity_id, name_key) DO UPDATE SET document = excluded.document`,
		identityID, name, document)
	return err
}
