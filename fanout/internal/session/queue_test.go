package session

import (
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
)

func TestMain(m *testing.M) { pgtest.Main(m) }

func TestQueuedStatements(t *testing.T) {
	for _, pooled := range []bool{false, true} {
		t.Run(fmt.Sprint("pooled=", pooled), func(t *testing.T) {
			url := pgtest.Database(t)
			direct := pgtest.Pool(t, url)
			pgtest.Exec(t, direct, `CREATE TABLE public.t (n int)`)
			if pooled {
				url, _ = pgtest.PgBouncer(t, url)
			}
			c, err := Dialer{Config: pgtest.Pool(t, url).Config(), Timeout: time.Minute}.Dial(t.Context())
			must.OK(t, err)
			defer c.Close()

			var order []int
			note := func(rows pgx.Rows) error {
				n, err := pgx.CollectOneRow(rows, pgx.RowTo[int])
				order = append(order, n)
				return err
			}
			for n := range 2 {
				c.Queue(note, `INSERT INTO public.t VALUES ($1) RETURNING n`, n)
			}
			must.Contain(t, fmt.Sprint(c.Exec(t.Context(), `SELECT 1 / (count(*) - 2) FROM public.t`)), "division by zero")
			must.Equal(t, "the answers", fmt.Sprint(order), "[0 1]")
			must.Equal(t, "transactions that outlived the failure", pgtest.Value[int](t, direct, `SELECT count(DISTINCT xmin::text) FROM public.t`), 2)

			refusal := errors.New("not the answer that was wanted")
			c.Queue(func(pgx.Rows) error { return refusal }, `SELECT`)
			c.Queue(nil, `SELECT`)
			must.Equal(t, "a reader's error is the flush's", errors.Is(c.Flush(t.Context()), refusal), true)
			must.Equal(t, "left in the queue", c.Queued(), false)

			for n := range 2 * maxPrepared {
				must.OK(t, c.Exec(t.Context(), fmt.Sprint(`SELECT `, n)))
			}
			var prepared int
			must.OK(t, c.QueryRow(t.Context(), `SELECT count(*) FROM pg_prepared_statements`).Scan(&prepared))
			must.Equal(t, "prepared statements are bounded", prepared <= maxPrepared+1, true)
		})
	}
}
