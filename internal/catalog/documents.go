package catalog

import (
	"context"

	"github.com/jackc/pgx/v5"
)

// StoredDocument is a policy's text, and where it is kept.
type StoredDocument struct {
	// Kind is managed, inline, trust or scope.
	Kind string
	// Holder is the ARN of the policy, user, group or role, or a token scope's name.
	Holder string
	// Name is a managed policy's version, or an inline policy's name.
	Name     string
	Document string
}

// StoredDocuments tells of every policy but those of sessions, by holder.
func (q Queries) StoredDocuments(ctx context.Context, found func(StoredDocument)) error {
	const arn = `'arn:aws:iam::' || i.account_id || ':' || i.kind || i.path || i.name`
	var d StoredDocument
	rows, _ := q.db.Query(ctx, `
		SELECT 'managed', 'arn:aws:iam::' || p.account_id || ':policy' || p.path || p.name, 'v' || v.version, v.document
		FROM lockstep_iam.policies p JOIN lockstep_iam.policy_versions v ON v.policy_id = p.id
		UNION ALL
		SELECT 'inline', `+arn+`, p.name, p.document
		FROM lockstep_iam.identities i JOIN lockstep_iam.inline_policies p ON p.identity_id = i.id
		UNION ALL
		SELECT 'trust', `+arn+`, '', i.trust_policy FROM lockstep_iam.identities i WHERE i.kind = 'role'
		UNION ALL
		SELECT 'scope', name, '', policy FROM lockstep_iam.token_scopes
		ORDER BY 2, 3`)
	_, err := pgx.ForEachRow(rows, []any{&d.Kind, &d.Holder, &d.Name, &d.Document}, func() error {
		found(d)
		return nil
	})
	return err
}
