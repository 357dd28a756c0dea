package faults

import (
	"fmt"
	"iter"
	"math/rand/v2"
	"slices"
	"testing"
	"time"
)

const replicaCount = 4

// A step is one fault, with every choice that it needs already made.
type step struct {
	kind   string
	second string        // a fault to begin in the middle, if the kind allows one
	target int           // the replica to hurt, if the fault hurts one
	linger time.Duration // how long the fault lasts once it has done its work
	dice   int           // for a fault that has variants
}

func (s step) String() string {
	text := fmt.Sprintf("%s (replica-%d, linger %v, dice %d)", s.kind, s.target, s.linger, s.dice)
	if s.second != "" {
		text += " with " + s.second
	}
	return text
}

// count returns how many faults the step is.
func (s step) count() int {
	if s.second == "" {
		return 1
	}
	return 2
}

// schedule yields steps for ever, in shuffled rounds that hold each kind once.
// Two steps in three get one of the second faults, if any are given.
func schedule(seed uint64, kinds, seconds []string) iter.Seq[step] {
	return func(yield func(step) bool) {
		random := rand.New(rand.NewPCG(seed, 0))
		for {
			for _, i := range random.Perm(len(kinds)) {
				linger := time.Duration(100+random.IntN(400)) * time.Millisecond
				s := step{kind: kinds[i], target: random.IntN(replicaCount), linger: linger, dice: random.IntN(6000)}
				if len(seconds) > 0 && random.IntN(3) > 0 {
					s.second = seconds[random.IntN(len(seconds))]
				}
				if !yield(s) {
					return
				}
			}
		}
	}
}

func TestScheduleFollowsItsSeed(t *testing.T) {
	kinds := []string{"a", "b", "c", "d", "e"}
	twoRounds := func(seed uint64) (steps []step) {
		for s := range schedule(seed, kinds, []string{"x", "y"}) {
			if steps = append(steps, s); len(steps) == 2*len(kinds) {
				break
			}
		}
		return steps
	}
	steps := twoRounds(1)
	if !slices.Equal(steps, twoRounds(1)) || slices.Equal(steps, twoRounds(2)) {
		t.Error("the schedule must depend on the seed, and on nothing else")
	}
	for round := range slices.Chunk(steps, len(kinds)) {
		for _, kind := range kinds {
			if !slices.ContainsFunc(round, func(s step) bool { return s.kind == kind }) {
				t.Errorf("the round %v lacks %s", round, kind)
			}
		}
	}
}
