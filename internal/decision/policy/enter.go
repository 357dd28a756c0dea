package policy

import "slices"

// AnyAction and AnyResource stand for a request that names neither. Only a statement
// about everything, or about everything but what it lists, covers them.
const (
	AnyAction   = "*:*"
	AnyResource = "arn:aws:*:*:*:*"
)

// Enter decides a request for AnyAction, which needs no Allow. A Deny that covers it
// refuses it, and so does a boundary or a set of session policies that allows nothing.
func (g *Grants) Enter(r *Request) Decision {
	if d := g.Evaluate(r); d.Effect == ExplicitDeny {
		return d
	}
	for i, limits := range [...][]Named{g.Boundary, g.Session} {
		if len(limits) > 0 && !slices.ContainsFunc(limits, Named.allowsSomething) {
			return Decision{Layer: BoundaryLayer + Layer(i)}
		}
	}
	return Decision{Effect: Allow}
}

func (n Named) allowsSomething() bool {
	left := maxSteps
	for _, s := range n.Policy.about(AnyAction, []byte(AnyAction), &left) {
		if !s.deny {
			return true
		}
	}
	// A NotAction that leaves out AnyAction leaves out every action.
	return slices.ContainsFunc(n.Policy.statements, func(s statement) bool { return !s.deny && !s.notAction })
}
