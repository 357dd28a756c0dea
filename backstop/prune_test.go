package backstop_test

import (
	"testing"
	"time"

	"github.com/lockstep-cache/lockstep/backstop"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
)

func (r *reader) wantPruned(retention time.Duration, want int64) {
	r.Helper()
	got, err := backstop.Prune(r.Context(), r.pool, retention)
	if must.OK(r, err); got != want {
		r.Fatalf("pruned %d rows, want %d", got, want)
	}
}

// age makes it as if d had passed since every call to Prune.
func (r *reader) age(d string) {
	r.Helper()
	r.exec(`UPDATE lockstep.watermark_candidate SET taken_at = taken_at - interval '` + d + `';
		UPDATE lockstep.epoch SET candidate_taken_at = candidate_taken_at - interval '` + d + `'`)
}

func TestPruneLeavesAWatermark(t *testing.T) {
	r := newReader(t)
	away := *r
	r.exec(`INSERT INTO lockstep.log (tag) SELECT 'old' FROM generate_series(1, 20001)`) // more than one batch
	r.wantPruned(time.Hour, 0)
	r.read()
	r.append(r.pool, "young")
	r.age("59 min")
	r.wantPruned(time.Hour, 0)
	r.age("2 min")
	r.wantPruned(time.Hour, 20_001)
	r.wantTags("young")

	// A longer retention does not take the watermark back.
	r.wantPruned(24*time.Hour, 0)
	away.wantFlush(backstop.CauseRetention)
	away.wantTags()
}

func TestTransactionOpenForLongerThanRetention(t *testing.T) {
	r := newReader(t)
	long := pgtest.Begin(r, r.pool)
	r.append(long, "late")
	r.append(r.pool, "prompt")
	r.wantPruned(time.Hour, 0)
	r.wantTags("prompt")
	r.age("2 h")
	r.wantPruned(time.Hour, 1) // the open transaction holds up nothing
	r.wantTags()
	away := *r

	must.OK(r, long.Commit(t.Context()))
	r.age("2 h")
	r.wantPruned(time.Hour, 0) // its row is old, but its commit is not
	r.wantTags("late")

	r.age("2 h")
	r.wantPruned(time.Hour, 1)
	away.wantFlush(backstop.CauseRetention)
}

// A dump brings the log, the candidates and the epoch of another cluster.
func TestRowsFromAnotherHistory(t *testing.T) {
	r := newReader(t)
	r.exec(`
		INSERT INTO lockstep.log (xid, tag) VALUES ('9000000000', 'future'), ('3', 'past');
		INSERT INTO lockstep.watermark_candidate SELECT token, now() - interval '1 day', '9000000001:9000000001:' FROM lockstep.epoch;
		UPDATE lockstep.epoch SET storage = 'elsewhere', watermark = '9000000001:9000000001:', candidate_taken_at = now()`)
	r.wantFlush(backstop.CauseEpoch)
	r.append(r.pool, "ours")
	r.wantTags("ours")
	r.wantTags()

	r.wantPruned(time.Hour, 1)
	r.wantTags()
	r.age("2 h")
	r.wantPruned(time.Hour, 2)
	r.wantTags()
}
