package history

import (
	"context"
	"encoding/json"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgtype/zeronull"
)

// DB is a *pgxpool.Pool, a *pgx.Conn or a pgx.Tx.
type DB interface {
	Begin(ctx context.Context) (pgx.Tx, error)
	Exec(ctx context.Context, sql string, args ...any) (pgconn.CommandTag, error)
	Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error)
}

// Postgres is a [Store] in the schema that migrations.Connections installs.
type Postgres struct{ db DB }

// NewPostgres returns a store on db. On a transaction, events commit with it,
// and an insert that Postgres refuses leaves the transaction usable. Only a
// pool makes the store safe for concurrent use.
func NewPostgres(db DB) *Postgres { return &Postgres{db} }

// Insert implements [Store].
func (p *Postgres) Insert(ctx context.Context, e Event) error {
	if err := e.Validate(); err != nil {
		return err
	}
	err := pgx.BeginFunc(ctx, p.db, func(tx pgx.Tx) error {
		// A locked table must fail this insert rather than hold up, or time out,
		// the caller's transaction.
		var lockTimeout string
		if err := tx.QueryRow(ctx, `SELECT current_setting('lock_timeout'), set_config('lock_timeout', '1s', true)`).Scan(&lockTimeout, nil); err != nil {
			return err
		}
		detail, err := json.Marshal(e.Detail)
		if err != nil {
			return err
		}
		_, err = tx.Exec(ctx, `
			INSERT INTO lockstep_credential.events
				(occurred_at, connection_kind, connection_name, event_type, actor, idp_host, detail)
			VALUES (coalesce($1, clock_timestamp()), $2, $3, $4, $5, $6, $7)`,
			zeronull.Timestamptz(e.OccurredAt), e.ConnectionKind, e.ConnectionName, string(e.Type), e.Actor, e.IDPHost, string(detail))
		if err != nil {
			return err
		}
		_, err = tx.Exec(ctx, `SELECT set_config('lock_timeout', $1, true)`, lockTimeout)
		return err
	})
	if err != nil {
		return fmt.Errorf("history: insert: %w", err)
	}
	return nil
}

// List implements [Store].
func (p *Postgres) List(ctx context.Context, q Query) ([]Event, error) {
	if err := q.validate(); err != nil {
		return nil, err
	}
	rows, _ := p.db.Query(ctx, `
		SELECT id, occurred_at, connection_kind, connection_name, event_type, actor, idp_host, detail
		FROM lockstep_credential.events
		WHERE ($1 = '' OR connection_kind = $1) AND ($2 = '' OR connection_name = $2) AND occurred_at >= $3
		ORDER BY occurred_at DESC, id DESC
		LIMIT $4`, q.ConnectionKind, q.ConnectionName, q.Since, q.Limit)
	events, err := pgx.CollectRows(rows, pgx.RowToStructByPos[Event])
	if err != nil {
		return nil, fmt.Errorf("history: list: %w", err)
	}
	for i := range events {
		events[i].OccurredAt = events[i].OccurredAt.UTC()
	}
	return events, nil
}

// Prune implements [Store].
func (p *Postgres) Prune(ctx context.Context, cutoff time.Time) (int64, error) {
	tag, err := p.db.Exec(ctx, `DELETE FROM lockstep_credential.events WHERE occurred_at < $1`, cutoff)
	if err != nil {
		return 0, fmt.Errorf("history: prune: %w", err)
	}
	return tag.RowsAffected(), nil
}
