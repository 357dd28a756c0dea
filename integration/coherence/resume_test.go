package coherence

import (
	"fmt"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/lockstep-cache/lockstep/backstop"
	"github.com/lockstep-cache/lockstep/fanout"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
	"github.com/lockstep-cache/lockstep/internal/testkit/program"
	"github.com/lockstep-cache/lockstep/migrations"
)

// A loss is a replica that has a and b in memory, and a standby that stopped following just then.
type loss struct {
	*fleet
	r                *replica
	primary, standby *pgtest.Server
}

func newLoss(t *testing.T) loss {
	f, primary := newFleetOnOwnServer(t)
	standby := primary.Standby(t)
	f.url = pgtest.MultiHost(t, f.url, primary, standby)
	r := f.linked(brief)
	standby.CatchUp(t, primary)
	standby.Stop(t)
	return loss{f, r, primary, standby}
}

// failOver promotes the standby while the replica is away.
func (l loss) failOver(t *testing.T) {
	l.r.link.Cut()
	l.primary.Kill(t)
	l.standby.Start(t)
	l.standby.Promote(t)
	l.db = pgtest.Pool(t, l.url)
}

func (r *replica) comeBack() {
	r.link.Heal()
	r.awaitNewEpoch()
}

// A hazard is a way in which a kept entry could be wrong in a new epoch, and the change to
// the source that takes its guard out. Each leaves a in a replica's memory, wrongly.
var hazards = []struct {
	name, file, guard, without string
	play                       func(t *testing.T) *replica
}{{
	name: "a lost change had been applied",
	file: "fanout/resume.go", guard: "slices.Concat(s.doubtful, tags, emptied)", without: "emptied",
	play: func(t *testing.T) *replica {
		l := newLoss(t)
		l.exec(`UPDATE keys SET value = 'lost' WHERE id = 'a'`)
		l.r.confirm()
		l.r.warm("a")
		l.failOver(t)
		l.r.comeBack()
		l.r.wantKept("b")
		return l.r
	},
}, {
	name: "a transaction id is used again",
	file: "fanout/resume.go", guard: "s.cursor = cursor", without: "s.cursor.Epoch = epoch",
	play: func(t *testing.T) *replica {
		l := newLoss(t)
		for range 200 {
			l.exec(`SELECT pg_current_xact_id()`)
		}
		l.exec(`INSERT INTO keys VALUES ('c', 'lost')`)
		l.r.confirm()
		seen := pgtest.Value[int64](t, l.db, `SELECT pg_current_xact_id()::text::bigint`)
		l.failOver(t)
		reused := pgtest.Value[int64](t, l.db, `DELETE FROM keys WHERE id = 'a' RETURNING pg_current_xact_id()::text::bigint`)
		must.Equal(t, "the replica has seen the deletion's id", reused < seen, true)
		l.exec(fmt.Sprintf(`DO $$ BEGIN WHILE pg_current_xact_id() < '%d' LOOP COMMIT; END LOOP; END $$`, seen+1000))
		l.r.comeBack()
		l.r.wantKept("b")
		return l.r
	},
}, {
	name: "a load had read a lost change that was never applied",
	file: "fanout/resume.go", guard: "s.lease.Rewind()", without: "",
	play: func(t *testing.T) *replica {
		l := newLoss(t)
		l.r.keys.Invalidate("a")
		// The row is logged under an empty tag, as if the failover came before the replica could read it.
		l.exec(`UPDATE keys SET value = 'lost' WHERE id = 'a'; UPDATE lockstep.log SET tag = '' WHERE xid = pg_current_xact_id()`)
		read, resumed, done := make(chan struct{}), make(chan struct{}), make(chan string)
		l.r.awaitLease(true)
		l.r.loaded.Store(new(func() { close(read); <-resumed }))
		go func() { done <- l.r.get("a") }()
		<-read
		l.failOver(t)
		l.r.comeBack()
		close(resumed)
		<-done
		return l.r
	},
}, {
	name: "the change was pruned before the restart",
	file: "fanout/resume.go", guard: " || pruned ", without: " || pruned && false ",
	play: func(t *testing.T) *replica {
		f, server := newFleetOnOwnServer(t)
		r := f.linked(brief)
		r.link.Cut()
		f.exec(revokeA)
		must.Within(f, patience, "the log is pruned", func() bool {
			_, err := backstop.Prune(t.Context(), f.db, time.Millisecond)
			return err == nil && pgtest.Value[bool](t, f.db, `SELECT count(*) = 0 FROM lockstep.log`)
		})
		server.Restart(t)
		r.comeBack()
		return r
	},
}, {
	name: "a crash empties an unlogged table",
	file: "fanout/resume.go", guard: "slices.Concat(s.doubtful, tags, emptied)", without: "tags",
	play: func(t *testing.T) *replica {
		f, server := newFleetOnOwnServer(t)
		f.exec(`ALTER TABLE keys SET UNLOGGED; SELECT lockstep.review_watches()`)
		r := f.linked(brief)
		server.CrashBackend(t)
		r.comeBack()
		return r
	},
}, {
	name: "the log was emptied",
	file: "fanout/resume.go", guard: " || !samePlatform ", without: " || !samePlatform && false ",
	play: func(t *testing.T) *replica {
		f := newFleet(t)
		r := f.linked(brief)
		r.link.Cut()
		f.exec(revokeA)
		f.exec(`TRUNCATE lockstep.log`)
		r.comeBack()
		return r
	},
}}

func TestHazardsOfANewEpoch(t *testing.T) {
	program.Long(t)
	t.Parallel()
	for i, h := range hazards {
		t.Run(fmt.Sprint(i+1, " ", h.name), func(t *testing.T) { h.play(t).wantDropped("a") })
	}
}

func TestEachHazardNeedsItsGuard(t *testing.T) {
	for i, h := range hazards {
		t.Run(fmt.Sprint(i+1, " ", h.name), func(t *testing.T) {
			wantStaleWithout(t, program.Overlay(t, "../../"+h.file, h.guard, h.without), fmt.Sprintf("^TestHazardsOfANewEpoch$/^%d_", i+1))
		})
	}
}

// wantStaleWithout runs a test on source from which an overlay takes a rule.
func wantStaleWithout(t *testing.T, overlay, test string) {
	if !*leaveOut {
		t.Skip("the rule is there to be left out; make model does that")
	}
	output, _ := exec.Command("go", "test", "-count=1", "-vet=off", "-overlay", overlay, "-run", test).CombinedOutput()
	if !strings.Contains(string(output), "a is still served from memory") {
		t.Errorf("without the rule, the test says:\n%s", output)
	}
}

func TestCachesOutliveEpochs(t *testing.T) {
	f, primary := newFleetOnOwnServer(t)
	standby := primary.Standby(t)
	f.url = pgtest.MultiHost(t, f.url, primary, standby)
	r := f.direct(brief)
	for _, end := range []func(testing.TB){primary.Restart, primary.CrashBackend, func(t testing.TB) {
		standby.CatchUp(t, primary)
		primary.Kill(t)
		standby.Promote(t)
	}, standby.Restart} {
		end(t)
		r.awaitNewEpoch()
		r.firstEpoch = r.Status().Epoch
		r.wantKept("a")
		r.wantKept("b")
	}
	r.wantFlushes(fanout.Flushes{})
	f.db = pgtest.Pool(t, f.url)
	f.exec(revokeA)
	r.confirm()
	r.want("a", revoked)
}

// A restore drops the triggers first, and then takes back the flush that told of that.
func TestTheFlushOfALostWatchIsNoLostChange(t *testing.T) {
	f := newFleet(t)
	r := f.direct(brief)
	f.exec(`DROP TRIGGER lockstep_truncate ON keys`)
	r.confirm()
	f.exec(`DROP SCHEMA lockstep CASCADE`)
	must.OK(f, migrations.Coherence(t.Context(), f.db))
	r.awaitNewEpoch()
	must.Equal(t, "lost changes", pgtest.Value[int](t, f.db, `SELECT count(*) FROM lockstep.lost_change`), 0)
}

func TestOneTablesTroubleCostsOthersNothing(t *testing.T) {
	f := newFleet(t)
	f.exec(`CREATE TABLE noise (id int); SELECT lockstep.watch('noise', 'noise:{id}')`)
	r := f.linked(fanout.Config{Lease: 15 * time.Second})
	for i, trouble := range []string{
		`TRUNCATE noise`,
		`ALTER TABLE noise ADD other int`,
		`SELECT lockstep.invalidate(VARIADIC ARRAY(SELECT 'noise:' || i FROM generate_series(1, 10001) i))`,
		`INSERT INTO lockstep.log (tag) SELECT 'noise:' || i FROM generate_series(1, 260000) i; ` + revokeA,
		`ALTER TABLE noise RENAME TO former; CREATE TABLE noise (id int)`,
	} {
		t.Log(trouble)
		f.exec(trouble)
		r.confirm()
		r.wantKept("b")
		flushes := r.Status().ClassFlushes
		if len(flushes) != 1 || !strings.Contains(flushes[0].Tables, "public.noise") || flushes[0].Count <= int64(i) {
			t.Fatalf("the status has %+v", flushes)
		}
	}
	r.wantFlushes(fanout.Flushes{})
	r.want("a", revoked)
}
