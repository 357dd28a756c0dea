package catalog

import (
	"context"
	"time"
)

// AuditEntry records one mutation. It never holds a secret.
type AuditEntry struct {
	ID         int64             `json:"id"`
	OccurredAt time.Time         `json:"occurred_at"`
	Actor      string            `json:"actor"`
	Action     string            `json:"action"`
	AccountID  string            `json:"account_id,omitempty"`
	Target     string            `json:"target,omitempty"`
	Detail     map[string]string `json:"detail,omitempty"`
}

// AppendAudit adds e to the trail; the database sets its id and time.
func (q Queries) AppendAudit(ctx context.Context, e AuditEntry) error {
	_, err := q.db.Exec(ctx, `
		INSERT INTO lockstep_iam.audit (actor, action, account_id, target, detail)
		VALUES ($1, $2, $3, $4, coalesce($5, '{}'::jsonb))`, e.Actor, e.Action, e.AccountID, e.Target, e.Detail)
	return err
}

// Audit lists the trail newest first. A zero accountID or before filters nothing.
func (q Queries) Audit(ctx context.Context, accountID string, before int64, limit int) ([]AuditEntry, error) {
	return list[AuditEntry](ctx, q, `
		SELECT id, occurred_at, actor, action, account_id, target, detail FROM lockstep_iam.audit
		WHERE ($1 = '' OR account_id = $1) AND ($2::bigint = 0 OR id < $2)
		ORDER BY id DESC LIMIT $3`, accountID, before, limit)
}

// PruneAudit deletes the entries older than age, and returns how many.
func (q Queries) PruneAudit(ctx context.Context, age time.Duration) (int64, error) {
	tag, err := q.db.Exec(ctx, `DELETE FROM lockstep_iam.audit WHERE occurred_at < now() - $1::interval`, age)
	return tag.RowsAffected(), err
}
