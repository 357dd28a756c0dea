package catalog

import (
	"context"
	"fmt"
	"net/netip"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
)

// AuditEntry records one mutation. It never holds a secret.
type AuditEntry struct {
	ID         int64     `json:"id"`
	OccurredAt time.Time `json:"occurred_at"`
	Actor      string    `json:"actor"`
	// Credential and SourceIP are missing where there was no request, and from the
	// rows that format 1 wrote.
	Credential string            `json:"credential,omitempty"`
	SourceIP   netip.Addr        `json:"source_ip,omitzero"`
	Action     string            `json:"action"`
	AccountID  string            `json:"account_id,omitempty"`
	Target     string            `json:"target,omitempty"`
	Detail     map[string]string `json:"detail,omitempty"`
}

// AppendAudit adds e to the trail; the database sets its id and time.
func (q Queries) AppendAudit(ctx context.Context, e AuditEntry) error {
	return q.queue(ctx, `
		INSERT INTO lockstep_iam.audit (actor, credential, source_ip, action, account_id, target, detail)
		VALUES ($1, nullif(left($2, 256), ''), $3, $4, $5, $6, coalesce($7, '{}'::jsonb))`,
		e.Actor, e.Credential, e.SourceIP, e.Action, e.AccountID, e.Target, e.Detail)
}

// JustAudited reports whether the last minute's trail has an entry with e's action and
// detail. It locks the entry, which is a write, so that its own commit makes the entry's durable.
func (c *Catalog) JustAudited(ctx context.Context, e AuditEntry) bool {
	err := c.Write(ctx, func(ctx context.Context, tx Queries) error {
		return tx.change(ctx, pgx.ErrNoRows, `
			SELECT FROM lockstep_iam.audit WHERE occurred_at > now() - interval '1 minute' AND action = $1 AND detail = $2 FOR KEY SHARE`,
			e.Action, e.Detail)
	})
	return err == nil
}

// AuditFilter chooses entries. A zero field filters nothing.
type AuditFilter struct {
	AccountID, Actor, Action, Credential string
	// Descendants extends Credential to the credentials that descend from it.
	Descendants bool
	// Since is included and Until is not.
	Since, Until time.Time
	// Before is an entry's id.
	Before int64
}

// Audit lists the trail newest first.
func (q Queries) Audit(ctx context.Context, f AuditFilter, limit int) ([]AuditEntry, error) {
	sql, args := f.query(limit)
	return list[AuditEntry](ctx, q, sql, args...)
}

// query spells only the conditions that apply, so that each can use its index
// even in a plan that is made without the arguments.
func (f AuditFilter) query(limit int) (sql string, args []any) {
	conditions := []string{"true"}
	if f.Descendants {
		conditions, args = []string{`credential = family.id`}, []any{f.Credential}
	}
	where := func(applies bool, condition string, arg any) {
		if applies {
			args = append(args, arg)
			conditions = append(conditions, strings.ReplaceAll(condition, "?", fmt.Sprint("$", len(args))))
		}
	}
	where(f.Credential != "" && !f.Descendants, `credential = ?`, f.Credential)
	where(f.AccountID != "", `account_id = ?`, f.AccountID)
	where(f.Actor != "", byActor("?"), f.Actor)
	where(f.Action != "", `action = ?`, f.Action)
	where(!f.Since.IsZero(), `occurred_at >= ?`, f.Since)
	where(!f.Until.IsZero(), `occurred_at < ?`, f.Until)
	where(f.Before != 0, `id < ?`, f.Before)
	newest := fmt.Sprint(` ORDER BY id DESC LIMIT `, limit)
	sql = `
		SELECT id, occurred_at, actor, coalesce(credential, ''), source_ip, action, account_id, target, detail
		FROM lockstep_iam.audit WHERE ` + strings.Join(conditions, " AND ") + newest
	if f.Descendants {
		sql = family + ` SELECT entry.* FROM family, LATERAL (` + sql + `) entry` + newest
	}
	return sql, args
}

// byActor is a condition in the form that the index of actors serves.
func byActor(actor string) string {
	return `left(actor, 256) = left(` + actor + `, 256) AND actor = ` + actor
}

// PruneAudit deletes the entries older than age, and returns how many. The lineage of
// credentials goes with them, except where a live one still needs it.
func (q Queries) PruneAudit(ctx context.Context, age time.Duration) (int64, error) {
	tag, err := q.db.Exec(ctx, `DELETE FROM lockstep_iam.audit WHERE occurred_at < now() - $1::interval`, age)
	if err == nil {
		err = q.pruneLineage(ctx, age)
	}
	return tag.RowsAffected(), err
}
