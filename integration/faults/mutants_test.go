//go:build unix

package faults

import (
	"slices"
	"testing"

	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
	"github.com/lockstep-cache/lockstep/internal/testkit/program"
)

// A mutant is the product with one safeguard taken out, the fault that needs
// that safeguard, and the breach that the checker must then find.
type mutant struct {
	name  string
	setup func(*testing.T) setup
	kind  string
	want  breach
}

var mutants = []mutant{
	{"no lease gate", withoutLeaseGate, linkCut, staleRead},
	// It reads only rows numbered above the highest that it has seen, and so
	// skips one that commits after a higher number.
	{"sequence cursor", redefined(logSince, "xid = ANY (ARRAY(SELECT pg_snapshot_xip(since)))", "false"), longTransaction, unseenChange},
	{"no epoch", withoutEpoch, restoreFromDump, keptLoss},
	// It does not notice that rows it has yet to read were pruned.
	{"no watermark", redefined(pruneLog, "SET watermark = ripe.snapshot", "SET watermark = NULL"), awayPastRetention, staleRead},
	{"late clock for a page", withLateClock, changeInRefill, staleRead},
	// It passes a replica that one witness refuses, while the other two vouch for it.
	{"one floor is enough", witnessed(redefined(refusedStamp, "> count(*) FROM", "> 0 FROM")), twoWitnessesCutOff, staleRead},
	// Its witnesses take every lease to have ended, and so vouch for nobody.
	{"floors from the future", witnessed(redefined(renewLease, "clock_timestamp()), me.floor)", "clock_timestamp() + '1 min'), me.floor)")), allCutOff, needless503},
	{"no cache", withoutCache, linkCut, tooFewHits},
}

// withoutLeaseGate answers from memory however long ago it last read the log.
func withoutLeaseGate(t *testing.T) setup {
	return setup{binary: patched(t, "fanout/renew.go", "s.lease.Renew(h.LeaseEnds)", "s.lease.Renew(h.LeaseEnds.Add(24 * time.Hour))")}
}

// withoutEpoch takes a restored database for the one that it replaced. Nor does it
// notice that the tables are new, which would flush too.
func withoutEpoch(t *testing.T) setup {
	s, blind := redefined(currentEpoch, "WHERE", "WHERE true OR")(t), redefined(changedWatches, "w.fingerprint <> f.fingerprint", "false")(t)
	same := s.tamper
	s.tamper = func(f *fleet) { same(f); blind.tamper(f) }
	return s
}

// withLateClock has slow pages, and notes the clock when one ends, not before it begins.
func withLateClock(t *testing.T) setup {
	const landing = "for _, key := range keys {"
	return setup{binary: patched(t, "cache/page.go", landing, "time.Sleep(time.Second); from = w.config.Domain.outset(); "+landing)}
}

// The queries that return the definitions which the SQL mutants change.
const (
	logSince     = `SELECT pg_get_functiondef('lockstep.log_since'::regproc)`
	pruneLog     = `SELECT pg_get_functiondef('lockstep.prune_log'::regproc)`
	changedWatches = `SELECT pg_get_functiondef('lockstep.changed_watches'::regproc)`
	refusedStamp = `SELECT pg_get_functiondef('lockstep.refused'::regproc)`
	renewLease   = `SELECT pg_get_functiondef('lockstep.renew'::regproc)`
	currentEpoch = `SELECT 'CREATE OR REPLACE VIEW lockstep.current_epoch AS' || pg_get_viewdef('lockstep.current_epoch')`
)

// redefined replaces a text in the SQL definition that query returns.
func redefined(query, text, replacement string) func(*testing.T) setup {
	return func(t *testing.T) setup {
		return setup{binary: program.Build(t, moduleRoot), tamper: func(f *fleet) {
			var definition string
			must.OK(t, f.admin.QueryRow(t.Context(), query).Scan(&definition))
			f.sql(f.admin, program.Substitute(t, query, definition, text, replacement))
		}}
	}
}

func witnessed(plain func(*testing.T) setup) func(*testing.T) setup {
	return func(t *testing.T) setup {
		s := plain(t)
		s.witnesses = true
		return s
	}
}

// withoutCache is never stale, and must not pass for that.
func withoutCache(t *testing.T) setup {
	return setup{binary: program.Build(t, moduleRoot).With("LOCKSTEP_AUTH_CACHE_ENABLED=false")}
}

func TestCheckerCatchesMutants(t *testing.T) {
	pgtest.Alone(t)
	t.Parallel()
	for _, m := range mutants {
		t.Run(m.name, func(t *testing.T) {
			seed := pickSeed()
			r := startRun(t, m.setup(t), seed, 300)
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
		registers[s.current()[0].register] = true
	}
	r.add(func(h *history) {
		shown = slices.ContainsFunc(newChecker(*h).violations(), func(v violation) bool {
			return v.breach == b && registers[v.read.register]
		})
	})
	return shown
}
