package auth

import (
	"context"
	"fmt"
	"strings"
	"sync"

	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/decision/policy"
)

// Query is what a caller wants to do.
type Query struct {
	// AccountID is the account in which it would happen. Principals of other
	// accounts are denied.
	AccountID string
	Action    string
	Resource  string
	// Enters is set in a query for policy.AnyAction, which asks only to be let into that service.
	Enters *policy.Service
	// Context holds further condition keys, in lower case. Those that describe
	// the principal are ignored.
	Context policy.Values
	// TagsOf is the ARN whose tags are aws:ResourceTag; empty means Resource.
	TagsOf string
	// OtherTags are tags that the resource has outside the catalog. The catalog's own win.
	OtherTags []catalog.Tag
	// CrossAccount lifts the account boundary. Only AssumeRole, which then
	// consults the trust policy, may set it.
	CrossAccount bool
	// Trust, if set, must allow the request too. It sees the same condition keys.
	Trust func(*policy.Request) policy.Decision
	// TrustSuffices spares a caller whom Trust names by ARN an Allow of its own.
	TrustSuffices bool
	// Extra policies count as the principal's own. They are for the simulator.
	Extra []policy.Named
}

// Verdict is the answer to a Query.
type Verdict struct {
	policy.Decision
	// fixed is the reason for an answer that no policy gave.
	fixed string
}

// Reason says what made the verdict.
func (v Verdict) Reason() string {
	if v.fixed != "" {
		return v.fixed
	}
	return v.String()
}

func refusal(format string, args ...any) Verdict {
	return Verdict{Decision: policy.Decision{Effect: policy.ImplicitDeny}, fixed: fmt.Sprintf(format, args...)}
}

// Require is Authorize for callers that need only an error: a denial becomes AccessDenied.
func (a *Authority) Require(ctx context.Context, c *Caller, q Query) error {
	v, err := a.Authorize(ctx, c, q)
	if err == nil && !v.Allowed() {
		return v.Denial(c, q)
	}
	return err
}

// Authorize decides whether c may do q. Operators may do anything in any account.
//
// A verdict never rests on inputs that were not all true at once, such as a
// resource's old tags beside a new policy. If c's own credential changed while
// the decision was made, it is checked again, so the error may be a 401. A request
// that needs several verdicts asks for them in [Authority.Together].
func (a *Authority) Authorize(ctx context.Context, c *Caller, q Query) (Verdict, error) {
	if at := c.attempt; at != nil {
		v, proof, err := a.decide(ctx, at.snapshot, c, &q)
		at.proofs, at.outcomes = append(at.proofs, proof), append(at.outcomes, outcome{v, err})
		return v, err
	}
	if operator := c.IsOperator(); operator || a.Caches.Domain.Leased() { // An operator's verdict reads nothing.
		v, proof, err := a.decide(ctx, nil, c, &q)
		if err != nil || operator || proof.Current() && c.proof.Current() {
			if !c.request.Again() {
				a.decisions.count(v, err)
			}
			return v, err
		}
	}
	var v Verdict
	err := a.Together(ctx, c, func(c *Caller) (err error) {
		v, err = a.Authorize(ctx, c, q)
		return err
	})
	if err != nil {
		return Verdict{}, err
	}
	return v, nil
}

// scratch is what a decision would otherwise allocate.
type scratch struct {
	inputs inputs
	query  Query
}

var scratches = sync.Pool{New: func() any { return new(scratch) }}

// decide makes one decision, from a snapshot or else from the caches. The proof
// covers all that it read but c's credential.
func (a *Authority) decide(ctx context.Context, snapshot *catalog.Queries, c *Caller, q *Query) (Verdict, Proof, error) {
	if v, settled := beforePolicies(c.Principal, q); settled {
		return v, c.accountProof(), nil
	}
	if snapshot != nil {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, a.Catalog.Patience)
		defer cancel()
	}
	s := scratches.Get().(*scratch)
	s.query, s.inputs = *q, *newInputs(c, &s.query)
	s.inputs.proof = c.accountProof()
	v, err := a.evaluate(ctx, snapshot, &s.inputs)
	proof := s.inputs.proof
	if g := c.request.grounds; g != nil {
		g.addInputs(&s.inputs)
	}
	*s = scratch{}
	scratches.Put(s)
	return v, proof, err
}

// beforePolicies gives the answers that no policy can change.
func beforePolicies(p *Principal, q *Query) (v Verdict, settled bool) {
	owner := accountInARN(q.Resource)
	switch {
	case !q.CrossAccount && owner != "" && owner != q.AccountID:
		return refusal("the resource is in account %s, not in %s", owner, q.AccountID), true
	case p.IsOperator():
		return Verdict{Decision: policy.Decision{Effect: policy.Allow}, fixed: "operators may do everything"}, true
	case !q.CrossAccount && p.AccountID != q.AccountID:
		return refusal("the principal is in account %s, not in %s", p.AccountID, q.AccountID), true
	case q.Enters != nil && p.Kind == KindOIDC && len(p.Policies) == 0: // Nothing could deny it.
		return Verdict{Decision: policy.Decision{Effect: policy.Allow}}, true
	}
	return Verdict{}, false
}

// accountInARN returns the account that an ARN names, or "" if it names none.
// AWS's own resources and wildcards, as in arn:aws:iam::aws:policy/…, name none.
func accountInARN(arn string) string {
	if len(arn) < 4 || !strings.EqualFold(arn[:4], "arn:") {
		return ""
	}
	for range 4 {
		_, arn, _ = strings.Cut(arn, ":")
	}
	if account, _, _ := strings.Cut(arn, ":"); account != "aws" && account != "*" {
		return account
	}
	return ""
}

// evaluate gathers a decision's inputs, from a snapshot or else from the caches,
// and runs the policies. Resource tags are fetched only when a condition asks
// for one, so that a request for a resource never seen before still makes no query.
func (a *Authority) evaluate(ctx context.Context, snapshot *catalog.Queries, in *inputs) (_ Verdict, err error) {
	p, identities := in.caller.Principal, &a.users
	if p.Identity.Kind == catalog.Role {
		identities = &a.roles
	}
	if p.Identity.ID != "" {
		if in.identity, err = identities.read(ctx, snapshot, p.Identity.ID, &in.proof); err != nil {
			return Verdict{}, err
		}
	}
	if p.session != nil {
		if in.session, err = a.sessions.read(ctx, snapshot, p.session.accessKeyID, &in.proof); err != nil {
			return Verdict{}, err
		}
	}
	if v := in.run(); !in.wantsResourceTags || snapshot == nil && a.untagged(ctx, in.target(), &in.proof) {
		return v, nil
	}
	// As a key, a slice of the request would keep all of that alive.
	target := in.target()
	target.AccountID, target.ARN = strings.Clone(target.AccountID), strings.Clone(target.ARN)
	if in.resource, err = a.resources.read(ctx, snapshot, target, &in.proof); err != nil {
		return Verdict{}, err
	}
	return in.run(), nil
}
