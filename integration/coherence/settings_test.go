package coherence

import (
	"context"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/lockstep-cache/lockstep/fanout"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
)

func (f *fleet) setDefaults(settings ...string) {
	for _, setting := range settings {
		f.exec(`ALTER DATABASE ` + f.db.Config().ConnConfig.Database + ` SET ` + setting)
	}
}

func TestNoSessionSettingMatters(t *testing.T) {
	t.Parallel()
	for name, through := range map[string]func(*fleet) string{
		"direct": func(f *fleet) string { return f.url },
		"PgBouncer": func(f *fleet) string {
			url, _ := pgtest.PgBouncer(f, f.url)
			return url + "&default_query_exec_mode=exec"
		},
	} {
		t.Run(name, func(t *testing.T) {
			p := panelOf(newFleet(t))
			p.setDefaults(`default_transaction_isolation = serializable`, `IntervalStyle = iso_8601`, `DateStyle = 'SQL, DMY'`,
				`TimeZone = 'Asia/Kolkata'`, `bytea_output = escape`, `search_path = public`, `extra_float_digits = -15`)
			p.exec(`CREATE TABLE levels (level text); CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS $$
					BEGIN INSERT INTO public.levels VALUES (current_setting('transaction_isolation')); RETURN NULL; END $$;
				CREATE TRIGGER note AFTER INSERT OR UPDATE OR DELETE ON lockstep.roster EXECUTE FUNCTION note();
				CREATE TRIGGER note AFTER DELETE ON lockstep.log EXECUTE FUNCTION note()`)
			url := through(p.fleet)
			for i := range 2 {
				cfg := p.config("w", p.urls[i])
				cfg.Retention, cfg.ListenURL = 500*time.Millisecond, p.url
				p.witnesses = append(p.witnesses, p.start(pgtest.Pool(t, url), cfg))
				p.route("", i, p.witnesses[i].Handler())
			}
			r := p.witnesses[0]
			r.awaitSpare(0)
			p.wantPassed(p.witnesses[1], r)
			if roster := r.roster(); len(roster) != 2 || roster[0].Lease != brief.Lease || time.Since(roster[0].JoinedAt).Abs() > time.Hour {
				t.Errorf("the roster is %+v", roster)
			}
			p.until(`NOT EXISTS (SELECT FROM lockstep.log)`)
			must.Equal(t, "isolation", pgtest.Value[string](t, p.db, `SELECT string_agg(DISTINCT level, ', ') FROM levels`), "read committed")
		})
	}
}

func TestShortStatementTimeoutStopsNobody(t *testing.T) {
	f := newFleet(t)
	f.setDefaults(`statement_timeout = '50ms'`)
	r := f.startCold(pgtest.Pool(t, f.url), fanout.Config{Retention: time.Second})
	r.warm("a")
	f.exec(`SET LOCAL statement_timeout = 0; DELETE FROM keys WHERE id = 'a';
		SELECT lockstep.invalidate(VARIADIC ARRAY(SELECT i || '/' || j FROM generate_series(1, 10000) j)) FROM generate_series(1, 24) i`)
	must.Within(f, patience, "the change is applied", func() bool { return r.Status().Leased && r.get("a") == revoked })
	f.until(`NOT EXISTS (SELECT FROM lockstep.log)`)
}

func TestRowsThatCannotBeReadEndInAFlush(t *testing.T) {
	f := newFleet(t)
	r := f.direct(brief)
	f.exec(`ALTER FUNCTION lockstep.log_since RENAME TO readable;
		CREATE FUNCTION lockstep.log_since(since pg_snapshot) RETURNS SETOF lockstep.log LANGUAGE sql STABLE
			AS 'SELECT * FROM lockstep.readable(since) WHERE tag::int > 0'`)
	f.terminate("lockstep-sync")
	f.exec(`DELETE FROM keys WHERE id = 'a'`)
	must.Within(f, patience, "it has flushed", func() bool { return r.Status().Flushes.Backlog > 0 && r.Status().Leased })
	r.want("a", revoked)
}

func TestRowSecurityOnTheLogEndsTheLease(t *testing.T) {
	f := newFleet(t)
	_, pool := f.role()
	writer, r := f.direct(steady), f.start(pool, brief)
	f.exec(`ALTER TABLE lockstep.log ENABLE ROW LEVEL SECURITY; DELETE FROM keys WHERE id = 'a'`)
	writer.confirm()
	r.wantDropped("a")
	must.Within(f, patience, "the status says why", func() bool { return strings.Contains(r.Status().SyncError, "row-level security") })

	f.exec(`ALTER TABLE lockstep.log DISABLE ROW LEVEL SECURITY`)
	r.awaitLease(true)
	r.want("a", revoked)
}

func TestListenerKeepsThePoolsHooks(t *testing.T) {
	f := newFleet(t)
	role, _ := f.role()
	cfg := f.db.Config()
	cfg.ConnConfig.User = role
	cfg.BeforeConnect = func(_ context.Context, c *pgx.ConnConfig) error {
		c.Password = "node"
		return nil
	}
	pool, err := pgxpool.NewWithConfig(t.Context(), cfg)
	must.OK(t, err)
	t.Cleanup(pool.Close)
	f.start(pool, fanout.Config{ListenURL: f.url + "&user=" + role + "&password="})
	f.start(pool, fanout.Config{ListenURL: f.url}) // whose own password the hook would spoil
}
