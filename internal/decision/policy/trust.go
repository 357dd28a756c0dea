package policy

import (
	"regexp"
	"slices"
	"strings"
)

// A Caller is someone who asks to assume a role.
type Caller struct {
	AccountID string
	// ARNs are all the names that the caller goes by: a user's ARN, or a
	// session's and its role's. Unique ids may be among them.
	ARNs []string
	// Federated is the identity provider that vouches for the caller, as a
	// policy would name it. When it is set the other fields are ignored.
	Federated string
	// KnownTenant says that the provider's settings have already kept out the
	// tokens of its other customers.
	KnownTenant bool
}

// A Match is the way in which a statement's Principal names a caller. A
// greater one is more specific.
type Match uint8

// The ways to match.
const (
	NoMatch    Match = iota
	ByWildcard       // "*"
	ByAccount        // its account's id or root ARN
	ByProvider       // Caller.Federated
	ByARN            // one of Caller.ARNs
)

type principals struct {
	anyone    bool
	accounts  []string
	names     []string // ARNs and unique ids
	providers []string
	// admitsStrangers are those of an Allow's providers that everyone shares, and
	// whose tenant it does not test.
	admitsStrangers []string
}

// Trusts decides whether a trust policy admits the caller. The request's
// Resource is ignored. Of several statements that allow, the decision names
// the one with the most specific Match.
func (p *Policy) Trusts(c Caller, r *Request) Decision {
	var buf [actionBuffer]byte
	q, d := newQuery(r), Decision{Layer: TrustLayer}
	for i, s := range p.about(r.Action, appendFolded(buf[:0], r.Action), &q.left) {
		match := s.matchCaller(&c)
		if match == NoMatch || !s.deny && match <= d.Match || !s.conditionsHold(&q) {
			continue
		}
		d = Named{Policy: p}.decidedBy(i, TrustLayer)
		if d.Match = match; s.deny {
			break
		}
	}
	if q.left.spent() {
		return Named{Policy: p}.tooCostly(TrustLayer)
	}
	return d
}

func (s *statement) matchCaller(c *Caller) Match {
	p, federated := s.principals, c.Federated != ""
	switch {
	case p == nil, federated && !c.KnownTenant && slices.Contains(p.admitsStrangers, c.Federated):
		return NoMatch
	case federated && slices.Contains(p.providers, c.Federated):
		return ByProvider
	case !federated && slices.ContainsFunc(c.ARNs, func(arn string) bool { return slices.Contains(p.names, arn) }):
		return ByARN
	case !federated && slices.Contains(p.accounts, c.AccountID):
		return ByAccount
	case p.anyone && (!federated || s.deny):
		// "*" keeps out the holder of an outside token but never lets one in.
		return ByWildcard
	}
	return NoMatch
}

// PrincipalARNs lists, sorted, the users, roles and sessions that a trust
// policy names by ARN, in Allow and Deny statements alike.
func (p *Policy) PrincipalARNs() []string {
	var arns []string
	for i := range p.statements {
		who := p.statements[i].principals
		if who == nil {
			continue
		}
		for _, name := range who.names {
			if strings.HasPrefix(name, "arn:") {
				arns = append(arns, name)
			}
		}
	}
	slices.Sort(arns)
	return slices.Compact(arns)
}

var (
	accountPrincipal = regexp.MustCompile(`^(?:(\d{12})|arn:[a-z-]+:iam::(\d{12}):root)$`)
	namedPrincipal   = regexp.MustCompile(`^(?:arn:[a-z-]+:(?:iam::\d{12}:(?:user|role)|sts::\d{12}:(?:assumed-role/[^/]+|federated-user))/\S+|A(?:ID|RO)A[A-Z0-9]{12,})$`)
)

func (c *compiler) principals(parent *node) error {
	if err := c.forbid(parent, "not allowed in a trust policy; use a Deny with a condition on aws:PrincipalArn", "NotPrincipal"); err != nil {
		return err
	}
	if err := c.forbid(parent, "not allowed in a trust policy, whose resource is its role", "Resource", "NotResource"); err != nil {
		return err
	}
	c.element, c.current.principals = "Principal", &principals{}
	n := parent.child("Principal")
	switch {
	case n == nil:
		return c.errorf(parent, "missing; every statement of a trust policy needs one")
	case n.kind == stringNode && n.text == "*":
		c.current.principals.anyone = true
		return nil
	case n.kind != objectNode || len(n.children) == 0:
		return c.errorf(n, `expected "*" or an object with AWS, Federated or Service`)
	}
	if err := c.object(n, "AWS", "Federated", "Service"); err != nil {
		return err
	}
	for _, group := range n.children {
		c.element = "Principal " + group.key.text
		for _, v := range group.items() {
			if v.kind == numberNode {
				v.kind = stringNode // an account id without its quotes
			}
		}
		values, err := c.texts(group)
		if err != nil {
			return err
		}
		for _, v := range values {
			if err := c.principal(group.key.text, v); err != nil {
				return err
			}
		}
	}
	return nil
}

func (c *compiler) principal(kind string, v *node) error {
	p := c.current.principals
	switch account := accountPrincipal.FindStringSubmatch(v.text); {
	case kind == "AWS" && v.text == "*":
		p.anyone = true
	case v.text == "":
		return c.errorf(v, "the name is empty")
	case strings.ContainsAny(v.text, "*?"), strings.Contains(v.text, "${"):
		return c.errorf(v, "%s has a wildcard or variable; name the principal in full, or use a condition", quote(v.text))
	case kind == "Service":
		// No caller is an AWS service, so the name is checked and matches nobody.
	case kind == "Federated":
		p.providers = append(p.providers, v.text)
	case account != nil:
		p.accounts = append(p.accounts, account[1]+account[2])
	case namedPrincipal.MatchString(v.text):
		p.names = append(p.names, v.text)
	default:
		return c.errorf(v, "%s is not a 12-digit account id or the ARN of an account's root, a user, a role or a session", quote(v.text))
	}
	return nil
}
