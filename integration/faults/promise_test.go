//go:build unix

package faults

import (
	"cmp"
	"flag"
	"fmt"
	"math/rand/v2"
	"regexp"
	"slices"
	"testing"

	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
	"github.com/lockstep-cache/lockstep/internal/testkit/program"
)

var (
	seedFlag   = flag.Uint64("seed", 0, "the schedule's seed; 0 picks one")
	faultsFlag = flag.Int("faults", 0, "inject at least this many faults, of every kind; 0 means the short schedule")
	readsFlag  = flag.Int("reads", 0, "go on until this many reads have been checked")
	rateFlag   = flag.Int("rate", 400, "reads a second to aim for, over all replicas")
	kindsFlag  = flag.String("kinds", "", "inject only the kinds of fault that match this regular expression")
)

func pickSeed() uint64 { return cmp.Or(*seedFlag, 1+rand.Uint64N(1e9)) }

// have asks for something in a subtest, so that a skip is of that alone.
func have(t *testing.T, kind string, need func(*testing.T)) (have bool) {
	t.Run(kind, func(t *testing.T) {
		need(t)
		have = true
	})
	return have
}

// A part is what one fleet does of a run.
type part struct {
	name      string
	witnesses bool
	fifths    int // of -faults and -reads
}

var parts = []part{{"With witnesses", true, 4}, {"Without", false, 1}}

// faults returns what the part draws from. Unless a flag asks for more, that is
// the plain faults without witnesses, and one of each family with them.
func (p part) faults(seed uint64) (faults []fault) {
	switch {
	case *faultsFlag > 0 || *kindsFlag != "":
		return slices.DeleteFunc(slices.Clone(allFaults), func(f fault) bool { return !p.witnesses && needsWitnesses(f) })
	case !p.witnesses:
		return plainFaults
	}
	random := rand.New(rand.NewPCG(seed, 0))
	for _, family := range witnessFamilies {
		faults = append(faults, family[random.IntN(len(family))])
	}
	return faults
}

func TestPromiseHoldsUnderFaults(t *testing.T) {
	pgtest.Alone(t)
	t.Parallel()
	wanted, err := regexp.Compile(*kindsFlag)
	must.OK(t, err)
	if !slices.ContainsFunc(allFaults, func(f fault) bool { return wanted.MatchString(f.kind) }) || *rateFlag < 1 || *rateFlag > 1e6 {
		t.Fatal("-kinds must match a kind of fault, and -rate must be from 1 to 1000000")
	}
	seed := pickSeed()
	t.Logf("seed %d; repeat the schedule with -seed %[1]d", seed)

	results := make([]result, len(parts))
	t.Cleanup(func() {
		if results = slices.DeleteFunc(results, func(r result) bool { return r.checker == nil }); len(results) > 0 {
			fmt.Print("\n", report(seed, results...), "\n")
		}
	})
	for i, p := range parts {
		t.Run(p.name, func(t *testing.T) {
			if *faultsFlag == 0 { // A long run's figures need the machine to themselves.
				t.Parallel()
			}
			buildFlags, _ := mutant{}.sources(t)
			s := setup{binary: program.Build(t, moduleRoot, buildFlags...), witnesses: p.witnesses, withStandby: true}
			var kinds []string
			for _, f := range p.faults(seed) {
				switch {
				case !wanted.MatchString(f.kind):
				case f.kind == pooled && !have(t, f.kind, func(t *testing.T) { program.Need(t, "pgbouncer") }):
				default:
					kinds = append(kinds, f.kind)
				}
			}
			if len(kinds) == 0 {
				t.Skip("no kind of fault that was asked for can run in this fleet")
			}
			results[i] = p.run(t, s, seed, kinds)
		})
	}
}

func (p part) run(t *testing.T, s setup, seed uint64, kinds []string) result {
	r := startRun(t, s, seed, *rateFlag)
	var seconds []string
	if *faultsFlag > 0 {
		seconds = r.secondKinds()
	}
	share := func(all int) int { return (all*p.fifths + 4) / 5 }
	steps, faults := 0, 0
	for s := range schedule(seed, kinds, seconds) {
		enough := faults >= share(*faultsFlag) && (*faultsFlag > 0 || steps >= len(kinds))
		if t.Failed() || enough && int(r.answered.Load()) >= share(*readsFlag) {
			break
		}
		began := r.now()
		func() {
			defer func() { t.Logf("%7.2fs to %7.2fs  %v", began.Seconds(), r.now().Seconds(), s) }() // also if it ends the test
			s = r.inject(s)
		}()
		steps, faults = steps+1, faults+s.count()
	}

	c := newChecker(r.finish())
	done := result{p.name, c, r.now(), c.violations()}
	// One stale entry is read many times, so only a register's first violation is shown.
	shown := map[string]bool{}
	for _, v := range done.found {
		if !shown[v.read.register] && (len(shown) < 5 || v.breach == tooFewHits) {
			shown[v.read.register] = true
			t.Errorf("seed %d: %s", seed, c.explain(v))
		}
	}
	return done
}
