package redisbench

import (
	"context"
	"net"
	"os/exec"
	"strconv"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/redis/rueidis"
	"golang.org/x/sync/errgroup"

	"github.com/lockstep-cache/lockstep/cache"
	"github.com/lockstep-cache/lockstep/fanout"
	"github.com/lockstep-cache/lockstep/internal/testkit/faultlink"
	"github.com/lockstep-cache/lockstep/internal/testkit/measure"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
	"github.com/lockstep-cache/lockstep/internal/testkit/program"
	"github.com/lockstep-cache/lockstep/migrations"
)

const (
	members = 1000
	joinSQL = `SELECT m.name || t.name || p.name FROM members m JOIN tenants t ON t.id = m.tenant JOIN plans p ON p.id = t.plan WHERE m.id = $1`
)

// A reader has a cache of the join of each kind. The one on Redis is filled on a miss.
type reader struct {
	node  *fanout.Node
	join  *cache.Cache[int, string]
	pool  *pgxpool.Pool
	rival *pgxpool.Pool // to a database without watches
	redis rueidis.Client
}

func startReaders(b *testing.B, n int, delay time.Duration) (readers []reader) {
	program.Need(b, "redis-server")
	address := program.FreeAddress(b)
	host, port, _ := net.SplitHostPort(address)
	program.Start(b, exec.Command("redis-server", "--bind", host, "--port", port, "--save", "", "--dir", b.TempDir())).
		Await(b, "Redis listens", func() bool { return program.Listening(address) })
	server := pgtest.Start(b, pgtest.Durable())
	ours, theirs := server.Database(b), server.Database(b)
	for _, url := range []string{ours, theirs} {
		pgtest.Exec(b, pgtest.Pool(b, url), `
			CREATE TABLE plans AS SELECT id, 'plan' AS name FROM generate_series(0, 9) id;
			CREATE TABLE tenants AS SELECT id, id % 10 AS plan, 'tenant' AS name FROM generate_series(0, 99) id;
			CREATE TABLE members AS SELECT id, id % 100 AS tenant, 'member' AS name FROM generate_series(0, 999) id;
			ALTER TABLE plans ADD PRIMARY KEY (id); ALTER TABLE tenants ADD PRIMARY KEY (id); ALTER TABLE members ADD PRIMARY KEY (id); ANALYZE`)
	}
	must.OK(b, migrations.Coherence(b.Context(), pgtest.Pool(b, ours)))
	toOurs, toTheirs, toRedis := faultlink.New(b, ours), faultlink.New(b, theirs), faultlink.To(b, address)
	for range n {
		r := reader{pool: pgtest.Pool(b, toOurs.URL()), rival: pgtest.Pool(b, toTheirs.URL())}
		var err error
		r.node, err = fanout.Start(b.Context(), r.pool, fanout.Config{})
		must.OK(b, err)
		b.Cleanup(func() { _ = r.node.Close() })
		r.join, err = fanout.CacheQueryRow(b.Context(), r.node, fanout.Query[int, string]{SQL: joinSQL, Scan: pgx.RowTo[string], Settings: cache.Settings{TTL: time.Hour}})
		must.OK(b, err)
		r.redis, err = rueidis.NewClient(rueidis.ClientOption{InitAddress: []string{toRedis.Addr()}, ForceSingleClient: true, PipelineMultiplex: -1})
		must.OK(b, err)
		b.Cleanup(r.redis.Close)
		readers = append(readers, r)
	}
	for _, link := range []*faultlink.Link{toOurs, toTheirs, toRedis} {
		link.Slow(delay)
	}
	return readers
}

func (r reader) throughRedis(ctx context.Context, id int, key string) (string, error) {
	value, err := r.redis.DoCache(ctx, r.redis.B().Get().Key(key).Cache(), time.Hour).ToString()
	if !rueidis.IsRedisNil(err) {
		return value, err
	}
	if err := r.rival.QueryRow(ctx, joinSQL, id).Scan(&value); err != nil {
		return "", err
	}
	return value, r.redis.Do(ctx, r.redis.B().Set().Key(key).Value(value).Build()).Error()
}

// inTurns reports the median times of two kinds of work, each divided by per.
func inTurns(b *testing.B, per float64, work, rival func()) {
	var times [2][]time.Duration
	for b.Loop() {
		for side, do := range []func(){work, rival} {
			began := time.Now()
			do()
			times[side] = append(times[side], time.Since(began))
		}
	}
	ours, theirs := float64(measure.Median(times[0]))/per, float64(measure.Median(times[1]))/per
	b.ReportMetric(ours, "ns/op")
	b.ReportMetric(theirs, "rival-ns/op")
	b.ReportMetric(ours/theirs, "ratio")
}

// BenchmarkRedisHit compares a hit on a join with one in rueidis's client-side cache.
func BenchmarkRedisHit(b *testing.B) {
	r, ctx := startReaders(b, 1, 0)[0], b.Context()
	keys := make([]string, members)
	for id := range keys {
		keys[id] = strconv.Itoa(id)
	}
	all := func(read func(id int) (string, error)) func() {
		return func() {
			for id := range members {
				if _, err := read(id); err != nil {
					b.Fatal(err)
				}
			}
		}
	}
	ours := all(func(id int) (string, error) { return r.join.Get(ctx, id) })
	theirs := all(func(id int) (string, error) { return r.throughRedis(ctx, id, keys[id]) })
	for range 2 {
		ours()
		theirs()
	}
	inTurns(b, members, ours, theirs)
}

// BenchmarkRedisWrite times a change until three readers have the new value, with 2 ms each
// way to both servers. The rival makes a plain write and a DEL, and its readers then ask until
// they have the value, since nothing tells its writer when they are fresh.
func BenchmarkRedisWrite(b *testing.B) {
	const update = `UPDATE members SET name = $1 WHERE id = 0`
	readers, ctx, version := startReaders(b, 3, 2*time.Millisecond), b.Context(), 0
	writer := readers[0]
	change := func(write func(name string) error, read func(reader) (string, error)) func() {
		return func() {
			version++
			name := strconv.Itoa(version)
			must.OK(b, write(name))
			var all errgroup.Group
			for _, r := range readers {
				all.Go(func() error {
					for {
						if value, err := read(r); err != nil || value == name+"tenantplan" {
							return err
						}
						time.Sleep(100 * time.Microsecond)
					}
				})
			}
			must.OK(b, all.Wait())
		}
	}
	inTurns(b, 1, change(func(name string) error {
		return writer.node.Transact(ctx, func(tx pgx.Tx) error {
			_, err := tx.Exec(ctx, update, name)
			return err
		})
	}, func(r reader) (string, error) { return r.join.Get(ctx, 0) }), change(func(name string) error {
		if _, err := writer.rival.Exec(ctx, update, name); err != nil {
			return err
		}
		return writer.redis.Do(ctx, writer.redis.B().Del().Key("0").Build()).Error()
	}, func(r reader) (string, error) { return r.throughRedis(ctx, 0, "0") }))
}
