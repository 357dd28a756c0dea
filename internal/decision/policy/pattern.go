package policy

import (
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"
)

// A pattern matches text. Variables are pieces of their own and are never
// spliced into the pattern's source, so a value cannot become a wildcard.
type pattern struct {
	pieces []piece
	fold   bool // ignore letter case
	arn    bool // keep wildcards inside the ARN's leading segments
	// short is how many pieces were written, if they make an ARN with too few
	// segments, and otherwise 0.
	short int32
}

type pieceKind uint8

const (
	literal  pieceKind = iota
	anyRun             // *
	anyRune            // ?
	variable           // ${key} or ${key, 'fallback'}
)

type piece struct {
	kind       pieceKind
	oneSegment bool    // a variable whose value must not hold a colon
	text       string  // a literal, or a variable's key in lower case
	fallback   *string // nil if the variable has none
}

// A budget is the steps of matching that one decision has left. A step takes a few
// nanoseconds. Once the budget is spent nothing matches, and the decision is to deny.
type budget int

const (
	maxSteps budget = 1 << 20
	// bytesPerStep is how much plain text is compared or searched in one step.
	bytesPerStep = 16
)

func (b *budget) spent() bool { return *b < 0 }

func matchAny(patterns []pattern, s string, header int, ctx Context, left *budget) bool {
	for i := range patterns {
		if patterns[i].match(s, header, ctx, left) {
			return true
		}
	}
	return false
}

// match reports whether the pattern covers all of s. For an ARN pattern, header
// is arnHeader(s): within it only a final * may take a colon.
//
// Every piece but * matches in at most one way, so after a mismatch it is
// enough to lengthen the latest *. That bounds the work by len(s) times the
// length of the pattern.
func (p *pattern) match(s string, header int, ctx Context, left *budget) bool {
	if !p.arn {
		header = 0
	}
	next, at := 0, 0     // the piece to match, and where
	retry, from := -1, 0 // the piece after the latest *, and where that * ends
	for ; !left.spent(); *left-- {
		if next == len(p.pieces) {
			if at == len(s) {
				return true
			}
		} else {
			pc := &p.pieces[next]
			next++
			width := -1
			switch pc.kind {
			case anyRun:
				if next == len(p.pieces) {
					return true
				}
				retry, from = next, at
				continue
			case anyRune:
				width = wildWidth(s, at, header)
			case literal:
				width = prefixWidth(s[at:], pc.text, p.fold, left)
			case variable:
				value, ok := pc.resolve(ctx)
				if !ok {
					return false
				}
				width = prefixWidth(s[at:], value, p.fold, left)
			}
			if width >= 0 {
				at += width
				continue
			}
		}
		if retry < 0 {
			break
		}
		width := wildWidth(s, from, header)
		if width < 0 {
			break
		}
		from += width
		if pc := &p.pieces[retry]; pc.kind == literal && !p.fold && from >= header {
			from += skipTo(s[from:], pc.text, left)
		}
		next, at = retry, from
	}
	*left--
	return false
}

// skipTo returns where text first occurs in s, or the length of s.
func skipTo(s, text string, left *budget) int {
	i := strings.Index(s, text)
	if i < 0 {
		i = len(s)
	}
	*left -= budget(i / bytesPerStep)
	return i
}

// floatingRunes counts the ? that follow a *. Each is tried at every place in the text.
func floatingRunes(source string) int {
	_, afterStar, _ := strings.Cut(source, "*")
	return strings.Count(afterStar, "?")
}

func (p pattern) hasVariable() bool {
	return slices.ContainsFunc(p.pieces, func(pc piece) bool { return pc.kind == variable })
}

// resolve returns a variable's value. A key with several values has none.
func (pc *piece) resolve(ctx Context) (value string, ok bool) {
	if values := ctx.Lookup(pc.text); len(values) > 0 {
		value, ok = values[0], len(values) == 1
	} else if pc.fallback != nil {
		value, ok = *pc.fallback, true
	}
	return value, ok && (!pc.oneSegment || !strings.Contains(value, ":"))
}

// wildWidth returns the size of the character at s[at] if a wildcard may take
// it, or else -1.
func wildWidth(s string, at, header int) int {
	if at == len(s) || at < header && s[at] == ':' {
		return -1
	}
	_, size := utf8.DecodeRuneInString(s[at:])
	return size
}

// prefixWidth returns how many bytes of s match prefix, or -1.
func prefixWidth(s, prefix string, ignoreCase bool, left *budget) int {
	if !ignoreCase {
		*left -= budget(min(len(s), len(prefix)) / bytesPerStep)
		if strings.HasPrefix(s, prefix) {
			return len(prefix)
		}
		return -1
	}
	at := 0
	for _, want := range prefix {
		got, size := utf8.DecodeRuneInString(s[at:])
		if size == 0 || got != want && fold(got) != fold(want) {
			return -1
		}
		at += size
		*left--
	}
	return at
}

func fold(r rune) rune {
	switch {
	case r >= utf8.RuneSelf:
		return unicode.ToLower(unicode.ToUpper(r))
	case 'A' <= r && r <= 'Z':
		return r + 'a' - 'A'
	}
	return r
}

func appendFolded(buf []byte, s string) []byte {
	for _, r := range s {
		if r < utf8.RuneSelf && (r < 'A' || r > 'Z') {
			buf = append(buf, byte(r)) // most of an action; fold is too large to inline
		} else {
			buf = utf8.AppendRune(buf, fold(r))
		}
	}
	return buf
}

// arnColons is the number of colons before an ARN's resource part.
const arnColons = 5

// arnHeader returns the length of "arn:partition:service:region:account:" in
// s, or 0 if s is not an ARN.
func arnHeader(s string) int {
	if !strings.HasPrefix(s, "arn:") {
		return 0
	}
	for i, colons := 0, 0; i < len(s); i++ {
		if s[i] == ':' {
			if colons++; colons == arnColons {
				return i + 1
			}
		}
	}
	return 0
}
