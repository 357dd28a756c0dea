package catalog

import (
	"context"
	"errors"
	"time"
)

// RulesTag covers the applied rules.
const RulesTag = "rules"

// StoredRules are the fleet's rules. The zero value means that nothing is stored.
type StoredRules struct {
	// Revision is new with each write.
	Revision string
	// Applied is false while there is only the first apply's intent.
	Applied  bool
	Document string
	At       time.Time
	By       string
}

// Same reports whether r and other are one write, which nobody has edited since.
func (r StoredRules) Same(other StoredRules) bool {
	return r.Revision == other.Revision && r.Applied == other.Applied && r.Document == other.Document
}

const selectRules = `SELECT revision::text, document IS NOT NULL, coalesce(document, ''), applied_at, applied_by FROM lockstep_iam.rules`

// Rules returns the stored rules.
func (q Queries) Rules(ctx context.Context) (StoredRules, error) {
	return one[StoredRules](ctx, q, nil, selectRules)
}

// LockRules is Rules for a transaction that may replace them.
func (q Queries) LockRules(ctx context.Context) (StoredRules, error) {
	return one[StoredRules](ctx, q, nil, selectRules+` FOR UPDATE`)
}

// RulesRevision returns only the Revision of the stored rules.
func (q Queries) RulesRevision(ctx context.Context) (string, error) {
	row, err := one[struct{ Revision string }](ctx, q, nil, `SELECT revision::text FROM lockstep_iam.rules`)
	return row.Revision, err
}

// PutRulesIntent stores the intent that rules are coming, unless something is stored already.
func (q Queries) PutRulesIntent(ctx context.Context, by string) error {
	_, err := q.db.Exec(ctx, `INSERT INTO lockstep_iam.rules (applied_by) VALUES ($1) ON CONFLICT DO NOTHING`, by)
	return err
}

// DeleteRulesIntent takes an intent back, unless rules have replaced it.
func (q Queries) DeleteRulesIntent(ctx context.Context, revision string) error {
	_, err := q.db.Exec(ctx, `DELETE FROM lockstep_iam.rules WHERE document IS NULL AND revision::text = $1`, revision)
	return err
}

// ReplaceRules replaces the stored rules, or their intent.
func (q Queries) ReplaceRules(ctx context.Context, document, by string) error {
	_, err := q.db.Exec(ctx, `UPDATE lockstep_iam.rules SET revision = DEFAULT, document = $1, applied_at = DEFAULT, applied_by = $2`, document, by)
	return err
}

// A RulesReport says which rules a process decides by.
type RulesReport struct {
	Replica  string
	Embedded bool
	// Revision is that of the stored rules that the process has read.
	Revision string
	Digests  map[string]string
	// Faults say what the process cannot use. Each continues a sentence that begins with its name.
	Faults []string

	// Live means that the process holds a lease, and Current that its Revision is the stored one.
	// PutRulesReport ignores both.
	Live, Current bool
}

// leasedInstances are those of the processes that hold a lease, by the database's clock.
const leasedInstances = `(SELECT instance FROM lockstep.current_epoch e JOIN lockstep.roster ON epoch = e.token WHERE expires_at > clock_timestamp())`

// replacedReport holds for the report r of a process that has no lease, and whose name a later one has taken.
const replacedReport = `(r.instance NOT IN ` + leasedInstances + ` AND EXISTS (
	SELECT FROM lockstep_iam.rules_reports later WHERE later.replica = r.replica AND later.joined_at > r.joined_at))`

// RulesReports lists the reports of the processes that have neither stopped cleanly nor been replaced.
func (q Queries) RulesReports(ctx context.Context) ([]RulesReport, error) {
	return list[RulesReport](ctx, q, `
		SELECT replica, embedded, revision, digests, faults, instance IN `+leasedInstances+`,
		       revision = coalesce((SELECT revision::text FROM lockstep_iam.rules), '')
		FROM lockstep_iam.rules_reports r WHERE NOT `+replacedReport+` ORDER BY replica, joined_at`)
}

// Instance returns the number of the process that joined the roster under id at that time.
func (q Queries) Instance(ctx context.Context, id string, joinedAt time.Time) (int64, error) {
	row, err := one[struct{ Instance int64 }](ctx, q, errors.New("the process has left the roster"),
		`SELECT instance FROM lockstep.roster WHERE id = $1 AND joined_at = $2`, id, joinedAt)
	return row.Instance, err
}

// PutRulesReport stores a process's report. Of the processes without a lease, the latest thousand are kept.
func (q Queries) PutRulesReport(ctx context.Context, instance int64, joinedAt time.Time, r RulesReport) error {
	_, err := q.db.Exec(ctx, `
		WITH forgotten AS (
			DELETE FROM lockstep_iam.rules_reports WHERE instance IN (
				SELECT instance FROM lockstep_iam.rules_reports
				WHERE instance <> $1 AND instance NOT IN `+leasedInstances+` ORDER BY joined_at DESC OFFSET 1000))
		INSERT INTO lockstep_iam.rules_reports VALUES ($1, $2, $3, $4, $5, $6, $7)
		ON CONFLICT (instance) DO UPDATE SET revision = $5, digests = $6, faults = $7`,
		instance, r.Replica, joinedAt, r.Embedded, r.Revision, r.Digests, r.Faults)
	return err
}

// DeleteRulesReport forgets a process that has stopped serving, and those that it replaced.
func (q Queries) DeleteRulesReport(ctx context.Context, instance int64) error {
	_, err := q.db.Exec(ctx, `DELETE FROM lockstep_iam.rules_reports r WHERE instance = $1 OR `+replacedReport, instance)
	return err
}
