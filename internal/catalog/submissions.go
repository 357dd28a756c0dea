package catalog

import "context"

// RecordSubmission records a console form's digest, and reports whether it is new.
// A digest is kept for a week, far longer than the session that could resend it.
func (q Queries) RecordSubmission(ctx context.Context, digest []byte) (bool, error) {
	tag, err := q.db.Exec(ctx, `
		WITH old AS (DELETE FROM lockstep_iam.console_submissions WHERE sent_at < now() - interval '7 days')
		INSERT INTO lockstep_iam.console_submissions (digest) VALUES ($1) ON CONFLICT DO NOTHING`, digest)
	return tag.RowsAffected() == 1, err
}

// ForgetSubmission undoes RecordSubmission.
func (q Queries) ForgetSubmission(ctx context.Context, digest []byte) error {
	_, err := q.db.Exec(ctx, `DELETE FROM lockstep_iam.console_submissions WHERE digest = $1`, digest)
	return err
}
