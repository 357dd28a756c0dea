package catalog

import (
	"context"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/lockstep-cache/lockstep/backstop"
)

// RevocationsTag is logged by each transaction that records a revocation or a reactivation.
const RevocationsTag = "revocations:new"

// A RecordedRevocation is a row of the table revocations, as a replica remembers it.
type RecordedRevocation struct {
	ID                    string
	Reactivates           bool
	RecordedAt, KeepUntil time.Time
	// Row is all of it, as JSON.
	Row string
}

// unseen selects the rows that a cursor of the present epoch has not seen, or for the zero
// cursor all. Beyond limit, it leaves out those that are to be kept the shortest.
func unseen(since backstop.Cursor, limit int, columns string) (sql string, args []any) {
	from, args := `lockstep_iam.revocations`, []any{limit}
	if since.Snapshot != "" {
		// Transactions commit in any order, and a restored row may carry any id.
		from, args = `(
			SELECT * FROM lockstep_iam.revocations
			WHERE xid >= pg_snapshot_xmax($2::text::pg_snapshot) AND xid < pg_snapshot_xmax(pg_current_snapshot())
			UNION ALL
			SELECT * FROM lockstep_iam.revocations WHERE xid = ANY (ARRAY(SELECT pg_snapshot_xip($2::text::pg_snapshot)))
			OFFSET 0)`, append(args, since.Snapshot)
	}
	return `(SELECT ` + columns + ` FROM ` + from + ` r WHERE keep_until > now() ORDER BY keep_until DESC LIMIT $1)`, args
}

// RevocationsSince returns up to limit rows that a cursor has not seen.
func RevocationsSince(ctx context.Context, db backstop.DB, since backstop.Cursor, limit int) ([]RecordedRevocation, error) {
	from, args := unseen(since, limit, "*")
	return revocations(ctx, db, from+` r`, args...)
}

// RevocationIDsSince is RevocationsSince for more rows than one statement should carry.
func RevocationIDsSince(ctx context.Context, db backstop.DB, since backstop.Cursor, limit int) ([]string, error) {
	var ids string
	from, args := unseen(since, limit, "id")
	err := db.QueryRow(ctx, `SELECT coalesce(string_agg(id::text, ' '), '') FROM `+from+` latest`, args...).Scan(&ids)
	return strings.Fields(ids), err
}

// Revocations returns the rows with those ids.
func Revocations(ctx context.Context, db backstop.DB, ids []string) ([]RecordedRevocation, error) {
	return revocations(ctx, db, `lockstep_iam.revocations r WHERE id = ANY (string_to_array($1, ' ')::uuid[])`, strings.Join(ids, " "))
}

func revocations(ctx context.Context, db backstop.DB, from string, args ...any) ([]RecordedRevocation, error) {
	rows, _ := db.Query(ctx, `
		SELECT id::text, change = 'reactivated', lockstep.micros(recorded_at), lockstep.micros(keep_until), json_strip_nulls(to_json(r))::text
		FROM `+from, args...) // CollectRows reports the error.
	return pgx.CollectRows(rows, func(row pgx.CollectableRow) (r RecordedRevocation, _ error) {
		var recordedAt, keepUntil int64 // A pooler's session may spell times in any style.
		err := row.Scan(&r.ID, &r.Reactivates, &recordedAt, &keepUntil, &r.Row)
		r.RecordedAt, r.KeepUntil = time.UnixMicro(recordedAt), time.UnixMicro(keepUntil)
		return r, err
	})
}

// JournalTables is the state of the tables that record revocations, which a restore
// drops and makes again.
type JournalTables struct {
	// OID is that of the table revocations, or zero without one, and LogOID that of lockstep.log.
	OID, LogOID int64
	// Triggers counts those that record or announce. A restore adds each after its table's data.
	Triggers int
}

// InspectJournal reads only Postgres's own catalog, so it works in the middle of a restore.
func InspectJournal(ctx context.Context, db backstop.DB) (t JournalTables, err error) {
	err = db.QueryRow(ctx, `
		SELECT coalesce(max(c.oid::bigint) FILTER (WHERE relname = 'revocations'), 0), 'lockstep.log'::regclass::oid::bigint, count(t.oid)
		FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace AND nspname = 'lockstep_iam'
		LEFT JOIN pg_trigger t ON tgrelid = c.oid AND tgname IN ('note_revocation', 'announce_revocations')`).Scan(&t.OID, &t.LogOID, &t.Triggers)
	return t, err
}

// IsLoaded reports false from when a restore has made the schema until it has loaded the data.
func IsLoaded(ctx context.Context, db backstop.DB) (loaded bool, err error) {
	err = db.QueryRow(ctx, `SELECT is_called FROM lockstep_iam.loaded`).Scan(&loaded)
	return loaded, err
}

// ReplayRevocations makes again, in one transaction and in the order given, those that
// the database lacks. It returns how many those were.
func ReplayRevocations(ctx context.Context, db backstop.DB, remembered []RecordedRevocation) (replayed int, err error) {
	rows := make([]string, len(remembered))
	for i, r := range remembered {
		rows[i] = r.Row
	}
	err = db.QueryRow(ctx, `SELECT lockstep_iam.replay_revocations($1::text::json)`, "["+strings.Join(rows, ",")+"]").Scan(&replayed)
	return replayed, err
}

// PruneRevocations deletes the rows that no replica remembers, and returns how many. The
// day is for replicas whose clocks are behind. A replayed row stays on show for a week.
func (c *Catalog) PruneRevocations(ctx context.Context) (int64, error) {
	return c.deleteInBatches(ctx, "lockstep_iam.revocations", `
		SELECT id FROM lockstep_iam.revocations
		WHERE keep_until < now() - interval '1 day' AND (replayed_at IS NULL OR replayed_at < now() - interval '7 days')`)
}
