package catalog

import (
	"context"
	"time"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
)

// ConsoleSessionsTag covers which sessions there are.
const ConsoleSessionsTag = "console:sessions"

var errNoConsoleSession = apierr.NotFound("The session has ended.")

// CreateConsoleSession stores a session that lasts for lifetime, or until the
// operator's password hash is no longer o's.
func (q Queries) CreateConsoleSession(ctx context.Context, tokenSHA256 []byte, o Operator, lifetime time.Duration) error {
	return q.change(ctx, noOperator(o.Name), `
		INSERT INTO lockstep_iam.console_sessions (token_sha256, operator, password_sha256, expires_at)
		SELECT $1, name, sha256(convert_to($3, 'UTF8')), now() + $4::interval
		FROM lockstep_iam.operators WHERE name = $2 FOR KEY SHARE`, tokenSHA256, o.Name, o.PasswordHash, lifetime)
}

// ConsoleSession returns the name of the operator whose live session this is.
func (q Queries) ConsoleSession(ctx context.Context, tokenSHA256 []byte) (string, error) {
	row, err := one[struct{ Name string }](ctx, q, errNoConsoleSession, `
		SELECT o.name FROM lockstep_iam.console_sessions s JOIN lockstep_iam.operators o ON o.name = s.operator
		WHERE s.token_sha256 = $1 AND s.expires_at > now()
		  AND s.password_sha256 = sha256(convert_to(o.hashed_password, 'UTF8'))`, tokenSHA256)
	return row.Name, err
}

// LiveConsoleSession is good until it expires, while its operator's password hash has that digest.
type LiveConsoleSession struct {
	TokenSHA256, PasswordSHA256 []byte
	Operator                    string
	ExpiresAt                   time.Time
}

// LiveConsoleSessions returns the newest thousand.
func (q Queries) LiveConsoleSessions(ctx context.Context) ([]LiveConsoleSession, error) {
	return list[LiveConsoleSession](ctx, q, `
		SELECT token_sha256, password_sha256, operator, expires_at FROM lockstep_iam.console_sessions
		WHERE expires_at > now() ORDER BY expires_at DESC LIMIT 1000`)
}

// DeleteConsoleSession ends a session.
func (q Queries) DeleteConsoleSession(ctx context.Context, tokenSHA256 []byte) error {
	return q.change(ctx, errNoConsoleSession, `DELETE FROM lockstep_iam.console_sessions WHERE token_sha256 = $1`, tokenSHA256)
}

// Guesses is the wrong passwords in a bucket's current window.
type Guesses struct {
	Count    int
	ResetsIn time.Duration
}

// CountGuess adds one to each bucket, and returns their counts in order. A window
// begins with its first guess, and later ones do not prolong it.
func (q Queries) CountGuess(ctx context.Context, buckets [][]byte, window time.Duration) ([]Guesses, error) {
	return list[Guesses](ctx, q, `
		WITH counted AS (
			INSERT INTO lockstep_iam.console_attempts AS a (bucket, attempts, resets_at)
			SELECT unnest($1::bytea[]), 1, now() + $2::interval
			ON CONFLICT (bucket) DO UPDATE SET
				attempts = CASE WHEN a.resets_at > now() THEN a.attempts + 1 ELSE 1 END,
				resets_at = CASE WHEN a.resets_at > now() THEN a.resets_at ELSE excluded.resets_at END
			RETURNING *)
		SELECT attempts, lockstep.micros(resets_at - now()) * 1000 FROM counted ORDER BY array_position($1, bucket)`, buckets, window)
}

// Guesses returns the buckets' counts, in order.
func (q Queries) Guesses(ctx context.Context, buckets [][]byte) ([]Guesses, error) {
	return list[Guesses](ctx, q, `
		SELECT coalesce(attempts, 0), coalesce(lockstep.micros(resets_at - now()) * 1000, 0)
		FROM unnest($1::bytea[]) WITH ORDINALITY asked (bucket, n)
		LEFT JOIN lockstep_iam.console_attempts a ON a.bucket = asked.bucket AND resets_at > now() ORDER BY n`, buckets)
}

// ConsoleReport is what a replica last said of itself.
type ConsoleReport struct {
	ReplicaID string
	Age       time.Duration
	Body      []byte
}

// PutConsoleReport replaces a replica's report.
func (q Queries) PutConsoleReport(ctx context.Context, replicaID string, body []byte) error {
	_, err := q.db.Exec(ctx, `
		INSERT INTO lockstep_iam.console_reports (replica_id, reported_at, body) VALUES ($1, now(), $2)
		ON CONFLICT (replica_id) DO UPDATE SET reported_at = excluded.reported_at, body = excluded.body`, replicaID, body)
	return err
}

// ConsoleReports returns the reports that the given replicas have made, by id.
func (q Queries) ConsoleReports(ctx context.Context, replicaIDs []string) ([]ConsoleReport, error) {
	return list[ConsoleReport](ctx, q, `
		SELECT replica_id, lockstep.micros(clock_timestamp() - reported_at) * 1000, body FROM lockstep_iam.console_reports
		WHERE replica_id = ANY($1) ORDER BY replica_id`, replicaIDs)
}

// PruneConsole deletes expired sessions, closed windows and old reports, and returns how many.
func (q Queries) PruneConsole(ctx context.Context) (int64, error) {
	row, err := one[struct{ N int64 }](ctx, q, nil, `
		WITH sessions AS (DELETE FROM lockstep_iam.console_sessions WHERE expires_at <= now() RETURNING 1),
		     attempts AS (DELETE FROM lockstep_iam.console_attempts WHERE resets_at <= now() RETURNING 1),
		     reports AS (DELETE FROM lockstep_iam.console_reports WHERE reported_at < now() - interval '1 hour' RETURNING 1)
		SELECT (SELECT count(*) FROM sessions) + (SELECT count(*) FROM attempts) + (SELECT count(*) FROM reports)`)
	return row.N, err
}
