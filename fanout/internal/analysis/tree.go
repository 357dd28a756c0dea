package analysis

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
)

// maxDepth bounds the nesting of a tree. A level of subqueries takes about five.
const maxDepth = 500

var (
	errUnknownTree = errors.New("this version of Postgres describes the query in a form that Lockstep does not know; use CacheTable or cache.New")
	errTooDeep     = fmt.Errorf("the query is nested more than %d nodes deep", maxDepth)
)

// A node is part of a pg_node_tree: a struct such as {VAR :varno 1}, a list, or a word.
// The tree's <> is nil, which every method takes.
type node struct {
	kind   string // of a struct
	fields []field
	items  []*node // of a list
	word   string  // as it is spelt, with backslashes
}

type field struct {
	name  string
	value *node
	rest  []string // further words, as the bytes of a constant are
}

func (n *node) is(kind string) bool { return n != nil && n.kind == kind }

func (n *node) field(name string) *field {
	if n != nil {
		for i := range n.fields {
			if n.fields[i].name == name {
				return &n.fields[i]
			}
		}
	}
	return nil
}

func (n *node) get(name string) *node {
	if f := n.field(name); f != nil {
		return f.value
	}
	return nil
}

func (n *node) text() string {
	if n == nil {
		return ""
	}
	return n.word
}

func (n *node) flag(name string) bool { return n.get(name).text() == "true" }

// int is zero for a field that is missing.
func (n *node) int(name string) int { return n.get(name).number() }

func (n *node) oid(name string) uint32 { return uint32(n.int(name)) }

func (n *node) number() int {
	number, _ := strconv.Atoi(n.text())
	return number
}

func (n *node) list() []*node {
	if n == nil {
		return nil
	}
	return n.items
}

func (n *node) len() int { return len(n.list()) }

func (n *node) item(i int) *node {
	if i < 0 || i >= n.len() {
		return nil
	}
	return n.items[i]
}

func parseTree(text string) (*node, error) {
	p := parser{rest: text}
	p.next()
	n := p.value(0)
	if p.err == nil && p.token != "" {
		p.err = errUnknownTree
	}
	return n, p.err
}

type parser struct {
	token, rest string // token is empty at the end
	err         error
}

// next splits as Postgres's own reader does: at white space and brackets, unless a backslash precedes them.
func (p *parser) next() (taken string) {
	const space, brackets = " \n\t", "(){}"
	taken, p.rest = p.token, strings.TrimLeft(p.rest, space)
	end := 0
	for end < len(p.rest) && strings.IndexByte(space+brackets, p.rest[end]) < 0 {
		if p.rest[end] == '\\' {
			end++
		}
		end++
	}
	end = min(max(end, 1), len(p.rest))
	p.token, p.rest = p.rest[:end], p.rest[end:]
	return taken
}

func (p *parser) value(depth int) *node {
	if depth > maxDepth {
		p.err = errTooDeep
		return nil
	}
	n := &node{}
	switch token := p.next(); token {
	case "<>":
		return nil
	case "", ")", "}":
		p.err = errUnknownTree
	case "(":
		for p.err == nil && p.token != ")" {
			n.items = append(n.items, p.value(depth+1))
		}
		p.next()
	case "{":
		for n.kind = p.next(); p.err == nil && p.token != "}"; {
			// A name may begin with a colon too, so the first word is taken whatever it looks like.
			f := field{name: strings.TrimPrefix(p.next(), ":"), value: p.value(depth + 1)}
			for p.err == nil && p.token != "}" && !strings.HasPrefix(p.token, ":") {
				f.rest = append(f.rest, p.value(depth+1).text())
			}
			n.fields = append(n.fields, f)
		}
		p.next()
	default:
		n.word = token
	}
	return n
}
