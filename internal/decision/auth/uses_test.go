package auth

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
	"github.com/lockstep-cache/lockstep/migrations"
)

func TestMain(m *testing.M) { pgtest.Main(m) }

func credentials(n int) []Use {
	all := make([]Use, n)
	for i := range all {
		all[i].init(fmt.Sprint("AKIA", i), fmt.Sprint("AIDA", i), false)
	}
	return all
}

type statementCount struct{ atomic.Int64 }

func (c *statementCount) TraceQueryStart(ctx context.Context, _ *pgx.Conn, _ pgx.TraceQueryStartData) context.Context {
	c.Add(1)
	return ctx
}

func (*statementCount) TraceQueryEnd(context.Context, *pgx.Conn, pgx.TraceQueryEndData) {}

func TestManyUsersCostFewStatementsAndNoInvalidation(t *testing.T) {
	url, statements := pgtest.Database(t), new(statementCount)
	direct := pgtest.Pool(t, url)
	must.OK(t, migrations.Frontend(t.Context(), direct))
	cfg, err := pgxpool.ParseConfig(url)
	must.OK(t, err)
	cfg.ConnConfig.Tracer = statements
	pool, err := pgxpool.NewWithConfig(t.Context(), cfg)
	must.OK(t, err)
	defer pool.Close()
	a := &Authority{Config: Config{Catalog: catalog.New(pool, nil, time.Minute)}, lookups: lookups{uses: newUses()}}
	logged := pgtest.Value[int](t, direct, `SELECT count(*) FROM lockstep.log`)

	users, now := credentials(100_000), time.Unix(1_800_000_000, 0)
	for second := range time.Duration(3) {
		for i := range users {
			a.uses.note(&users[i], now.Add(second*time.Second), "orders", "no\x00wh\xffere")
		}
	}
	must.OK(t, a.FlushUses(t.Context()))
	must.OK(t, a.FlushUses(t.Context()))
	must.Equal(t, "statements a minute", statements.Load()*int64(time.Minute/useInterval), 4)
	must.Equal(t, "rows", pgtest.Value[int](t, direct,
		`SELECT count(*) FROM lockstep_iam.last_uses WHERE used_at = $1 AND region = 'no?wh?ere'`, now.Add(2*time.Second)), len(users))
	must.Equal(t, "log rows", pgtest.Value[int](t, direct, `SELECT count(*) FROM lockstep.log`), logged)

	// Another replica's older use comes late.
	a.uses.note(&credentials(1)[0], now, "other", "here")
	must.OK(t, a.FlushUses(t.Context()))
	last, err := a.Catalog.KeyLastUse(t.Context(), "AKIA0", "AIDA0")
	must.OK(t, err)
	must.Equal(t, "the service", last.Service, "orders")
}

func TestNotingAUseAllocatesNothing(t *testing.T) {
	u, c, now := newUses(), &credentials(1)[0], time.Now()
	must.Equal(t, "allocations", testing.AllocsPerRun(100, func() {
		now = now.Add(time.Second)
		c.queued.Store(false)
		u.note(c, now, "orders", "us-east-1")
	}), 0)
}

func TestNoUseIsLostToAFlushOrAFailure(t *testing.T) {
	const seconds = 50
	u, users, stored := newUses(), credentials(1000), map[string]int64{}
	record := func(_ context.Context, batch []catalog.Use) error {
		if len(batch) > 2*minUseBatch {
			return &pgconn.PgError{Code: "57014"} // statement_timeout
		}
		for _, use := range batch {
			stored[use.ID] = use.At.Unix()
		}
		return nil
	}
	var requests sync.WaitGroup
	var running atomic.Int32
	running.Store(4)
	for range 4 {
		requests.Go(func() {
			defer running.Add(-1)
			for second := range int64(seconds) {
				for i := range users {
					u.note(&users[i], time.Unix(second+1, 0), "orders", "here")
				}
			}
		})
	}
	for running.Load() > 0 {
		must.OK(t, u.flush(t.Context(), record))
		_ = u.flush(t.Context(), func(context.Context, []catalog.Use) error { return catalog.ErrCutOff })
	}
	requests.Wait()
	must.OK(t, u.flush(t.Context(), record))
	for i := range users {
		must.Equal(t, "the last second", stored[users[i].of.ID], seconds)
	}
}
