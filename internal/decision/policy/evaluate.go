package policy

import (
	"iter"
	"slices"
	"strings"
)

// Grants are the policies that apply to one principal.
type Grants struct {
	Own       []Named // the principal's inline and attached policies
	Inherited []Named // those of its groups
	Boundary  []Named // empty means no boundary
	Session   []Named // empty means no session policy
}

// Evaluate decides a request. A Deny in any layer wins. Otherwise Own or
// Inherited must allow it, and so must Boundary and Session unless empty. It
// does not allocate for a well-formed request.
func (g *Grants) Evaluate(r *Request) Decision {
	var buf [actionBuffer]byte
	q, folded := newQuery(r), appendFolded(buf[:0], r.Action)

	identity := q.decide(folded, g.Own, Decision{Layer: IdentityLayer})
	if identity = q.decide(folded, g.Inherited, identity); identity.Effect == ExplicitDeny {
		return identity
	}
	result := identity
	for i, limits := range [...][]Named{g.Boundary, g.Session} {
		if len(limits) == 0 {
			continue
		}
		switch d := q.decide(folded, limits, Decision{Layer: BoundaryLayer + Layer(i)}); {
		case d.Effect == ExplicitDeny:
			return d
		case d.Effect == ImplicitDeny && result.Allowed():
			result = d
		}
	}
	return result
}

// MissingKeys lists the context keys that the request lacks and that are read
// by a statement about its action. A statement about other resources is left
// out, unless its resources depend on a variable.
func (g *Grants) MissingKeys(r *Request) []string {
	q, folded := newQuery(r), appendFolded(nil, r.Action)
	var missing []string
	for _, n := range slices.Concat(g.Own, g.Inherited, g.Boundary, g.Session) {
		for _, s := range n.Policy.about(q.Action, folded, &q.left) {
			if !s.coversResource(&q) && !slices.ContainsFunc(s.resources, pattern.hasVariable) {
				continue
			}
			for _, key := range s.keys {
				if len(q.Context.Lookup(strings.ToLower(key))) == 0 {
					missing = append(missing, key)
				}
			}
		}
	}
	return distinctKeys(missing)
}

// distinctKeys drops, in place, the keys that repeat an earlier one in any case.
func distinctKeys(keys []string) []string {
	seen := make(map[string]bool, len(keys))
	return slices.DeleteFunc(keys, func(key string) bool {
		key = strings.ToLower(key)
		repeated := seen[key]
		seen[key] = true
		return repeated
	})
}

// actionBuffer is the longest action that is folded without allocating.
const actionBuffer = 128

// A query is a request with the work done that every statement would repeat.
// The folded action travels beside it: in one struct with the context, escape
// analysis would move its buffer to the heap.
type query struct {
	Request
	header int // arnHeader(Resource)
	left   budget
}

func newQuery(r *Request) query {
	q := query{Request: *r, header: arnHeader(r.Resource), left: maxSteps}
	if q.Context == nil {
		q.Context = Values(nil)
	}
	return q
}

// decide carries a layer's decision so far through more of its policies.
func (q *query) decide(folded []byte, policies []Named, d Decision) Decision {
	if d.Effect == ExplicitDeny {
		return d
	}
	for _, n := range policies {
		for i, s := range n.Policy.about(q.Action, folded, &q.left) {
			if d.Allowed() && !s.deny {
				continue
			}
			if s.coversResource(q) && s.conditionsHold(q) && !q.left.spent() {
				if d = n.decidedBy(i, d.Layer); s.deny {
					return d
				}
			}
		}
		if q.left.spent() {
			return n.tooCostly(d.Layer)
		}
	}
	return d
}

// about yields the statements that cover an action, in order.
func (p *Policy) about(action string, folded []byte, left *budget) iter.Seq2[int, *statement] {
	return func(yield func(int, *statement) bool) {
		var buf [maxScanned]int
		listed := p.listing(buf[:0], folded)
		for i := range p.statements {
			s := &p.statements[i]
			named := len(listed) > 0 && listed[0] == i
			if named {
				listed = listed[1:]
			} else if len(s.actions) > 0 {
				named = matchAny(s.actions, action, 0, nil, left)
			}
			if named != s.notAction && !yield(i, s) {
				return
			}
		}
	}
}

// listing returns the indexes, ascending, of the statements that list an action
// without wildcards. The result may be in buf.
func (p *Policy) listing(buf []int, folded []byte) []int {
	if p.listedBy != nil {
		return p.listedBy[string(folded)]
	}
	for i := range p.statements {
		for _, action := range p.statements[i].listed {
			// Actions tend to start alike, so the last byte rules most out.
			if last := len(action) - 1; len(action) == len(folded) && action[last] == folded[last] && action == string(folded) {
				buf = append(buf, i)
				break
			}
		}
	}
	return buf
}

func (s *statement) coversResource(q *query) bool {
	return matchAny(s.resources, q.Resource, q.header, q.Context, &q.left) != s.notResource
}

// conditionsHold settles a condition that cannot be evaluated against the
// request: a Deny then applies, and an Allow does not.
func (s *statement) conditionsHold(q *query) bool {
	for i := range s.conditions {
		if t := s.conditions[i].evaluate(q.Context, &q.left); t == no || t == unknown && !s.deny {
			return false
		}
	}
	return true
}
