package policy

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
)

// A syntax says which characters of a pattern's source are special.
type syntax struct {
	wildcards bool
	variables bool
	fold      bool
	arn       bool
}

var variableSyntax = regexp.MustCompile(`^\$\{\s*([^\s,{}][^,{}]*?)\s*(,\s*'([^']*)'\s*)?\}`)

// compile also returns the keys of the pattern's variables, as written.
func (x syntax) compile(source string) (p pattern, keys []string, err error) {
	p.fold = x.fold
	for rest := source; rest != ""; {
		n := x.plainWidth(rest)
		switch {
		case n > 0:
			p.pieces = append(p.pieces, piece{kind: literal, text: rest[:n]})
		case rest[0] == '*':
			n = len(rest) - len(strings.TrimLeft(rest, "*"))
			p.pieces = append(p.pieces, piece{kind: anyRun})
		case rest[0] == '?':
			n = 1
			p.pieces = append(p.pieces, piece{kind: anyRune})
		default:
			m := variableSyntax.FindStringSubmatch(rest)
			if m == nil {
				return p, nil, fmt.Errorf("%s has a malformed variable; write ${key} or ${key, 'default'}, and ${$} for a plain $", quote(source))
			}
			n = len(m[0])
			if key := m[1]; key == "*" || key == "?" || key == "$" {
				p.pieces = append(p.pieces, piece{kind: literal, text: key})
			} else {
				keys = append(keys, key)
				pc := piece{kind: variable, text: strings.ToLower(key)}
				if m[2] != "" {
					pc.fallback = new(m[3])
				}
				p.pieces = append(p.pieces, pc)
			}
		}
		rest = rest[n:]
	}
	if x.arn {
		p.segment(source)
	}
	p.pieces = slices.Clone(p.pieces) // without the spare capacity that append left
	return p, keys, nil
}

// plainWidth returns the length of the text before the first special character.
func (x syntax) plainWidth(s string) int {
	for i := range len(s) {
		if x.wildcards && (s[i] == '*' || s[i] == '?') || x.variables && strings.HasPrefix(s[i:], "${") {
			return i
		}
	}
	return len(s)
}

// segment makes the pattern match an ARN segment by segment.
func (p *pattern) segment(source string) {
	colons := 0
	var leading []*piece // the variables before the resource part
	for i := range p.pieces {
		switch pc := &p.pieces[i]; {
		case pc.kind == literal:
			colons += strings.Count(pc.text, ":")
		case pc.kind == variable && colons < arnColons:
			leading = append(leading, pc)
		}
	}
	switch {
	case strings.HasPrefix(source, "${"):
		// The variable stands for an ARN, colons and all.
	case colons >= arnColons:
		for _, pc := range leading {
			pc.oneSegment = true
		}
	case !strings.HasPrefix(source, "arn:"):
		return // such as "*": it has no segments
	case len(leading) > 0:
		p.short = int32(len(p.pieces))
	default:
		p.short = int32(len(p.pieces))
		// As on AWS, the segments that are left out are wildcards.
		for range arnColons - colons {
			p.pieces = append(p.pieces, piece{kind: literal, text: ":"}, piece{kind: anyRun})
		}
	}
	p.arn = true
}
