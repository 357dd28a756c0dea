package catalog

import (
	"context"
	"fmt"
	"testing"
	"time"

	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
	"github.com/lockstep-cache/lockstep/migrations"
)

func TestRepeatedStatementsArePreparedUnlessThereIsAPooler(t *testing.T) {
	const statement = `SELECT $1::text AS repeated`
	for pooled, want := range map[bool]int{false: 1, true: 0} {
		t.Run(fmt.Sprint("pooled=", pooled), func(t *testing.T) {
			url := pgtest.Database(t)
			must.OK(t, migrations.Frontend(t.Context(), pgtest.Pool(t, url)))
			if pooled {
				url, _ = pgtest.PgBouncer(t, url)
			}
			pool, err := Connect(t.Context(), url+"&pool_max_conns=1")
			must.OK(t, err)
			defer pool.Close()
			c := New(pool, nil, time.Minute)
			for range 2 * prepareAfter {
				must.OK(t, c.Write(t.Context(), func(ctx context.Context, q Queries) error { return q.queue(ctx, statement, "x") }))
			}
			must.Equal(t, "prepared", pgtest.Value[int](t, pool, `SELECT count(*) FROM pg_prepared_statements WHERE statement = $1`, statement), want)
		})
	}
}
