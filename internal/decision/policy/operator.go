package policy

import (
	"bytes"
	"encoding/base64"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"time"
)

// A testBuilder compiles the values that a condition lists.
type testBuilder func(c *compiler, values []*node) (test, error)

// An operator either has a build, or compares text of a form with patterns of a syntax.
type operator struct {
	build   testBuilder
	syntax  syntax
	form    textForm
	negated bool
}

const nullOperator = "Null"

var operators = func() map[string]operator {
	all := map[string]operator{
		"Bool":         {syntax: syntax{fold: true}, form: boolText},
		"BinaryEquals": {build: binaryTest},
		nullOperator:   {build: nullTest},
	}
	pair := func(name, opposite string, op operator) {
		all[name] = op
		op.negated = true
		all[opposite] = op
	}
	pair("StringEquals", "StringNotEquals", operator{})
	pair("StringEqualsIgnoreCase", "StringNotEqualsIgnoreCase", operator{syntax: syntax{fold: true}})
	pair("StringLike", "StringNotLike", operator{syntax: syntax{wildcards: true}})
	pair("ArnEquals", "ArnNotEquals", operator{syntax: arnSyntax, form: arnText})
	pair("ArnLike", "ArnNotLike", operator{syntax: arnSyntax, form: arnText})
	pair("IpAddress", "NotIpAddress", operator{build: addressTest})
	for family, ordered := range map[string]func(lo, hi int) testBuilder{
		"Numeric": orderedTest(parseDecimal, decimal.compare, "a number"),
		"Date":    orderedTest(parseDate, time.Time.Compare, "a date, such as 2026-01-31T12:00:00Z, or seconds since 1970"),
	} {
		pair(family+"Equals", family+"NotEquals", operator{build: ordered(0, 0)})
		all[family+"LessThan"] = operator{build: ordered(-1, -1)}
		all[family+"LessThanEquals"] = operator{build: ordered(-1, 0)}
		all[family+"GreaterThan"] = operator{build: ordered(1, 1)}
		all[family+"GreaterThanEquals"] = operator{build: ordered(0, 1)}
	}
	return all
}()

var arnSyntax = syntax{wildcards: true, arn: true}

// A qualifiedOperator is an operator with its prefix and suffix, such as
// ForAnyValue:StringLikeIfExists.
type qualifiedOperator struct {
	operator
	quantifier quantifier
	ifExists   bool
	null       bool
}

func parseOperator(written string) (qualifiedOperator, error) {
	var op qualifiedOperator
	name := written
	if rest, ok := strings.CutPrefix(name, "ForAllValues:"); ok {
		name, op.quantifier = rest, forAllValues
	} else if rest, ok := strings.CutPrefix(name, "ForAnyValue:"); ok {
		name, op.quantifier = rest, forAnyValue
	}
	name, op.ifExists = strings.CutSuffix(name, "IfExists")
	plain, known := operators[name]
	op.operator, op.null = plain, name == nullOperator
	switch {
	case !known:
		return op, fmt.Errorf("unknown operator %s%s", quote(written), suggest(written, operatorNames()))
	case op.null && op.ifExists:
		return op, errors.New("the Null operator cannot take IfExists")
	}
	return op, nil
}

func operatorNames() []string {
	var names []string
	for _, prefix := range []string{"", "ForAllValues:", "ForAnyValue:"} {
		for _, name := range slices.Sorted(maps.Keys(operators)) {
			names = append(names, prefix+name)
			if name != nullOperator {
				names = append(names, prefix+name+"IfExists")
			}
		}
	}
	return names
}

// ifMissing is the condition's result for a request that lacks its key.
func (op qualifiedOperator) ifMissing(values []*node) truth {
	switch {
	case op.ifExists, op.quantifier == forAllValues:
		return yes
	case op.quantifier == forAnyValue:
		return no
	case op.null:
		return truthOf(slices.ContainsFunc(values, func(n *node) bool { return strings.EqualFold(n.text, "true") }))
	}
	return truthOf(op.negated)
}

// compile returns the condition that applies the operator to the values.
func (op qualifiedOperator) compile(c *compiler, key string, values []*node) (out condition, err error) {
	out = condition{key: strings.ToLower(key), form: op.form, quantifier: op.quantifier, negated: op.negated, ifMissing: op.ifMissing(values)}
	if op.build != nil {
		out.test, err = op.build(c, values)
		return out, err
	}
	if out.patterns, err = c.patterns(op.syntax, values); err != nil {
		return out, err
	}
	c.policy.size += patternsSize(out.patterns)
	for i, n := range values {
		if _, ok := parseBool(n.text); op.form == boolText && !ok && !out.patterns[i].hasVariable() {
			return out, c.errorf(n, "%s is not true or false", quote(n.text))
		}
	}
	return out, nil
}

// nullTest is reached only for a key that is present.
func nullTest(c *compiler, values []*node) (test, error) {
	absent, err := parseEach(c, values, parseBool, "true or false")
	result := truthOf(slices.Contains(absent, false))
	return func(string) truth { return result }, err
}

// orderedTest makes the tests that pass when the comparison of the request's
// value with a listed one is between lo and hi.
func orderedTest[T any](parse func(string) (T, bool), compare func(T, T) int, what string) func(lo, hi int) testBuilder {
	return func(lo, hi int) testBuilder {
		return func(c *compiler, values []*node) (test, error) {
			listed, err := parseEach(c, values, parse, what)
			return func(v string) truth {
				got, ok := parse(v)
				if !ok {
					return unknown
				}
				return truthOf(slices.ContainsFunc(listed, func(want T) bool {
					order := compare(got, want)
					return lo <= order && order <= hi
				}))
			}, err
		}
	}
}

func addressTest(c *compiler, values []*node) (test, error) {
	ranges, err := parseEach(c, values, parseRange, "an IP address or CIDR range")
	return func(v string) truth {
		addr, err := netip.ParseAddr(v)
		if err != nil {
			return unknown
		}
		addr = addr.Unmap().WithZone("")
		return truthOf(slices.ContainsFunc(ranges, func(r netip.Prefix) bool { return r.Contains(addr) }))
	}, err
}

func binaryTest(c *compiler, values []*node) (test, error) {
	listed, err := parseEach(c, values, func(s string) ([]byte, bool) {
		b, err := base64.StdEncoding.DecodeString(s)
		return b, err == nil
	}, "base64")
	return func(v string) truth {
		var buf [256]byte
		got, err := base64.StdEncoding.AppendDecode(buf[:0], []byte(v))
		if err != nil {
			return unknown
		}
		return truthOf(slices.ContainsFunc(listed, func(want []byte) bool { return bytes.Equal(got, want) }))
	}, err
}

func parseEach[T any](c *compiler, values []*node, parse func(string) (T, bool), what string) ([]T, error) {
	parsed := make([]T, len(values))
	c.policy.size += sliceSize(parsed)
	for i, n := range values {
		c.policy.size += len(n.text) // a number keeps its digits, and base64 its bytes
		var ok bool
		if parsed[i], ok = parse(n.text); ok {
			continue
		}
		if strings.Contains(n.text, "${") {
			return nil, c.errorf(n, "%s is not %s; only String, Arn and Bool operators take variables", quote(n.text), what)
		}
		return nil, c.errorf(n, "%s is not %s", quote(n.text), what)
	}
	return parsed, nil
}
