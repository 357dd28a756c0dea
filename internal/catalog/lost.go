package catalog

import (
	"context"
	"time"

	"github.com/lockstep-cache/lockstep/backstop"
)

// ConsoleQuestionTag asks every replica for its counters.
const ConsoleQuestionTag = "console:report"

// A LostTransaction is one that a failover or a restore took back.
type LostTransaction struct {
	LoggedAt time.Time `json:"logged_at"`
	// Tags are the first few that it logged.
	Tags []LostTag `json:"tags"`
}

// A LostTag has the name of what its id stands for, if the database still has that.
type LostTag struct{ Tag, Name string }

// LostTransactions returns those that nobody has accepted, newest first.
func (q Queries) LostTransactions(ctx context.Context) (Part[LostTransaction], error) {
	const nameOfIdentity = `SELECT i.kind || ' ' || i.name || ' in account ' || i.account_id FROM lockstep_iam.identities i`
	return part[LostTransaction](ctx, q, `WITH found AS NOT MATERIALIZED (
		SELECT logged_at, (
			SELECT json_agg(json_build_object('Tag', tag, 'Name', coalesce(
				(`+nameOfIdentity+` WHERE i.id = t.id),
				(`+nameOfIdentity+` JOIN lockstep_iam.access_keys k ON k.user_id = i.id WHERE k.id = t.id),
				(SELECT name || coalesce(' in account ' || account_id, '') FROM lockstep_iam.policies WHERE id = t.id),
				(SELECT name FROM lockstep_iam.service_accounts WHERE id = t.id))) ORDER BY tag)
			FROM (SELECT tag, substring(tag FROM ':(.*)') AS id FROM unnest(tags) tag) t) AS tags
		FROM lockstep.lost_change WHERE accepted_at IS NULL)`, `logged_at DESC`)
}

// CountLostTransactions counts those that nobody has accepted.
func (q Queries) CountLostTransactions(ctx context.Context) (n int, err error) {
	err = q.db.QueryRow(ctx, `SELECT count(*) FROM lockstep.lost_change WHERE accepted_at IS NULL`).Scan(&n)
	return n, err
}

// AcceptLostTransactions takes them all off the list, and returns how many there were.
func (q Queries) AcceptLostTransactions(ctx context.Context) (n int64, err error) {
	err = q.db.QueryRow(ctx, `SELECT lockstep.accept_lost_changes()`).Scan(&n)
	return n, err
}

// AcceptHarmlessLosses accepts the lost transactions that only asked the console's question,
// or signed someone in. A sign-out logs RevocationsTag too.
func AcceptHarmlessLosses(ctx context.Context, db backstop.DB) error {
	rows, _ := db.Query(ctx, `UPDATE lockstep.lost_change SET accepted_at = clock_timestamp()
		WHERE accepted_at IS NULL AND tags IN (ARRAY[$1::text], ARRAY[$2::text])`, ConsoleQuestionTag, ConsoleSessionsTag) // The rows have the error.
	rows.Close()
	return rows.Err()
}

// RestoredTag stands for whatever a restore of this schema alone has taken back.
const RestoredTag = "restored"

// NoteRestore lists such a restore among the lost changes, once in an epoch.
// The log was not restored, and so cannot tell which transactions were.
func NoteRestore(ctx context.Context, db backstop.DB, made JournalTables) error {
	return db.QueryRow(ctx, `
		WITH noted AS (
			INSERT INTO lockstep.lost_change (xid, logged_at, tags) SELECT $1::bigint::text::xid8, began_at, ARRAY[$2::text] FROM lockstep.current_epoch
			ON CONFLICT DO NOTHING) SELECT`, made.OID, RestoredTag).Scan()
}

// A ReplayedRevocation is a revocation or a reactivation that a replica wrote again.
type ReplayedRevocation struct {
	Kind       string    `json:"kind"`
	Change     string    `json:"change"`
	Subject    string    `json:"subject"`
	RecordedAt time.Time `json:"recorded_at"`
	ReplayedAt time.Time `json:"replayed_at"`
	// HadEffect is false if the subject was gone, revoked already or reactivated later.
	HadEffect bool `json:"had_effect"`
}

// ReplayedRevocations returns those of the last week, newest first.
func (q Queries) ReplayedRevocations(ctx context.Context) (Part[ReplayedRevocation], error) {
	return part[ReplayedRevocation](ctx, q, `WITH found AS (
		SELECT kind, change, lockstep_iam.name_of_subject(r) AS subject, recorded_at, replayed_at, had_effect
		FROM lockstep_iam.revocations r WHERE replayed_at > now() - interval '7 days')`, `recorded_at DESC`)
}
