//go:build unix

package faults

import (
	"flag"
	"path/filepath"
	"slices"
	"testing"

	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
	"github.com/lockstep-cache/lockstep/internal/testkit/program"
)

const (
	moduleRoot = "../.."
	functions  = "migrations/functions/"
)

var allMutants = flag.Bool("mutants", false, "run every mutant, and not only those of the short run")

// A mutant is the product with one safeguard taken out, the fault that needs
// that safeguard, and the breach that the checker must then find.
type mutant struct {
	name      string
	edits     []edit
	env       []string
	witnesses bool
	kind      string
	want      breach
	long      bool // it runs only with -mutants
}

// An edit replaces a text that a file has once.
type edit struct{ file, text, replacement string }

var mutants = []mutant{{
	name: "no lease gate", kind: linkCut, want: staleRead,
	edits: []edit{{"fanout/renew.go", "s.lease.Renew(h.LeaseEnds)", "s.lease.Renew(h.LeaseEnds.Add(24 * time.Hour))"}},
}, {
	// It reads only rows numbered above the highest that it has seen, and so
	// skips one that commits after a higher number.
	name: "sequence cursor", kind: longTransaction, want: unseenChange, long: true,
	edits: []edit{{functions + "log.sql", "xid = ANY (ARRAY(SELECT pg_snapshot_xip(since)))", "false"}},
}, {
	// It takes a restored database for the one that it replaced. Nor does it notice
	// that the tables are new, or that its beat is missing, which would flush too.
	name: "no epoch", kind: restoreFromDump, want: keptLoss,
	edits: []edit{
		{functions + "epoch.sql", "WHERE only_row AND server_started", "WHERE true OR server_started"},
		{functions + "ddl.sql", "w.fingerprint <> f.fingerprint", "false"},
		{functions + "roster.sql", "IF my_durable_beat >", "IF false AND my_durable_beat >"},
	},
}, {
	// It does not notice that rows it has yet to read were pruned.
	name: "no watermark", kind: awayPastRetention, want: staleRead, long: true,
	edits: []edit{
		{functions + "log.sql", "bool_or(pg_visible_in_snapshot(xid,", "bool_or(false AND pg_visible_in_snapshot(xid,"},
		{functions + "epoch.sql", "began_at, watermark\nFROM", "began_at, NULL::pg_snapshot AS watermark FROM"},
	},
}, {
	// Its pages are slow, and note the clock when they end, not before they begin.
	name: "late clock for a page", kind: changeInRefill, want: staleRead, long: true,
	edits: []edit{{"cache/page.go", "for _, key := range keys {", "time.Sleep(time.Second); from = w.config.Domain.outset(); for _, key := range keys {"}},
}, {
	// It passes a replica that one witness refuses, while the other two vouch for it.
	name: "one floor is enough", witnesses: true, kind: twoWitnessesCutOff, want: staleRead,
	edits: []edit{{functions + "confirm.sql", "> count(*) FROM", "> 0 FROM"}},
}, {
	// Its witnesses take every lease to have ended, and so vouch for nobody.
	name: "floors from the future", witnesses: true, kind: allCutOff, want: needless503, long: true,
	edits: []edit{{functions + "roster.sql", "greatest(clock_timestamp(), me.floor)", "greatest(clock_timestamp() + '1 min', me.floor)"}},
}, {
	// It is never stale, and must not pass for that.
	name: "no cache", kind: linkCut, want: tooFewHits,
	env: []string{"LOCKSTEP_AUTH_CACHE_ENABLED=false"},
}, {
	name: "no settling of loads", kind: rapidSwaps, want: tornRead, long: true,
	edits: []edit{{"cache/entry.go", "d.feed.CatchUp(ctx) == nil", "true"}},
}, {
	name: "heartbeat not durable", kind: fencedPrimary, want: staleRead, long: true,
	edits: []edit{{functions + "durability.sql", "'synchronous_commit', 'on'", "'synchronous_commit', 'local'"}},
}, {
	name: "no epoch in loads", kind: fencedPrimary, want: staleRead, long: true,
	edits: []edit{{functions + "epoch.sql", "ELSIF NOT EXISTS (SELECT FROM lockstep.current_epoch WHERE token = joined)", "ELSIF false"}},
}, {
	name: "no replay", kind: promotion, want: revived, long: true,
	edits: []edit{{"internal/server/member/journal.go", "ReplayRevocations(ctx, db, batch)", "ReplayRevocations(ctx, db, batch[:0])"}},
}, {
	name: "lost changes stay in memory", kind: promotion, want: keptLoss, long: true,
	edits: []edit{{"fanout/resume.go", "slices.Concat(s.doubtful, tags, emptied)", "emptied"}},
}, {
	name: "a join without its second table", kind: linkCut, want: staleRead, long: true,
	edits: []edit{{"fanout/internal/source/query.go", "if !overflowed[i] {", "if i == 0 {"}},
}, {
	name: "waits by the database's clock", kind: clockForward, want: staleRead, long: true,
	edits: []edit{{
		functions + "confirm.sql", "lockstep.micros(grace_left)\n    FROM lockstep.roster",
		"lockstep.micros(expires_at - clock_timestamp())\n    FROM lockstep.roster",
	}},
}, {
	// The trigger is there, or its table would be read through, but it does nothing.
	name: "no trigger for the replica role", kind: linkCut, want: staleRead, long: true,
	edits: []edit{{functions + "trigger.sql", "IF lockstep.flushed_instead(%5$L,", "IF current_setting('session_replication_role') = 'replica' OR lockstep.flushed_instead(%5$L,"}},
}, {
	name: "a copy of a folder proves death", witnesses: true, kind: witnessReplaced, want: staleRead, long: true,
	edits: []edit{{"fanout/internal/statedir/statedir.go", "if d.Place.is(here) {", "if true {"}},
}, {
	name: "notices stay with the witnesses", witnesses: true, kind: revokedInOutage, want: staleRead, long: true,
	edits: []edit{{"fanout/internal/witness/ask.go", "PostAll(out.Notices)", "PostAll(nil)"}},
}, {
	name: "notices are not stored", witnesses: true, kind: revokedInOutage, want: lostWrite, long: true,
	edits: []edit{{"internal/catalog/notices.go", "len(ids) == 0", "len(ids) >= 0"}},
}, {
	name: "open streams left alone", kind: linkCut, want: staleRead, long: true,
	edits: []edit{{"internal/decision/auth/open.go", "lookEvery    = 200 * time.Millisecond", "lookEvery = time.Hour"}},
}}

// joinedRoute gives every replica a cache of a query, which the frontend has none of.
var joinedRoute = edit{"internal/server/routes.go", `api.Raw("GET /healthz", healthz),`,
	`api.Raw("GET /healthz", healthz), api.Raw("GET /joined/{account}/{user}", s.joined()),`}

// sources makes the mutant's edits, of which the zero mutant has none. It
// returns the flags that build its Go, and the files of SQL functions to run again once
// the database has been made.
func (m mutant) sources(t *testing.T) (buildFlags, scripts []string) {
	files := map[string]string{filepath.Join(moduleRoot, "internal/server/joined.go"): must.Read(t, "testdata/joined.go")}
	for _, e := range append([]edit{joinedRoute}, m.edits...) {
		path := filepath.Join(moduleRoot, e.file)
		if source := program.Substitute(t, e.file, must.Read(t, path), e.text, e.replacement); filepath.Ext(path) == ".sql" {
			scripts = append(scripts, source)
		} else {
			files[path] = source
		}
	}
	return []string{"-overlay", program.OverlayFiles(t, files)}, scripts
}

func TestMutantsFitTheSource(t *testing.T) {
	for _, m := range mutants {
		t.Run(m.name, func(t *testing.T) { m.sources(t) })
	}
}

func TestCheckerCatchesMutants(t *testing.T) {
	pgtest.Alone(t)
	t.Parallel()
	for _, m := range mutants {
		t.Run(m.name, func(t *testing.T) {
			if m.long && !*allMutants {
				t.Skip("make faults runs this one")
			}
			buildFlags, scripts := m.sources(t)
			binary, seed := program.Build(t, moduleRoot, buildFlags...).With(m.env...), pickSeed()
			r := startRun(t, setup{binary: binary, witnesses: m.witnesses, withStandby: m.kind == promotion || m.kind == fencedPrimary, scripts: scripts}, seed, 300)
			// On an overloaded machine a replica can fall so far behind that it
			// flushes, or stall and so end an outage's window. Either hides the
			// flaw, so the fault has more than one try.
			tries := 0
			for s := range schedule(seed, []string{m.kind}, nil) {
				r.inject(s)
				if tries++; tries == 10 || m.want == tooFewHits || r.canaryShows(m.want) {
					break
				}
			}
			c := newChecker(r.finish())
			found := c.violations()
			i := slices.IndexFunc(found, func(v violation) bool { return v.breach == m.want })
			if i < 0 {
				t.Fatalf("seed %d: after %d tries the checker has not found that %s\n%s", seed, tries, m.want, report(seed, result{m.name, c, r.now(), found}))
			}
			t.Logf("seed %d: caught at try %d, with %d violations: %s", seed, tries, len(found), c.explain(found[i]))
		})
	}
}

// canaryShows reports whether the history so far has the breach. Only the
// canary can be checked mid-run: other registers have writes yet to be recorded.
func (r *run) canaryShows(b breach) (shown bool) {
	registers := map[string]bool{}
	for _, s := range r.canaries {
		for _, p := range s.current() {
			registers[p.register] = true
		}
	}
	r.add(func(h *history) {
		shown = slices.ContainsFunc(newChecker(*h).violations(), func(v violation) bool {
			return v.breach == b && registers[v.read.register]
		})
	})
	return shown
}
