package admin

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/lockstep-cache/lockstep/fanout"
)

// Seconds spells what is left of a grace.
func Seconds(d time.Duration) string { return fmt.Sprintf("%.0f s", d.Seconds()) }

// Listed returns the roster or, if that could not be read, the replica that answered.
func (c Cluster) Listed() []fanout.Replica {
	if c.RosterError == "" {
		return c.Replicas
	}
	s := c.Self
	r := fanout.Replica{ID: s.ID, Address: s.Address, Version: s.Version, Self: true, Lease: s.Lease, LeaseLeft: s.LeaseLeft, Health: s.Health}
	if s.Quorum != nil {
		r.GraceLeft = s.Quorum.GraceLeft
	}
	return []fanout.Replica{r}
}

// Outage says what a replica that cannot read the roster will do. It is empty otherwise.
func (c Cluster) Outage() string {
	s, q := c.Self, c.Self.Quorum
	switch {
	case c.RosterError == "":
		return ""
	case q != nil && q.OnVouches:
		return fmt.Sprintf("%s has lost Postgres and serves on its witnesses' vouches, for at most another %s. Changes, and whatever is not in memory, get 503.",
			s.ID, Seconds(q.GraceLeft))
	case q != nil && q.GraceLeft > 0:
		return fmt.Sprintf("%s cannot read Postgres. When its lease ends it serves on, for at most %s, if most witnesses have lost Postgres too.",
			s.ID, Seconds(q.GraceLeft))
	}
	return fmt.Sprintf("%s cannot read Postgres, and no witnesses carry it: unless it renews its lease, every request gets 503 in %.1f s.", s.ID, s.LeaseLeft.Seconds())
}

// Faults keep the fleet from doing what it promises, now or in an outage. They fail status and probe.
func (c Cluster) Faults() (all []string) {
	var names []string
	var longest int64
	for _, h := range c.HoldUps {
		if h.LastSeen != nil { // Its successor may have its name.
			h.Replica += " (last seen " + h.LastSeen.UTC().Format(time.RFC3339) + ")"
		}
		names, longest = append(names, h.Replica), max(longest, h.SecondsLeft)
	}
	if names != nil {
		all = append(all, fmt.Sprintf("Changes cannot be confirmed for up to %d s, because nothing proves that these processes without a lease have stopped: %s. "+
			"If they are dead, run `lockstep declare-dead --yes`. With state_dir set, a replica that restarts proves that itself.", longest, strings.Join(names, ", ")))
	}
	for _, r := range c.Listed() {
		if r.Self { // The roster is a heartbeat behind.
			r.Health = c.Self.Health
		}
		if r.UnreachableWitnesses != "" && !r.Silent {
			all = append(all, fmt.Sprintf("%s cannot reach witnesses that it needs in an outage: %s. Check that they are running, and the network, the list's URLs and witness_ca_file.", r.ID, r.UnreachableWitnesses))
		}
	}
	return all
}

// Warnings are what an operator should act on. The command line and the console
// show the same words.
func (c Cluster) Warnings() []string {
	all := append([]string{majority(c.Self.Quorum)}, c.RuleFaults...)
	for _, r := range c.Listed() {
		if r.Silent {
			all = append(all, fmt.Sprintf("%s is silent, and may be serving on vouches. Writes wait for it until the witnesses refuse it, for at most %s.",
				r.ID, Seconds(r.GraceLeft)))
		}
		if r.Notices > 0 && r.Self {
			all = append(all, fmt.Sprintf("%s enforces revocations that are not yet stored and confirmed (%d). Unless it has a state_dir, they are only in memory, so keep the replicas running.", r.ID, r.Notices))
		}
		if r.WitnessProblem != "" {
			all = append(all, fmt.Sprintf("%s will not serve through an outage, because it has no list of witnesses that is in force: %s.", r.ID, r.WitnessProblem))
		}
		if r.Caches.Stale > 0 {
			all = append(all, r.ID+" has found stale entries since it started, and has repaired them on every replica. Its log says when, and in which cache. Find the write that bypassed the triggers.")
		}
		all = append(all, advice(r))
	}
	if lost := c.Self.LostWatches; lost != "" {
		all = append(all, "Requests that depend on a table whose watch is lost read Postgres each time, until lockstep.watch or lockstep.unwatch is called: "+lost+".")
	}
	return slices.DeleteFunc(all, func(text string) bool { return text == "" })
}

func majority(q *fanout.Quorum) string {
	switch {
	case q == nil || q.GraceLeft == 0 || q.Spare > 0:
		return ""
	case q.Spare == 0:
		return "The fleet is one failure from losing its majority of witnesses."
	}
	return "No majority of the witnesses is ready: an outage may stop the fleet, and writes may wait out a silent replica's grace."
}
