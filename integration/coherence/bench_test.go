package coherence

import (
	"context"
	"fmt"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/lockstep-cache/lockstep/internal/testkit/measure"

	"github.com/jackc/pgx/v5"
	sdkmetric "go.opentelemetry.io/otel/sdk/metric"

	"github.com/lockstep-cache/lockstep/fanout"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
)

// metered is the default configuration with telemetry on.
func metered() fanout.Config {
	return fanout.Config{MeterProvider: sdkmetric.NewMeterProvider(sdkmetric.WithReader(sdkmetric.NewManualReader()))}
}

func timed(work func()) time.Duration {
	began := time.Now()
	work()
	return time.Since(began)
}

// report replaces the time of an iteration, which means nothing here, with those
// of the work and of its rival, and their ratio.
func report[T float64 | time.Duration](b *testing.B, work, rival T) {
	b.ReportMetric(float64(work), "ns/op")
	b.ReportMetric(float64(rival), "rival-ns/op")
	b.ReportMetric(float64(work)/float64(rival), "ratio")
}

// BenchmarkConfirmedWrite compares medians, with fsync on: a write and Confirm,
// against a write that notifies, until as many listeners have heard it.
func BenchmarkConfirmedWrite(b *testing.B) {
	server := pgtest.Start(b, pgtest.Durable())
	for _, replicas := range []int{3, 10, 30} {
		b.Run(fmt.Sprint("replicas=", replicas), func(b *testing.B) {
			f := fleetAt(b, server.Database(b))
			var writer *replica
			for range replicas {
				writer = f.direct(metered())
			}
			bare := bareWrite(fleetAt(b, server.Database(b)), replicas)
			confirmed := func() {
				f.exec(`UPDATE keys SET value = 'new' WHERE id = 'a'`)
				must.OK(f, writer.Confirm(b.Context()))
			}
			// They take turns in runs, so that neither pays for what the other left behind.
			run := func(write func()) (times []time.Duration) {
				for range 22 {
					times = append(times, timed(write))
				}
				return times[2:]
			}
			var ours, theirs []time.Duration
			for b.Loop() {
				ours, theirs = append(ours, run(confirmed)...), append(theirs, run(bare)...)
			}
			report(b, measure.Median(ours), measure.Median(theirs))
		})
	}
}

func bareWrite(f *fleet, listeners int) func() {
	f.exec(`SELECT lockstep.unwatch('keys')`)
	var heard, running sync.WaitGroup
	f.Cleanup(running.Wait)
	for range listeners {
		conn, err := pgx.Connect(f.Context(), f.url)
		must.OK(f, err)
		_, err = conn.Exec(f.Context(), `LISTEN bare`)
		must.OK(f, err)
		running.Go(func() {
			defer conn.Close(context.Background())
			for {
				if _, err := conn.WaitForNotification(f.Context()); err != nil {
					return
				}
				heard.Done()
			}
		})
	}
	return func() {
		heard.Add(listeners)
		f.exec(`UPDATE keys SET value = 'new' WHERE id = 'a' RETURNING pg_notify('bare', id)`)
		heard.Wait()
	}
}

// BenchmarkCatchUp compares replaying 100,000 log rows with replaying 10,000.
func BenchmarkCatchUp(b *testing.B) {
	f := fleetAt(b, pgtest.Database(b))
	cfg := metered()
	cfg.Lease = steady.Lease
	r := f.direct(cfg)
	var replayed atomic.Int64
	r.Subscribe("other:", func(string) { replayed.Add(1) })
	catchUp := func(rows int64) time.Duration {
		for {
			replayed.Store(0)
			// No bell, so the replica stays behind until Confirm wakes it.
			f.exec(`INSERT INTO lockstep.log (tag) SELECT 'other:' || n FROM generate_series(1, $1) n`, rows)
			early := replayed.Load() > 0 // the watchdog rang
			took := timed(r.confirm)
			if r.wantFlushes(fanout.Flushes{}); replayed.Load() != rows {
				b.Fatalf("replayed %d rows of %d", replayed.Load(), rows)
			}
			if !early {
				return took
			}
		}
	}
	var large, small []time.Duration
	for b.Loop() {
		for range 3 {
			large, small = append(large, catchUp(100_000)), append(small, catchUp(10_000))
		}
	}
	report(b, measure.Median(large), measure.Median(small))
}

// BenchmarkReaderP99 compares a reader's 99th percentile while other keys change
// 500 times a second with the same when nothing changes.
func BenchmarkReaderP99(b *testing.B) {
	f := fleetAt(b, pgtest.Database(b))
	f.exec(`INSERT INTO keys SELECT n::text, 'old' FROM generate_series(0, 4095) n`)
	r := f.direct(metered())
	ids := make([]string, 4096)
	for i := range ids {
		ids[i] = strconv.Itoa(i)
	}
	r.warm(ids...)

	var busy, quiet histogram
	var writes int
	var writing time.Duration
	read := func(h *histogram) {
		for end := time.Now().Add(time.Second); time.Now().Before(end); {
			for _, id := range ids {
				h.add(timed(func() { r.get(id) }))
			}
		}
	}
	for b.Loop() {
		read(&quiet)
		var stop atomic.Bool
		var writer sync.WaitGroup
		began := time.Now()
		writer.Go(func() {
			for due := began; !stop.Load(); due = due.Add(time.Second / 500) {
				time.Sleep(time.Until(due))
				writes++
				if _, err := f.db.Exec(b.Context(), `INSERT INTO keys VALUES ($1, 'new')`, fmt.Sprint("other", writes)); err != nil {
					b.Error(err)
				}
			}
		})
		read(&busy)
		stop.Store(true)
		writer.Wait()
		writing += time.Since(began)
	}
	report(b, busy.p99(), quiet.p99())
	b.ReportMetric(float64(writes)/writing.Seconds(), "writes/s")
}

// A histogram counts durations by the nanosecond; the last bucket takes all longer ones.
type histogram struct {
	counts [100_000]int
	total  int
}

func (h *histogram) add(d time.Duration) {
	h.counts[min(int(d), len(h.counts)-1)]++
	h.total++
}

func (h *histogram) p99() float64 {
	ns := 0
	for seen := h.counts[0]; seen < h.total*99/100; seen += h.counts[ns] {
		ns++
	}
	return float64(ns)
}

// BenchmarkIdleReplica reports what each of ten idle replicas costs Postgres.
func BenchmarkIdleReplica(b *testing.B) {
	const replicas, window = 10, 10 * time.Second
	server := pgtest.Start(b, pgtest.Setting("autovacuum", "off"))
	f := fleetAt(b, server.Database(b))
	for range replicas {
		f.direct(metered())
	}
	sample := func() (transactions, wal, connections float64) {
		must.OK(f, f.db.QueryRow(b.Context(), `
			SELECT xact_commit + xact_rollback, pg_current_wal_insert_lsn() - '0/0',
			       (SELECT count(*) FROM pg_stat_activity WHERE application_name LIKE 'lockstep-%')
			FROM pg_stat_database WHERE datname = current_database()`).Scan(&transactions, &wal, &connections))
		return transactions, wal, connections
	}
	time.Sleep(window + time.Second) // an idle session reports its statistics within ten seconds
	transactionsBefore, walBefore, _ := sample()
	for b.Loop() {
		time.Sleep(window)
	}
	transactions, wal, connections := sample()
	seconds := b.Elapsed().Seconds() * replicas
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(connections/replicas, "connections")
	b.ReportMetric((transactions-transactionsBefore)/seconds, "tx/s")
	b.ReportMetric((wal-walBefore)/seconds, "WAL-B/s")
}
