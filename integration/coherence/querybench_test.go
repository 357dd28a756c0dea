package coherence

import (
	"fmt"
	"strconv"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"golang.org/x/sync/errgroup"

	"github.com/lockstep-cache/lockstep/cache"
	"github.com/lockstep-cache/lockstep/fanout"
	"github.com/lockstep-cache/lockstep/internal/testkit/measure"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
)

const (
	members = 100_000
	joinSQL = `SELECT m.name || t.name || p.name FROM members m JOIN tenants t ON t.id = m.tenant JOIN plans p ON p.id = t.plan WHERE m.id = $1`
)

var roomy = cache.Settings{TTL: time.Hour, LoadTimeout: patience, MaxEntries: 2 * members}

// inTurns reports the median times of two kinds of work, which run a hundred at a time.
func inTurns(b *testing.B, work, rival func(i int)) {
	var times [2][]time.Duration
	for i := 0; b.Loop(); i += 100 {
		for side, do := range []func(int){work, rival} {
			times[side] = append(times[side], timed(func() {
				for j := range 100 {
					do(i + j)
				}
			}))
		}
	}
	report(b, float64(measure.Median(times[0]))/100, float64(measure.Median(times[1]))/100)
}

// BenchmarkDeclaration compares the median time to declare a cache of one more table, among
// 1,000 watched tables and among 10.
func BenchmarkDeclaration(b *testing.B) {
	among := func(tables int) (declare func() time.Duration) {
		f := fleetAt(b, pgtest.Database(b))
		for i := range tables {
			f.exec(fmt.Sprintf(`CREATE TABLE t%d (id int PRIMARY KEY); SELECT lockstep.watch_rows('t%[1]d', '{id}', NULL)`, i))
		}
		f.exec(`ANALYZE`)
		r := f.direct(steady)
		return func() time.Duration {
			tables++
			name := fmt.Sprint("t", tables)
			f.exec(`CREATE TABLE ` + name + ` (id int PRIMARY KEY)`)
			return timed(func() {
				_, err := fanout.CacheTable(b.Context(), r.Node, fanout.Table[int, int]{Name: name, Key: []string{"id"}, Scan: pgx.RowTo[int]})
				must.OK(b, err)
			})
		}
	}
	many, few := among(1000), among(10)
	var large, small []time.Duration
	for b.Loop() {
		large, small = append(large, many()), append(small, few())
	}
	report(b, measure.Median(large), measure.Median(small))
}

// BenchmarkQuery has a join over 100,000 members of 1,000 tenants on 10 plans, with fsync on.
func BenchmarkQuery(b *testing.B) {
	f := fleetAt(b, pgtest.Start(b, pgtest.Durable()).Database(b))
	f.exec(fmt.Sprintf(`
		CREATE TABLE plans AS SELECT id, 'plan' || id AS name FROM generate_series(0, 9) id;
		CREATE TABLE tenants AS SELECT id, id %% 10 AS plan, 'tenant' || id AS name FROM generate_series(0, 999) id;
		CREATE TABLE members AS SELECT id, id %% 1000 AS tenant, 'member' || id AS name, 0 AS uses FROM generate_series(0, %d) id;
		ALTER TABLE plans ADD PRIMARY KEY (id); ALTER TABLE tenants ADD PRIMARY KEY (id); ALTER TABLE members ADD PRIMARY KEY (id);
		CREATE TABLE unwatched (LIKE members INCLUDING ALL); CREATE TABLE once (LIKE members INCLUDING ALL); CREATE TABLE often (LIKE members INCLUDING ALL);
		INSERT INTO unwatched TABLE members; INSERT INTO once TABLE members; INSERT INTO often TABLE members; ANALYZE`, members-1))
	r := f.direct(metered())
	declare := func(sql string) *cache.Cache[int, string] {
		c, err := fanout.CacheQueryRow(b.Context(), r.Node, fanout.Query[int, string]{SQL: sql, Scan: pgx.RowTo[string], Settings: roomy})
		must.OK(b, err)
		return c
	}
	table, err := fanout.CacheTable(b.Context(), r.Node, fanout.Table[int, string]{
		Name: "members", Key: []string{"id"}, Columns: []string{"name"}, Scan: pgx.RowTo[string], Settings: roomy,
	})
	must.OK(b, err)
	join, ctx := declare(joinSQL), b.Context()
	reader := func(c *cache.Cache[int, string], keys int) func(int) {
		return func(i int) {
			if _, err := c.Get(ctx, i%keys); err != nil {
				b.Error(err)
			}
		}
	}

	b.Run("hit", func(b *testing.B) {
		for i := range 1000 {
			reader(join, 1000)(i)
			reader(table, 1000)(i)
		}
		inTurns(b, reader(join, 1000), reader(table, 1000))
	})
	b.Run("miss", func(b *testing.B) {
		inTurns(b, func(i int) { join.Invalidate(i % members); reader(join, members)(i) }, func(i int) {
			must.OK(b, f.db.QueryRow(ctx, joinSQL, i%members).Scan(new(string)))
		})
	})
	b.Run("dropped", func(b *testing.B) {
		var readers errgroup.Group
		readers.SetLimit(16)
		for id := range members {
			readers.Go(func() error { _, err := join.Get(ctx, id); return err })
		}
		must.OK(b, readers.Wait())
		held := func() (n int) {
			for id := range members {
				if _, _, ok := join.Peek(ctx, id); ok {
					n++
				}
			}
			return n
		}
		before := held()
		f.exec(`UPDATE members SET name = 'new' WHERE id = 1; UPDATE tenants SET name = 'new' WHERE id = 2; UPDATE plans SET name = 'new' WHERE id = 3`)
		r.confirm()
		for b.Loop() {
			report(b, float64(before-held()), 1+members/1000+members/10)
		}
	})
	update := func(table, set string) func(int) {
		return func(i int) { f.exec(`UPDATE `+table+` SET `+set+` WHERE id = $1`, i%members) }
	}
	b.Run("unread", func(b *testing.B) {
		logged := func() int { return pgtest.Value[int](b, f.db, `SELECT count(*) FROM lockstep.log`) }
		before := logged()
		inTurns(b, update("members", "uses = uses + 1"), update("unwatched", "uses = uses + 1"))
		must.Equal(b, "rows are logged", logged() > before, false)
	})
	b.Run("ten", func(b *testing.B) {
		declare(`SELECT name FROM once WHERE id = $1`)
		for i, where := range []string{"id = $1", "id = $1", "id = $1", "id = $1", "id = $1", "id = $1", "tenant = $1", "tenant = $1", "tenant = $1", "id > $1"} {
			declare(`SELECT max(name) || '` + strconv.Itoa(i) + `' FROM often WHERE ` + where)
		}
		inTurns(b, update("often", "name = md5(name)"), update("once", "name = md5(name)"))
	})
}
