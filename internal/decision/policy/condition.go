package policy

// A truth is the result of a test that may be impossible to make, as when a
// number is compared with "abc". In this order, min is AND and max is OR.
type truth int8

const (
	no truth = iota - 1
	unknown
	yes
)

func truthOf(b bool) truth {
	if b {
		return yes
	}
	return no
}

// A quantifier says how a key's several values combine.
type quantifier uint8

const (
	single quantifier = iota
	forAllValues
	forAnyValue
)

// A test reports whether one value of a request matches any that a condition lists.
type test func(value string) truth

// A condition is one operator applied to one key.
type condition struct {
	key string // in lower case
	// test is nil if the operator compares text. Then patterns are the listed values,
	// and a request's value that is not of the form leaves the condition in doubt.
	test       test
	patterns   []pattern
	form       textForm
	quantifier quantifier
	negated    bool
	ifMissing  truth
}

// A textForm is the sort of text that an operator compares.
type textForm uint8

const (
	anyText textForm = iota
	arnText
	boolText
)

func (c *condition) matches(value string, ctx Context, left *budget) truth {
	if c.test != nil {
		return c.test(value)
	}
	header, readable := 0, true
	switch c.form {
	case arnText:
		header = arnHeader(value)
		readable = header > 0
	case boolText:
		_, readable = parseBool(value)
	}
	if !readable {
		return unknown
	}
	return truthOf(matchAny(c.patterns, value, header, ctx, left))
}

func (c *condition) evaluate(ctx Context, left *budget) truth {
	values := ctx.Lookup(c.key)
	if len(values) == 0 {
		return c.ifMissing
	}
	if isInDoubt(values) {
		return unknown
	}
	all, some := yes, no
	for _, v := range values {
		t := c.matches(v, ctx, left)
		if c.negated {
			t = -t
		}
		all, some = min(all, t), max(some, t)
	}
	switch {
	case c.quantifier == forAnyValue:
		return some
	case c.quantifier == forAllValues, all == some:
		return all
	}
	// The values disagree and the policy does not say how to combine them.
	// Taking any one would let a permitted value carry a forbidden one along.
	return unknown
}
