package coherence

import (
	"testing"
	"time"

	"github.com/lockstep-cache/lockstep/fanout"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
	"github.com/lockstep-cache/lockstep/internal/testkit/program"
)

// stepForward has every stored time look as it does once the database's clock has jumped ahead by an hour.
const stepForward = `DO $$
	DECLARE
		c record;
	BEGIN
		FOR c IN SELECT table_name, column_name FROM information_schema.columns JOIN information_schema.tables USING (table_schema, table_name)
		         WHERE table_schema = 'lockstep' AND table_type = 'BASE TABLE' AND udt_name = 'timestamptz' AND column_name <> 'server_started'
		LOOP
			EXECUTE format('UPDATE lockstep.%I SET %2$I = %2$I - interval ''1 h''', c.table_name, c.column_name);
		END LOOP;
	END $$`

func TestStepOfTheDatabasesClockEndsNoWait(t *testing.T) {
	t.Parallel()
	hasty := fanout.Config{Lease: time.Second, Retention: 100 * time.Millisecond} // It tidies the roster often.
	for name, confirm := range map[string]func(f *fleet, running *replica){
		"Confirm":               func(_ *fleet, running *replica) { running.confirm() },
		"Confirm on a new node": func(f *fleet, _ *replica) { f.startCold(f.db, hasty).confirm() },
		"CALL":                  func(f *fleet, _ *replica) { f.exec(call) },
		"in a new epoch": func(f *fleet, running *replica) {
			f.exec(newEpoch)
			running.awaitNewEpoch()
			f.exec(stepForward)
			running.confirm()
		},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFleet(t)
			running, cutOff := f.direct(hasty), f.linked(fanout.Config{Lease: 4 * time.Second, Retention: time.Second})
			cutOff.link.Cut()
			f.exec(stepForward)
			f.exec(revokeA)
			confirm(f, running)
			cutOff.wantDropped("a")
		})
	}
}

func TestDeadReplicaIsCountedDown(t *testing.T) {
	f := newFleet(t)
	f.direct(brief)
	cfg := brief
	cfg.ID = "dead"
	f.linked(cfg).link.Cut()
	f.until(`grace_left = '0' FROM lockstep.roster WHERE id = 'dead'`)
}

// 1. The database is copied. 2. A trial on the copy outlasts its hold. 3. The original is
// stopped. 4. One replica moves by restarting, and writes, while another has yet to.
func TestMoveToACopyByRestarting(t *testing.T) {
	program.Long(t)
	former, server := newFleetOnOwnServer(t)
	late := former.linked(fanout.Config{Lease: 3 * time.Second})
	copied := &fleet{TB: t, url: server.Database(t)}
	server.RestoreDump(t, copied.url, server.Dump(t, former.url))
	copied.db = pgtest.Pool(t, copied.url)
	trial := copied.direct(fanout.Config{Lease: time.Second, Retention: 100 * time.Millisecond})
	copied.until(`lease = '1 s' FROM lockstep.longest_lease`)
	must.OK(t, trial.Close())

	late.link.Cut()
	must.OK(t, copied.startCold(copied.db, brief).transact(revokeA))
	late.wantDropped("a")
}
