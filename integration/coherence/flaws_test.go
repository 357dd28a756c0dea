package coherence

import (
	"flag"
	"fmt"
	"testing"
	"time"

	"github.com/lockstep-cache/lockstep/fanout"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
	"github.com/lockstep-cache/lockstep/internal/testkit/program"
)

// A flaw is one of the Spin model's: the order of events that needs a rule, and the
// change to the source that leaves the rule out.
type flaw struct {
	name  string
	grace time.Duration
	play  func(p *panel, writer *replica)
	// playOn takes the place of play, for a flaw that needs a server of its own.
	playOn     func(t *testing.T, p *panel, server *pgtest.Server)
	file       string
	rule, left string
}

const (
	rules         = "fanout/internal/witness/rules.go"
	announce      = "fanout/internal/witness/announce.go"
	stateDir      = "fanout/internal/statedir/statedir.go"
	rosterSQL     = "migrations/functions/roster.sql"
	witnessesSQL  = "migrations/functions/witnesses.sql"
	confirmSQL    = "migrations/functions/confirm.sql"
	durabilitySQL = "migrations/functions/durability.sql"

	// shortGrace is for flaws that show only once a grace has ended.
	shortGrace = 4 * time.Second
)

var flaws = []flaw{{
	name: "a floor is published while vouches still run",
	file: rules, rule: "pendingFloor{v.floor, v.vouchesEnd}", left: "pendingFloor{v.floor, time.Time{}}",
	play: func(p *panel, writer *replica) {
		r := p.reader()
		r.link.Cut()
		p.wantPassed(writer, r)
		r.awaitWitness(0, fanout.WitnessRefusing)
	},
}, {
	name: "the floor is the time of a heartbeat that the witness never hears",
	file: rosterSQL, rule: "greatest(floor, my_floor)", left: "clock_timestamp()",
	play: func(p *panel, writer *replica) {
		r := p.reader()
		// Each of its heartbeats commits only once it has given up on the reply.
		p.exec(`CREATE FUNCTION outlast() RETURNS trigger LANGUAGE plpgsql AS $$
				BEGIN PERFORM pg_sleep(2); RETURN NULL; EXCEPTION WHEN query_canceled THEN RETURN NULL; END $$;
			CREATE TRIGGER outlast AFTER UPDATE OF expires_at ON lockstep.roster
				FOR EACH ROW WHEN (NEW.id = 'w0' AND NOT NEW.departed) EXECUTE FUNCTION outlast()`)
		p.cut(r, p.witnesses[1])
		p.wantHeldUp(writer, r, 6)
	},
}, {
	name: "a restarted witness forgets its predecessor's vouches",
	file: rules, rule: "voucher{vouchesEnd: now.Add(longest)}", left: "voucher{}",
	play: func(p *panel, writer *replica) {
		r := p.reader()
		p.cut(r, p.witnesses[0], p.witnesses[1])
		p.until(`max(floor) > max(expires_at) FILTER (WHERE id <> 'w2' AND id <> 'writer') FROM lockstep.roster`) // One more floor would pass them.
		p.witnesses[0].link.Heal()
		must.OK(p, p.witnesses[0].Close())
		p.startCold(p.db, p.config("successor", p.urls[0]))
		p.wantPassed(writer, r)
	},
}, {
	name: "a process vouches although Postgres has not made it a witness", grace: shortGrace,
	file: rules, rule: "if e.Epoch != v.epoch ||", left: `if v.epoch == "" { return asked }; if e.Epoch != v.epoch ||`,
	play: func(p *panel, writer *replica) { p.replace(writer) },
}, {
	name: "a witness vouches for another epoch",
	file: rules, rule: "e.Epoch != v.epoch || e.At <= v.floor", left: "e.Epoch == v.epoch && e.At <= v.floor",
	play: func(p *panel, writer *replica) {
		r := p.reader()
		r.link.Cut()
		p.exec(newEpoch)
		p.wantPassed(writer, r)
	},
}, {
	name: "a reader shows an expiry before it has applied the log",
	file: "fanout/renew.go", rule: "s.heard(h)", left: "s.heard(h); s.client.Renewed(&h.Renewal)",
	play: func(p *panel, writer *replica) {
		role, pool := p.role()
		r := p.start(pool, p.config("reader", ""))
		p.exec(`REVOKE SELECT ON lockstep.log FROM ` + role) // Its heartbeats go on.
		p.wantPassed(writer, r)
	},
}, {
	name: "the grace never ends", grace: shortGrace,
	file: "fanout/renew.go", rule: "h.Sent.Add(witness.Usable(s.cfg.Witnesses.Grace))", left: "h.Sent.Add(time.Hour)",
	play: func(p *panel, writer *replica) {
		r := p.reader()
		p.cut(append(p.witnesses, r)...)
		p.wantPassed(writer, r)
	},
}, {
	name: "one floor of three is enough",
	file: confirmSQL, rule: "RETURN 2 * count(*)", left: "RETURN 4 * count(*)",
	play: func(p *panel, writer *replica) {
		r := p.reader()
		p.cut(r, p.witnesses[0], p.witnesses[1])
		p.wantHeldUp(writer, r, 3)
	},
}, {
	name: "a new epoch waits for no witness",
	file: confirmSQL, rule: "WHEN lockstep.refused(", left: "WHEN h.instance IS NULL OR lockstep.refused(",
	play: func(p *panel, writer *replica) {
		r := p.reader()
		p.cut(r, p.witnesses[0], p.witnesses[1])
		p.exec(newEpoch)
		p.wantHeldUp(writer, r, 3)
	},
}, {
	name: "a successor takes its silent predecessor for dead",
	file: confirmSQL, rule: "w.quiet_left = '0'", left: "true",
	play: func(p *panel, writer *replica) {
		r := p.reader()
		p.cut(r, p.witnesses[0], p.witnesses[1])
		must.OK(p, p.successor(0).Close()) // A clean restart forgives nothing.
		p.successor(0).awaitWitness(0, fanout.WitnessSettling)
		p.wantHeldUp(writer, r, 3)
	},
}, {
	name: "a witness vouches beyond its own grace", grace: shortGrace,
	file: rules, rule: " || wait.Left(now, v.graceEnds) <= 0", left: "",
	play: func(p *panel, writer *replica) {
		p.witnesses[0].link.Cut()
		p.replace(writer)
	},
}, {
	name: "a witness that has only enrolled is taken to have left the epoch before",
	file: witnessesSQL, rule: "IF w.holder IS NOT NULL AND NOT", left: "IF NOT FOUND AND w.holder IS NOT NULL AND NOT",
	play: func(p *panel, writer *replica) {
		r := p.reader()
		p.cut(r, p.witnesses[0], p.witnesses[1])
		enrolled := pgtest.Value[int64](p, p.db, `SELECT holder FROM lockstep.witness WHERE url = 'http://w0'`)
		p.exec(newEpoch)
		// As if its link had come back for that one statement.
		p.exec(`SELECT lockstep.enrol($1, 'w0', '', '', '1 s', '1 min', lockstep.witness_list(), 'http://w0', NULL, NULL, NULL, '', NULL, false)`, enrolled)
		p.successor(0)
		p.wantHeldUp(writer, r, 6)
	},
}, {
	name: "a fenced primary completes a heartbeat", grace: shortGrace,
	file: durabilitySQL, rule: "'synchronous_commit', 'on'", left: "'synchronous_commit', 'local'",
	playOn: func(t *testing.T, p *panel, server *pgtest.Server) {
		standby, _ := p.synchronousStandby(t, server)
		r := p.reader()
		standby.Promote(t)
		p.url = standby.URL(t, p.url)
		p.db = pgtest.Pool(t, p.url)
		p.wantPassed(p.writer(), r)
	},
}, {
	name: "the database's clock ends a wait",
	file: confirmSQL, rule: "lockstep.micros(grace_left)\n    FROM lockstep.roster",
	left: "lockstep.micros(expires_at + coalesce(grace, lease) - lease - clock_timestamp()) FROM lockstep.roster",
	playOn: func(t *testing.T, p *panel, _ *pgtest.Server) {
		writer, r := p.writer(), p.reader()
		p.cut(r, p.witnesses[0], p.witnesses[1])
		p.setClock(2 * p.grace)
		p.wantHeldUp(writer, r, 3)
	},
}, {
	name: "an expiry goes back with the database's clock",
	file: rosterSQL, rule: "greatest(expires_at, clock_timestamp() + lease)", left: "clock_timestamp() + lease",
	playOn: func(t *testing.T, p *panel, _ *pgtest.Server) {
		role, pool := p.role()
		writer, r := p.writer(), p.start(pool, p.config("reader", ""))
		p.exec(`REVOKE SELECT ON lockstep.log FROM ` + role) // Its heartbeats go on, and it shows the expiry from before.
		p.setClock(-time.Hour)
		p.until(`sent_at <= clock_timestamp() FROM lockstep.beat JOIN lockstep.roster USING (instance) WHERE roster.id = 'reader'`)
		p.wantHeldUp(writer, r, 3)
	},
}, {
	name: "a copy of a reader's folder proves it dead",
	file: stateDir, rule: "if d.Place.is(here) {", left: "if true {",
	play: func(p *panel, writer *replica) {
		r := p.reader()
		r.link.Cut()
		p.inCopyOf("reader", "")
		p.wantPassed(writer, r)
	},
}, {
	name: "a copy of a witness's folder spares its successor the quiet",
	file: stateDir, rule: "if d.Place.is(here) {", left: "if true {",
	play: func(p *panel, writer *replica) {
		r := p.reader()
		p.cut(r, p.witnesses[0], p.witnesses[1])
		p.inCopyOf("w0", p.urls[0])
		p.wantHeldUp(writer, r, 6)
	},
}, {
	name: "one witness is enough for a notice",
	file: announce, rule: "len(l.peers)/2 + 1", left: "1",
	play: func(p *panel, _ *replica) {
		r := p.reader()
		p.cut(append(p.witnesses, r)...)
		p.isolate(0, "w1", "w2", "reader")
		p.route("w0", 1, unreachable)
		p.route("w0", 2, unreachable)
		if _, err := p.witnesses[0].Announce(p.Context(), []byte("a")); err == nil {
			p.wantRefused(r)
		}
	},
}, {
	name: "a vouch counts without its notices",
	file: "fanout/internal/witness/ask.go", rule: "PostAll(out.Notices)", left: "PostAll(nil)",
	play: func(p *panel, _ *replica) {
		r := p.reader()
		p.cut(append(p.witnesses, r)...)
		p.announceFrom(0)
		p.wantRefused(r)
	},
}, {
	name: "an announcement does not wait out the vouches from before it",
	file: announce, rule: "wait.For(ctx, renewal.LongestLease)", left: "wait.For(ctx, 0)",
	play: func(p *panel, _ *replica) {
		r := p.reader()
		p.cut(append(p.witnesses, r)...)
		for i := range p.urls {
			p.isolate(i, "reader")
		}
		p.announceFrom(0)
		p.wantRefused(r)
	},
}, {
	name: "a notice is lifted once it is stored",
	file: "fanout/notices.go", rule: "err = write.Confirm(ctx)", left: "_ = write",
	play: func(p *panel, _ *replica) {
		r := p.reader()
		for _, k := range p.keepers {
			k.stalled.Store(true)
		}
		p.announceFrom(0)
		stored := make(chan struct{})
		p.keepers["reader"].instead.Store(new(func() { // Its change commits, and it does not hear of that.
			r.link.Cut()
			p.exec(`DELETE FROM keys WHERE id = 'a'`)
			close(stored)
		}))
		<-stored
		for ; r.Domain().Leased(); time.Sleep(time.Millisecond) {
			p.wantRefused(r)
		}
	},
}}

// isolate takes a witness out of some replicas' reach.
func (p *panel) isolate(witness int, from ...string) {
	for _, id := range from {
		p.route(id, witness, unreachable)
	}
}

func (p *panel) announceFrom(witness int) {
	_, err := p.witnesses[witness].Announce(p.Context(), []byte("a"))
	must.OK(p, err)
}

func (f *fleet) setClock(offset time.Duration) {
	pgtest.SetClock(f, pgtest.Pool(f, pgtest.Superuser(f, f.url)), offset)
}

// replace gives the first witness a successor, and waits until that one's floors
// count. A reader then has only the old process to make up its majority.
func (p *panel) replace(writer *replica) {
	successor := p.successor(0)
	successor.awaitSpare(1)
	r := p.reader()
	r.link.Cut()
	p.witnesses[1].link.Cut()
	p.wantPassed(writer, r)
}

func TestRules(t *testing.T) {
	program.Long(t)
	t.Parallel()
	for i, f := range flaws {
		t.Run(fmt.Sprint(i+1, " ", f.name), func(t *testing.T) {
			if f.playOn == nil {
				p := newPanel(newFleet(t), f.grace)
				f.play(p, p.writer())
				return
			}
			t.Parallel()
			server := pgtest.Start(t)
			server.AllowClockSteps(t)
			f.playOn(t, newPanel(fleetAt(t, server.Database(t)), f.grace), server)
		})
	}
}

var leaveOut = flag.Bool("flaws", false, "leave out each rule, and check that its test then finds a stale read")

func TestEachFlawServesStale(t *testing.T) {
	for i, f := range flaws {
		t.Run(fmt.Sprint(i+1, " ", f.name), func(t *testing.T) {
			wantStaleWithout(t, program.Overlay(t, "../../"+f.file, f.rule, f.left), fmt.Sprintf("^TestRules$/^%d_", i+1))
		})
	}
}
