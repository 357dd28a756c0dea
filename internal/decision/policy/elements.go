package policy

import (
	"slices"
	"strings"
)

// object checks that n is an object with no key repeated and, if any are given,
// none but the known ones.
func (c *compiler) object(n *node, known ...string) error {
	if err := c.expect(n, objectNode); err != nil {
		return err
	}
	seen := make(map[string]bool, len(n.children))
	for _, child := range n.children {
		key := child.key.text
		if seen[key] {
			return c.errorf(child.key, "duplicate key %s", quote(key))
		}
		if len(known) > 0 && !slices.Contains(known, key) {
			return c.errorf(child.key, "unknown element %s%s", quote(key), suggest(key, known))
		}
		seen[key] = true
	}
	return nil
}

func (c *compiler) expect(n *node, kind nodeKind) error {
	if n.kind != kind {
		return c.errorf(n, "expected %s, found %s", kind, n.kind)
	}
	return nil
}

// text returns an optional element that must be a string, or nil.
func (c *compiler) text(parent *node, element string) (*node, error) {
	c.element = element
	n := parent.child(element)
	if n == nil {
		return nil, nil
	}
	return n, c.expect(n, stringNode)
}

// choice returns a required element that must be one of a few words.
func (c *compiler) choice(parent *node, element string, words ...string) (string, error) {
	n, err := c.text(parent, element)
	switch {
	case err != nil:
		return "", err
	case n == nil:
		return "", c.errorf(parent, "missing")
	case !slices.Contains(words, n.text):
		return "", c.errorf(n, `%s is not "%s"`, quote(n.text), strings.Join(words, `" or "`))
	}
	return n.text, nil
}

func (c *compiler) nonEmpty(n *node) ([]*node, error) {
	items := n.items()
	if len(items) == 0 {
		return nil, c.errorf(n, "the list is empty")
	}
	return items, nil
}

// texts returns the values of a string or a list of them.
func (c *compiler) texts(n *node) ([]*node, error) {
	for _, item := range n.items() {
		if err := c.expect(item, stringNode); err != nil {
			return nil, err
		}
	}
	return c.nonEmpty(n)
}

// either returns the values of an element or of its Not form. A statement has
// exactly one of the two.
func (c *compiler) either(parent *node, element string) (values []*node, negated bool, err error) {
	c.element = element
	n, not := parent.child(element), parent.child("Not"+element)
	switch {
	case n == nil && not == nil:
		return nil, false, c.errorf(parent, "missing; a statement needs %s or Not%[1]s", element)
	case n != nil && not != nil:
		return nil, false, c.errorf(not.key, "cannot be used with Not%s", element)
	case not != nil:
		n, c.element = not, "Not"+element
	}
	values, err = c.texts(n)
	return values, not != nil, err
}

func (c *compiler) forbid(parent *node, reason string, elements ...string) error {
	for _, element := range elements {
		if n := parent.child(element); n != nil {
			c.element = element
			return c.errorf(n.key, "%s", reason)
		}
	}
	return nil
}
