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
type test func(value string, ctx Context) truth

// A condition is one operator applied to one key.
type condition struct {
	key        string // in lower case
	test       test
	quantifier quantifier
	negated    bool
	ifMissing  truth
}

func (c *condition) evaluate(ctx Context) truth {
	values := ctx.Lookup(c.key)
	if len(values) == 0 {
		return c.ifMissing
	}
	if isInDoubt(values) {
		return unknown
	}
	all, some := yes, no
	for _, v := range values {
		t := c.test(v, ctx)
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
