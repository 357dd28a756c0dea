//go:build unix

package faults

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/lockstep-cache/lockstep/internal/base/wait"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
)

const rapidSwaps = "a decision's two inputs swapped rapidly"

// swapSQL gives a user's policy and a resource's tag the same new version.
const swapSQL = `
	WITH tagged AS (
		INSERT INTO lockstep_iam.resource_tags VALUES ($1, $2, 'version', $3)
		ON CONFLICT (account_id, arn, key) DO UPDATE SET value = excluded.value)
	INSERT INTO lockstep_iam.inline_policies (identity_id, name, document)
	SELECT id, $5, $6 FROM lockstep_iam.identities WHERE account_id = $1 AND name = $4
	ON CONFLICT (identity_id, name_key) DO UPDATE SET document = excluded.document`

// swapped returns a subject whose policy compares its own version with a resource's tag.
// One statement changes both, so every state of the database gives the same verdict,
// and a policy of one state with the tag of another gives the opposite.
func (t *tenant) swapped(verdict value) *subject {
	name, policy, operator := "always-allowed", "version", "StringEquals"
	if verdict == refused {
		name, policy, operator = "always-refused", "hidden-version", "StringNotEquals"
	}
	p, version := t.user(name), allowed
	p.resource = "arn:aws:faults:::" + name
	s := newSubject(p)
	s.change = func(ctx context.Context, _ *process) error {
		version++
		condition := fmt.Sprintf(`,"Condition":{%q:{"aws:ResourceTag/version":"%d"}}`, operator, version)
		start := t.now()
		_, err := t.admin.Exec(ctx, swapSQL, t.account, p.resource, fmt.Sprint(version), name, policy, documentWith(version, condition))
		if verdict == refused { // A refusal does not say which version it used.
			return err
		}
		return t.wrote(start, p.register, version, typed, byHand(err))
	}
	must.OK(t.t, s.change(t.t.Context(), nil))
	t.eventually(name+" is in force", func(ctx context.Context) error { return t.confirm(ctx, t.anyProcess()) })
	t.add(func(h *history) { h.verdicts[p.register] = verdict })
	return s
}

// swapRapidly has the victim load one input while it has yet to hear of a change to the other.
func swapRapidly(t *trial) {
	ctx, stop := context.WithTimeout(t.t.Context(), shortLease+t.linger)
	defer stop()
	t.victim.listener.Slow(shortLease / 40)
	var busy sync.WaitGroup
	for _, s := range t.canary.swaps {
		busy.Go(func() {
			for wait.For(ctx, 2*time.Millisecond) {
				_ = s.change(t.t.Context(), nil) // It records its outcome.
			}
		})
		busy.Go(func() {
			for ctx.Err() == nil {
				t.ask(t.t.Context(), t.victim.process.Load(), s.current()[0])
			}
		})
	}
	busy.Wait()
	t.victim.listener.Heal()
}
