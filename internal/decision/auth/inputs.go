package auth

import (
	"cmp"
	"slices"
	"strings"

	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/decision/policy"
)

const (
	principalTagPrefix = "aws:principaltag/"
	resourceTagPrefix  = "aws:resourcetag/"
	// iamResourceTagPrefix is IAM's older name for the same tags.
	iamResourceTagPrefix = "iam:resourcetag/"
)

// inputs is everything behind one decision. It is the policies' condition context.
type inputs struct {
	caller                      *Caller
	query                       *Query
	identity, session, resource *facts
	proof                       Proof

	wantsResourceTags, wantsTime bool
	// doubt explains a key that a policy read and that was in doubt.
	doubt string
}

func newInputs(c *Caller, q *Query) *inputs {
	return &inputs{caller: c, query: q, identity: noFacts, session: noFacts, resource: noFacts}
}

// target is the resource whose tags are aws:ResourceTag.
func (in *inputs) target() catalog.Resource {
	arn := cmp.Or(in.query.TagsOf, in.query.Resource)
	return catalog.Resource{AccountID: cmp.Or(accountInARN(arn), in.query.AccountID), ARN: arn}
}

func (in *inputs) run() Verdict {
	v := in.runPolicies()
	if in.doubt != "" && !v.Allowed() {
		v.fixed = v.Reason() + "; " + in.doubt
	}
	return v
}

func (in *inputs) runPolicies() Verdict {
	p := in.caller.Principal
	if p.session != nil && p.Identity.Kind == catalog.User {
		if why := userTokenLimit(p.Kind, in.query.Action, in.session); why != "" {
			return refusal("%s", why)
		}
	}
	grants := policy.Grants{Own: in.identity.own(), Inherited: in.identity.inherited(), Boundary: in.identity.boundary(), Session: in.session.own()}
	if p.Identity.ID == "" {
		grants.Own = p.Policies
	}
	if len(in.query.Extra) > 0 {
		grants.Own = slices.Concat(grants.Own, in.query.Extra)
	}
	if in.query.Enters != nil {
		return Verdict{Decision: grants.Enter(in.query.Enters, in)}
	}
	request := policy.Request{Action: in.query.Action, Resource: in.query.Resource, Context: in}
	if in.query.Trust == nil {
		return Verdict{Decision: grants.Evaluate(&request)}
	}
	forTrust := request
	trusted := in.query.Trust(&forTrust)
	if in.query.TrustSuffices && trusted.Allowed() && trusted.Match == policy.ByARN {
		// A Deny, the boundary and the session's policies still have their say.
		grants.Own = slices.Concat(grants.Own, allowAll)
	}
	if d := grants.Evaluate(&request); !d.Allowed() {
		return Verdict{Decision: d}
	}
	return Verdict{Decision: trusted}
}

var allowAll = builtIn("trust policy", `{"Statement": {"Effect": "Allow", "Action": "*", "Resource": "*"}}`)

// userTokenLimit says why a session or federation token may not do an action,
// whatever its user may. The limits are AWS's.
func userTokenLimit(kind Kind, action string, session *facts) (why string) {
	service, name, _ := strings.Cut(action, ":")
	is := func(other string) bool { return strings.EqualFold(name, other) }
	switch sts := strings.EqualFold(service, "sts"); {
	case strings.EqualFold(service, "iam"):
		return "a session or federation token cannot call IAM"
	case kind == KindFederated && len(session.own()) == 0:
		return "a federation token without a session policy may do nothing"
	case kind == KindFederated && sts:
		return "a federation token can call only GetCallerIdentity of STS"
	case sts && !slices.ContainsFunc([]string{"AssumeRole", "TagSession", "SetSourceIdentity"}, is):
		return "a session token can call only AssumeRole and GetCallerIdentity of STS"
	}
	return ""
}

// Lookup implements policy.Context. What describes the principal comes only
// from the catalog; for the rest, the query's keys win over the request's.
func (in *inputs) Lookup(key string) []string {
	if name, ok := strings.CutPrefix(key, principalTagPrefix); ok {
		if v := in.session.tag(name); v != nil {
			return v
		}
		return in.identity.tag(name)
	}
	if v := in.caller.lookup(key); v != nil {
		return v
	}
	if v := in.query.Context[key]; v != nil && !policy.DescribesPrincipal(key) {
		return v
	}
	for _, prefix := range [...]string{resourceTagPrefix, iamResourceTagPrefix} {
		if name, ok := strings.CutPrefix(key, prefix); ok {
			in.wantsResourceTags = true
			return in.resourceTag(name)
		}
	}
	if key == "aws:resourceaccount" {
		if strings.HasPrefix(in.query.Resource, "arn:aws:iam::aws:") {
			return []string{"aws"}
		}
		return []string{in.target().AccountID}
	}
	r := &in.caller.request
	switch {
	case key == "aws:currenttime" || key == "aws:epochtime":
		in.wantsTime = true
	case key == "aws:requestedregion" && r.HTTP != nil:
		return in.region()
	case key == "aws:sourceip" && r.SourceDoubt != "":
		in.doubt = r.addressInDoubt()
	}
	return r.Lookup(key)
}

func (in *inputs) resourceTag(key string) []string {
	values := in.resource.tag(key)
	if values == nil {
		for _, tag := range in.query.OtherTags {
			if strings.EqualFold(tag.Key, key) {
				values = append(values, tag.Value)
			}
		}
	}
	return values
}
