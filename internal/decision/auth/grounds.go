package auth

import (
	"math/rand/v2"
	"time"
)

// groundsLife is the longest that an open request goes without being decided again.
// It bounds the harm of a change that no invalidation announced.
const groundsLife = time.Minute

// grounds are the cache receipts and deadlines on which the latest decision about an
// open request, such as a stream, rested.
type grounds struct {
	proofs       []Proof
	began, until time.Time
	generation   int64
}

func newGrounds(now time.Time, generation int64) *grounds {
	// The jitter keeps requests that were decided together from all coming due together.
	return &grounds{began: now, until: now.Add(groundsLife - rand.N(groundsLife/2)), generation: generation}
}

// hold reports whether deciding again would give the same answer.
func (g *grounds) hold(now time.Time, generation int64) bool {
	if g == nil || g.generation != generation || !now.Before(g.until) {
		return false
	}
	for i := range g.proofs {
		if !g.proofs[i].Current() {
			return false
		}
	}
	return true
}

// endBy notes a time at which the answer may change.
func (g *grounds) endBy(t time.Time) {
	if t.Before(g.until) {
		g.until = t
	}
}

func (g *grounds) addCaller(c *Caller) {
	g.proofs = append(g.proofs, c.proof)
	if c.session != nil {
		g.endBy(c.session.expiresAt)
	}
	if c.Token != nil && !c.Token.Expires.IsZero() {
		g.endBy(c.Token.Expires)
	}
}

func (g *grounds) addInputs(in *inputs) {
	g.proofs = append(g.proofs, in.proof)
	if in.wantsTime { // Policies tell the time to the second.
		g.endBy(g.began.Truncate(time.Second).Add(time.Second))
	}
}

// attach returns r as a request whose decision adds to g.
func (g *grounds) attach(r Request) Request {
	r.grounds = g
	return r
}

// Again reports whether r was let in before, and is being decided again while it
// is open. It has been counted already, and its signature's age no longer matters.
func (r Request) Again() bool { return r.grounds != nil }
