package backstop_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
	"go.opentelemetry.io/otel/trace"
	"golang.org/x/sync/errgroup"

	"github.com/lockstep-cache/lockstep/backstop"
	"github.com/lockstep-cache/lockstep/internal/base/tags"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
	"github.com/lockstep-cache/lockstep/migrations"
)

func TestMain(m *testing.M) { pgtest.Main(m) }

// A reader follows the log of a fresh database.
type reader struct {
	*testing.T
	url    string
	pool   *pgxpool.Pool
	cursor backstop.Cursor
}

func newReader(t *testing.T) *reader {
	t.Parallel()
	r := &reader{T: t, url: pgtest.Database(t)}
	r.pool = pgtest.Pool(t, r.url)
	must.OK(r, migrations.Coherence(t.Context(), r.pool))
	r.wantFlush(backstop.CauseEpoch)
	return r
}

func (r *reader) exec(sql string) {
	r.Helper()
	pgtest.Exec(r, r.pool, sql)
}

func (r *reader) append(db backstop.DB, tags ...string) {
	r.Helper()
	must.OK(r, backstop.Append(r.Context(), db, tags...))
}

func (r *reader) read() backstop.Batch {
	r.Helper()
	batch, err := backstop.Read(r.Context(), r.pool, r.cursor, 20_000)
	must.OK(r, err)
	r.cursor = batch.Cursor
	return batch
}

func (r *reader) wantTags(want ...string) {
	r.Helper()
	batch := r.read()
	if got := slices.Sorted(slices.Values(batch.Tags)); batch.Flush != "" || !slices.Equal(got, want) {
		r.Fatalf("read %q with flush %q, want %q", got, batch.Flush, want)
	}
}

func (r *reader) wantFlush(want backstop.Cause) {
	r.Helper()
	if batch := r.read(); batch.Flush != want || batch.Tags != nil {
		r.Fatalf("read %d tags with flush %q, want flush %q", len(batch.Tags), batch.Flush, want)
	}
}

// wantClasses checks for a flush of some classes, and of nothing else.
func (r *reader) wantClasses(want ...string) {
	r.Helper()
	batch := r.read()
	classes := slices.DeleteFunc(slices.Compact(slices.Sorted(slices.Values(batch.Tags))), func(tag string) bool { return !tags.IsClass(tag) })
	if batch.Flush != backstop.CauseClass || !slices.Equal(classes, want) {
		r.Fatalf("read the classes %q with flush %q, want %q", classes, batch.Flush, want)
	}
}

// watch runs statements that make watches, and skips the flush of their tags.
func (r *reader) watch(sql string) {
	r.Helper()
	r.exec(sql)
	r.read()
}

func TestCommitsOutOfOrder(t *testing.T) {
	r := newReader(t)
	first, aborted := pgtest.Begin(r, r.pool), pgtest.Begin(r, r.pool)
	r.append(first, "first")
	r.append(aborted, "aborted")
	r.append(r.pool, "second")
	r.wantTags("second")
	must.OK(r, aborted.Rollback(t.Context()))
	r.wantTags()
	must.OK(r, first.Commit(t.Context()))
	r.wantTags("first")
	r.wantTags()
}

func TestSavepoints(t *testing.T) {
	r := newReader(t)
	tx := pgtest.Begin(r, r.pool)
	_, err := tx.Exec(t.Context(), `
		SAVEPOINT a; SELECT lockstep.invalidate('kept'); RELEASE a;
		SAVEPOINT b; SELECT lockstep.invalidate('undone'); ROLLBACK TO b`)
	must.OK(r, err)
	r.append(r.pool, "other")
	r.wantTags("other")
	must.OK(r, tx.Commit(t.Context()))
	r.wantTags("kept")
}

// A row that has committed is read exactly once, or the reader is told to flush,
// whatever the writers and pruners do meanwhile.
func TestConcurrentWritersAndPruners(t *testing.T) {
	for name, retentions := range map[string][]time.Duration{
		"no pruning":           nil,
		"differing retentions": {2 * time.Millisecond, 20 * time.Millisecond, time.Hour},
	} {
		t.Run(name, func(t *testing.T) {
			r := newReader(t)
			busy := pgtest.Pool(t, r.url+"&pool_max_conns=8")
			// The ledger notes each row's transaction, and is never pruned.
			r.exec(`CREATE TABLE ledger (tag text, xid xid8 DEFAULT pg_current_xact_id())`)
			var writers errgroup.Group
			for w := range 8 {
				writers.Go(func() (err error) {
					for i := 0; i < 100 && err == nil; i++ {
						_, err = busy.Exec(t.Context(),
							`INSERT INTO ledger VALUES ($1) RETURNING lockstep.invalidate(tag)`, fmt.Sprint(w, "/", i))
						if err == nil && w < len(retentions) {
							_, err = backstop.Prune(t.Context(), busy, retentions[w])
						}
					}
					return err
				})
			}
			finished := make(chan error, 1)
			go func() { finished <- writers.Wait() }()

			for last := false; !last; {
				last = len(finished) > 0
				since := r.cursor
				batch := r.read()
				if batch.Flush == backstop.CauseRetention && retentions != nil {
					continue
				}
				var want []string
				must.OK(r, r.pool.QueryRow(t.Context(), `
					SELECT array_agg(tag ORDER BY tag COLLATE "C") FROM ledger
					WHERE pg_visible_in_snapshot(xid, $2::text::pg_snapshot)
					  AND NOT pg_visible_in_snapshot(xid, $1::text::pg_snapshot)`,
					since.Snapshot, batch.Cursor.Snapshot).Scan(&want))
				if slices.Sort(batch.Tags); batch.Flush != "" || !slices.Equal(batch.Tags, want) {
					t.Errorf("read %q with flush %q, want %q", batch.Tags, batch.Flush, want)
				}
			}
			must.OK(r, <-finished)
		})
	}
}

func TestLimits(t *testing.T) {
	r := newReader(t)
	longest := strings.Repeat("x", 1024)
	r.append(r.pool)
	r.append(r.pool, "", `it's {"a",b}\`, longest)
	r.exec(`SELECT lockstep.invalidate(NULL), lockstep.invalidate(VARIADIC NULL)`)
	r.wantTags(`it's {"a",b}\`, longest)

	r.append(r.pool, longest+"x")
	r.wantFlush(backstop.CauseRequested)
	r.append(r.pool, "long:"+longest)
	r.wantClasses("long:")
	r.append(r.pool, "a", backstop.Everything)
	r.wantFlush(backstop.CauseRequested)

	// Far more than a NOTIFY payload could hold.
	most := slices.Repeat([]string{"tag"}, 10_000)
	r.append(r.pool, most...)
	r.append(r.pool, most...)
	r.wantTags(slices.Concat(most, most)...)
	r.append(r.pool, append(most, "one more")...)
	r.wantFlush(backstop.CauseRequested)

	r.append(r.pool, most...)
	r.append(r.pool, most...)
	r.append(r.pool, "one more")
	r.wantFlush(backstop.CauseBacklog)
	r.wantTags()

	if _, err := backstop.Read(t.Context(), r.pool, r.cursor, -1); err == nil {
		t.Error("Read took a negative limit")
	}
	if _, err := backstop.Prune(t.Context(), r.pool, 0); err == nil {
		t.Error("Prune took a retention of zero")
	}
}

func TestEachPartOfTheEpoch(t *testing.T) {
	r := newReader(t)
	for _, change := range []string{
		`DELETE FROM lockstep.epoch`,
		`UPDATE lockstep.epoch SET server_started = server_started - interval '1 s'`,
		`TRUNCATE lockstep.log`,
		`TRUNCATE lockstep.roster`,
	} {
		old := r.cursor
		r.exec(change)
		r.wantFlush(backstop.CauseEpoch)
		if r.cursor.Epoch == old.Epoch {
			t.Errorf("the epoch survived %s", change)
		}
		r.append(r.pool, "after")
		r.wantTags("after")
	}

	r.cursor.Snapshot = "9000000000:9000000000:"
	r.wantFlush(backstop.CauseEpoch)
}

func TestDeletingUnreadRowsFlushes(t *testing.T) {
	r := newReader(t)
	r.append(r.pool, "unread")
	r.exec(`DELETE FROM lockstep.log`)
	r.wantFlush(backstop.CauseRequested)
	r.exec(`DELETE FROM lockstep.log WHERE false`)
	r.wantTags()
}

func TestTrace(t *testing.T) {
	r := newReader(t)
	span := func(id byte, flags trace.TraceFlags) trace.SpanContext {
		return trace.NewSpanContext(trace.SpanContextConfig{
			TraceID: trace.TraceID{id}, SpanID: trace.SpanID{id}, TraceFlags: flags, Remote: true,
		})
	}
	sampled := span(1, trace.FlagsSampled)
	traced := trace.ContextWithSpanContext(t.Context(), sampled)
	wantSpans := func(want ...trace.SpanContext) {
		t.Helper()
		if got := r.read().Spans; !slices.EqualFunc(got, want, trace.SpanContext.Equal) {
			t.Fatalf("got spans %v, want %v", got, want)
		}
	}

	tx := pgtest.Begin(r, r.pool)
	must.OK(r, backstop.Trace(traced, tx))
	r.append(tx, "a", "b")
	must.OK(r, tx.Commit(t.Context()))
	wantSpans(sampled)

	must.OK(r, backstop.Append(traced, r.pool, "c"))
	wantSpans(sampled)

	r.append(r.pool, "the span does not stay on the connection")
	r.exec(`BEGIN; SET LOCAL lockstep.traceparent = 'rubbish'; SELECT lockstep.invalidate('d'); COMMIT`)
	wantSpans()

	// A query on the nil transaction would panic.
	must.OK(r, backstop.Trace(trace.ContextWithSpanContext(t.Context(), span(2, 0)), nil))
}

func TestCovers(t *testing.T) {
	for _, c := range []struct {
		mine, theirs string
		want         bool
	}{
		{"5:5:", "5:5:", true},
		{"9:9:", "3:7:3,5", true},
		{"5:5:", "6:6:", false},
		{"3:9:3", "7:7:", false},
		{"3:9:3,8", "3:7:3,5", true},
		{"3:9:3,4", "3:7:3,5", false},
		{"", "5:5:", false},
		{"5:5:", "", false},
		{"9:9", "5:5:", false},
		{"9:9:x", "5:5:", false},
		{"9:9:", "3:7:5,3", false},
	} {
		mine, theirs := backstop.Cursor{Epoch: "e", Snapshot: c.mine}, backstop.Cursor{Epoch: "e", Snapshot: c.theirs}
		if got := mine.Covers(theirs); got != c.want {
			t.Errorf("%q covers %q = %v", c.mine, c.theirs, got)
		}
		if theirs.Epoch = "other"; mine.Covers(theirs) {
			t.Errorf("%q covers a cursor of another epoch", c.mine)
		}
	}
}
