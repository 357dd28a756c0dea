package policy

import (
	"slices"
	"strings"
)

const (
	currentVersion = "2012-10-17"
	legacyVersion  = "2008-10-17" // the default; it has no variables
)

// Parse compiles an identity-based policy, a permissions boundary or a session
// policy. The document may be in any form that textfile.Decode reads. An error
// is one line that names the statement, the element and the place at fault.
func Parse(doc []byte) (*Policy, error) {
	return parse(doc, func(*node) bool { return false }, nil)
}

// ParseTrust is Parse for a role's trust policy, whose statements have a
// Principal in place of a Resource.
func ParseTrust(doc []byte) (*Policy, error) {
	return parse(doc, func(*node) bool { return true }, nil)
}

// Check reports what is wrong with a document of either kind. It is a trust
// policy if its first statement has a Principal.
func Check(doc []byte) (trust bool, err error) {
	_, err = parse(doc, func(first *node) bool {
		trust = first.child("Principal") != nil || first.child("NotPrincipal") != nil
		return trust
	}, nil)
	return trust, err
}

// A compiler turns a document's nodes into a Policy.
type compiler struct {
	policy    Policy
	trust     bool
	variables bool
	current   *statement // nil outside a statement
	element   string     // the one being compiled, for errors
}

// parse calls compiled, if it is set, after each statement.
func parse(doc []byte, isTrust func(firstStatement *node) bool, compiled func(*compiler, *node)) (*Policy, error) {
	root, err := readDocument(doc)
	if err != nil {
		return nil, err
	}
	var c compiler
	statements, err := c.header(root)
	if err != nil {
		return nil, err
	}
	c.trust = isTrust(statements[0])
	c.policy.statements = make([]statement, 0, len(statements))
	for _, n := range statements {
		c.current, c.element = &statement{start: n.start, end: n.end}, ""
		if err := c.statement(n); err != nil {
			return nil, err
		}
		if compiled != nil {
			compiled(&c, n)
		}
		c.policy.statements = append(c.policy.statements, *c.current)
	}
	c.policy.indexActions()
	c.policy.size += c.policy.measure()
	p := c.policy // a copy, so that the compiler is not kept alive
	return &p, nil
}

// maxScanned is the most listed actions, and statements, that are searched one
// by one. For so few a map saves little time and doubles the size.
const maxScanned = 8

// indexActions moves the listed actions to listedBy, unless they and the
// statements are few.
func (p *Policy) indexActions() {
	count := 0
	for i := range p.statements {
		count += len(p.statements[i].listed)
	}
	if max(count, len(p.statements)) <= maxScanned {
		return
	}
	p.listedBy = map[string][]int{}
	for i := range p.statements {
		for _, action := range p.statements[i].listed {
			if listed := p.listedBy[action]; len(listed) == 0 || listed[len(listed)-1] != i {
				p.listedBy[action] = append(listed, i)
			}
		}
		p.statements[i].listed = nil
	}
}

// header checks the top level and returns the statements, of which there is at
// least one.
func (c *compiler) header(root *node) ([]*node, error) {
	if err := c.object(root, "Version", "Id", "Statement"); err != nil {
		return nil, err
	}
	if _, err := c.text(root, "Id"); err != nil {
		return nil, err
	}
	if root.child("Version") != nil {
		version, err := c.choice(root, "Version", currentVersion, legacyVersion)
		if err != nil {
			return nil, err
		}
		c.variables = version == currentVersion
	}
	c.element = "Statement"
	n := root.child("Statement")
	if n == nil {
		return nil, c.errorf(root, "missing")
	}
	return c.nonEmpty(n)
}

func (c *compiler) statement(n *node) (err error) {
	if sid := n.child("Sid"); sid != nil {
		c.current.sid = sid.text
	}
	err = c.object(n, "Sid", "Effect", "Principal", "NotPrincipal", "Action", "NotAction", "Resource", "NotResource", "Condition")
	if err != nil {
		return err
	}
	if _, err := c.text(n, "Sid"); err != nil {
		return err
	}
	effect, err := c.choice(n, "Effect", "Allow", "Deny")
	if err != nil {
		return err
	}
	c.current.deny = effect == "Deny"
	if err := c.actions(n); err != nil {
		return err
	}
	target := c.resources
	if c.trust {
		target = c.principals
	}
	if err := target(n); err != nil {
		return err
	}
	if err := c.conditions(n.child("Condition")); err != nil {
		return err
	}
	if who := c.current.principals; who != nil && !c.current.deny {
		who.admitsStrangers = admitsStrangers(who.providers, n.child("Condition"))
	}
	return nil
}

func (c *compiler) actions(n *node) error {
	values, negated, err := c.either(n, "Action")
	if err != nil {
		return err
	}
	c.current.notAction = negated
	for _, v := range values {
		if v.text != "*" && strings.Index(v.text, ":") < 1 {
			return c.errorf(v, `%s is not "*" or an action with its service, such as "orders:Get"`, quote(v.text))
		}
		if strings.ContainsAny(v.text, "*?") {
			p, _, _ := syntax{wildcards: true, fold: true}.compile(v.text) // only variables can be malformed
			c.current.actions = append(c.current.actions, p)
			continue
		}
		c.current.listed = append(c.current.listed, string(appendFolded(nil, v.text)))
	}
	return nil
}

func (c *compiler) resources(n *node) error {
	if err := c.forbid(n, "only a trust policy names principals", "Principal", "NotPrincipal"); err != nil {
		return err
	}
	values, negated, err := c.either(n, "Resource")
	if err != nil {
		return err
	}
	for _, v := range values {
		if !strings.HasPrefix(v.text, "arn:") && !strings.HasPrefix(v.text, "*") && (!c.variables || !strings.HasPrefix(v.text, "${")) {
			return c.errorf(v, `%s is not "*" or an ARN, such as "arn:aws:orders:::order/*"`, quote(v.text))
		}
	}
	c.current.notResource = negated
	c.current.resources, err = c.patterns(arnSyntax, values)
	for _, p := range c.current.resources {
		// In a short ARN, such as "arn:aws:orders:*:order/7", a * may also
		// stand for the segments that are left out.
		if p.short > 0 {
			c.current.resources = append(c.current.resources, pattern{pieces: slices.Clip(p.pieces[:p.short])})
		}
	}
	return err
}

func (c *compiler) conditions(block *node) error {
	if block == nil {
		return nil
	}
	c.element = "Condition"
	if err := c.object(block); err != nil {
		return err
	}
	for _, keys := range block.children {
		c.element = "Condition"
		op, err := parseOperator(keys.key.text)
		if err != nil {
			return c.errorf(keys.key, "%v", err)
		}
		c.element = "Condition " + keys.key.text
		if err := c.object(keys); err != nil {
			return err
		}
		for _, n := range keys.children {
			c.element = "Condition " + keys.key.text + " " + quote(n.key.text)
			if err := c.condition(op, n); err != nil {
				return err
			}
		}
	}
	return nil
}

func (c *compiler) condition(op qualifiedOperator, n *node) error {
	key, values := n.key.text, n.items()
	if key == "" {
		return c.errorf(n.key, "the key is empty")
	}
	for _, v := range values {
		if !slices.Contains([]nodeKind{stringNode, numberNode, boolNode}, v.kind) {
			return c.errorf(v, "expected a string, number or boolean, found %s", v.kind)
		}
	}
	c.current.keys = append(c.current.keys, key)
	compiled, err := op.compile(c, key, values)
	c.current.conditions = append(c.current.conditions, compiled)
	return err
}

// patterns compiles values that may hold variables.
func (c *compiler) patterns(x syntax, values []*node) ([]pattern, error) {
	x.variables = c.variables
	patterns := make([]pattern, len(values))
	for i, v := range values {
		p, keys, err := x.compile(v.text)
		if err != nil {
			return nil, c.errorf(v, "%v", err)
		}
		patterns[i] = p
		c.current.keys = append(c.current.keys, keys...)
	}
	return patterns, nil
}
