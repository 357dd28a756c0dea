package policy

import "slices"

// AnyAction and AnyResource stand for a request that names neither.
const (
	AnyAction   = "*:*"
	AnyResource = "arn:aws:*:*:*:*"
)

// A Service is a guarded service as policies know it. If it has no name and serves
// no action, only a Deny on every action bars it.
type Service struct {
	// A Deny that covers any of named bars the service, and so do ones that cover all of served.
	named, served []Request
}

// NewService returns the service that has the names, and whose routes' actions belong to
// the services in served. Empty names are left out.
func NewService(names, served []string) *Service {
	wholeOf := func(services []string) (requests []Request) {
		for _, service := range services {
			// Only a statement about all of the service covers these asterisks.
			if whole := (Request{Action: service + ":*", Resource: "arn:aws:" + service + ":::*"}); service != "" && !slices.Contains(requests, whole) {
				requests = append(requests, whole)
			}
		}
		return requests
	}
	return &Service{wholeOf(names), wholeOf(served)}
}

// barred returns the Deny that covers the whole of a service, if there is one.
func (g *Grants) barred(s *Service, ctx Context) (d Decision, found bool) {
	denies := func(r Request) bool {
		r.Context = ctx
		d = g.Evaluate(&r)
		return d.Effect == ExplicitDeny
	}
	if len(s.named)+len(s.served) == 0 {
		found = denies(Request{Action: AnyAction, Resource: AnyResource})
	} else {
		found = slices.ContainsFunc(s.named, denies) || len(s.served) > 0 && !slices.ContainsFunc(s.served, func(r Request) bool { return !denies(r) })
	}
	return d, found
}

// Enter decides a request to a service that names no action, and so needs no Allow. A Deny
// on the whole service refuses it, and so does a boundary or a set of session policies that
// allows nothing.
func (g *Grants) Enter(s *Service, ctx Context) Decision {
	if d, found := g.barred(s, ctx); found {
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
