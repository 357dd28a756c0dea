package catalog

import (
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
	"github.com/lockstep-cache/lockstep/migrations"
)

func TestMain(m *testing.M) { pgtest.Main(m) }

func TestEachSearchOfTheTrailUsesAnIndex(t *testing.T) {
	pool := pgtest.Pool(t, pgtest.Database(t))
	must.OK(t, migrations.Frontend(t.Context(), pool))
	pgtest.Exec(t, pool, `
		INSERT INTO lockstep_iam.audit (occurred_at, actor, action, account_id, target, detail)
		SELECT now() - n * interval '1 minute', 'actor' || n % 5000, 'action' || n % 5000, n % 5000, '', '{}' FROM generate_series(30000, 1, -1) n`)
	pgtest.Exec(t, pool, `ANALYZE lockstep_iam.audit`)

	day := time.Now().AddDate(0, 0, -10)
	for f, index := range map[AuditFilter]string{
		{Credential: "AKIA"}:                    "audit_by_credential",
		{Credential: "AKIA", Descendants: true}: "audit_by_credential",
		{Actor: "actor7"}:                       "audit_by_actor",
		{Action: "action7", Before: 20000}:      "audit_by_action",
		{AccountID: "7"}:                        "audit_account_id",
		{Since: day, Until: day.Add(time.Hour)}: "audit_by_time",
	} {
		sql, args := f.query(1001)
		rows, _ := pool.Query(t.Context(), "EXPLAIN "+sql, args...)
		plan, err := pgx.CollectRows(rows, pgx.RowTo[string])
		must.OK(t, err)
		must.Contain(t, strings.Join(plan, "\n"), index)
	}
}
