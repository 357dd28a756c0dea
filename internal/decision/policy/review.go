package policy

import (
	"errors"
	"strings"
)

// A Kind is the use that a document is for.
type Kind uint8

// The kinds. Inline also stands for a session's policy, a token scope's and an OIDC issuer's.
const (
	Inline Kind = iota
	Managed
	Trust
)

// A Level is a sort of Finding.
type Level string

// The levels.
const (
	// Refused is a mistake that keeps a document from being saved. Parse takes it, so
	// that what is stored still loads.
	Refused Level = "refused"
	// Warning is a part that AWS accepts and that never matches here.
	Warning Level = "warning"
)

// A Finding is something to say of a document that parses.
type Finding struct {
	Level Level `json:"level"`
	// Message is one line that names the statement, the element and the place.
	Message string `json:"message"`
}

// maxFindings is the most that one document gets of each level.
const maxFindings = 50

// A Reviewer looks for what Parse lets through and cannot work as it was meant.
// Of names, it checks only those of IAM, STS and DynamoDB.
type Reviewer struct {
	Kind      Kind
	Holder    Holder
	Providers Providers
}

// Accept is Parse for a document that is about to be saved: it also fails with
// the first finding that is Refused.
func (r Reviewer) Accept(doc []byte) (*Policy, error) {
	p, found, err := r.run(doc, Refused)
	if err == nil && len(found) > 0 {
		return nil, errors.New(found[0].Message)
	}
	return p, err
}

// Review returns the findings of the given levels, by statement. The error is Parse's.
func (r Reviewer) Review(doc []byte, levels ...Level) ([]Finding, error) {
	_, found, err := r.run(doc, levels...)
	return found, err
}

func (r Reviewer) run(doc []byte, levels ...Level) (*Policy, []Finding, error) {
	v := review{Reviewer: r, left: map[Level]int{}}
	for _, level := range levels {
		v.left[level] = maxFindings
	}
	p, err := parse(doc, func(*node) bool { return r.Kind == Trust }, v.statement)
	return p, v.found, err
}

// A review is one Reviewer's pass over one document.
type review struct {
	Reviewer
	c     *compiler
	left  map[Level]int // how many more findings of each level are wanted
	found []Finding
	// floating counts the document's ? that follow a *.
	floating int
}

// maxFloating keeps a document within a decision's budget, for a resource of any length.
const maxFloating = 128

func (r *review) wants(level Level) bool { return r.left[level] > 0 }

func (r *review) add(level Level, at *node, format string, args ...any) {
	if r.wants(level) {
		r.left[level]--
		r.found = append(r.found, Finding{level, r.c.errorf(at, format, args...).Error()})
	}
}

// statement reviews one that has just compiled.
func (r *review) statement(c *compiler, n *node) {
	r.c = c
	for _, element := range n.children {
		switch c.element = element.key.text; c.element {
		case "Action", "NotAction":
			for _, v := range element.items() {
				r.action(v)
				r.cost(v)
			}
		case "Resource", "NotResource":
			for _, v := range element.items() {
				r.variables(v, c.current.notResource)
				r.resource(v)
				r.cost(v)
			}
		case "Principal":
			r.tenants(element)
		case "Condition":
			r.conditions(element)
		}
	}
}

func (r *review) conditions(block *node) {
	for _, operator := range block.children {
		r.c.element = "Condition " + operator.key.text
		op, _ := parseOperator(operator.key.text) // It has compiled.
		for _, values := range operator.children {
			r.key(values.key, values.key.text, op.ifMissing(values.items()) == yes)
			for _, v := range values.items() {
				r.variables(v, op.negated)
				if op.syntax.wildcards {
					r.cost(v)
				}
			}
		}
	}
}

func (r *review) cost(pattern *node) {
	before := r.floating
	r.floating += floatingRunes(pattern.text)
	if before <= maxFloating && r.floating > maxFloating {
		r.add(Refused, pattern, "the document has more than %d ? that follow a *, which would make its decisions slow", maxFloating)
	}
}

func (r *review) variables(v *node, negated bool) {
	if !strings.Contains(v.text, "${") {
		return
	}
	_, keys, _ := syntax{variables: true}.compile(v.text) // If that fails, variables are off, and it was not meant as one.
	if r.c.variables {
		for _, key := range keys {
			r.key(v, key, negated)
		}
	} else if len(keys) > 0 {
		level := Warning
		if r.Kind == Managed || r.c.current.deny && !negated {
			level = Refused
		}
		r.add(level, v, `%s has a variable, which is plain text without "Version": %q`, quote(v.text), currentVersion)
	}
}
