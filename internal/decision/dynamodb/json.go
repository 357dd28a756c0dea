package dynamodb

import (
	"bytes"
	"encoding/json"
	"slices"
	"strconv"
	"strings"
	"unicode/utf16"
	"unicode/utf8"
)

const (
	// An item nests 32 deep, at two levels of JSON each, inside a few of envelope.
	maxJSONDepth = 80
	// maxParts limits the members and elements that are read of one document.
	maxParts = 100_000
	// partBytes is the memory that one of those takes, beside its name.
	partBytes = 160
	// budgetStep is the least that is asked of a Budget, so that most calls ask nothing.
	budgetStep = 32 << 10
)

// A Budget is asked before more memory is taken. Its error ends the work, and is
// returned as it is. A nil Budget sets no limit.
type Budget func(bytes int64) error

// A reader takes values apart. It keeps the first error and returns zero values
// from then on, so that its callers can read straight through.
type reader struct {
	budget      Budget
	parts, owed int
	err         error
}

func (r *reader) spend(bytes int) {
	r.owed += bytes
	if r.owed < budgetStep || r.budget == nil || r.err != nil {
		return
	}
	r.owed, r.err = 0, r.budget(int64(r.owed))
}

func (r *reader) fail(errorType, format string, args ...any) {
	if r.err == nil {
		r.err = Errorf(errorType, format, args...)
	}
}

// document refuses JSON that two parsers might read differently, or too deep.
func (r *reader) document(body []byte) *value {
	if !utf8.Valid(body) || !json.Valid(body) {
		r.fail(Serialization, "the body is not valid JSON in UTF-8")
		return nil
	}
	depth, inString := 0, false
	for i := 0; i < len(body) && r.err == nil; i++ {
		switch c := body[i]; {
		case c == '"':
			inString = !inString
		case c == '\\':
			if first := escapedRune(body[i:]); utf16.IsSurrogate(first) {
				if i += len(`\u0000`); utf16.DecodeRune(first, escapedRune(body[i:])) == utf8.RuneError {
					r.fail(Serialization, "the body has half of a surrogate pair")
				}
			}
			i++
		case inString:
		case c == '{' || c == '[':
			if depth++; depth > maxJSONDepth {
				r.fail(Validation, "the body nests more than %d levels deep", maxJSONDepth)
			}
		case c == '}' || c == ']':
			depth--
		}
	}
	return &value{raw: bytes.TrimSpace(body)}
}

// escapedRune reads a leading \uXXXX from valid JSON, or returns 0.
func escapedRune(b []byte) rune {
	if !bytes.HasPrefix(b, []byte(`\u`)) {
		return 0
	}
	n, _ := strconv.ParseUint(string(b[2:6]), 16, 16)
	return rune(n)
}

// is reports whether v is there and starts as a value of the wanted kind does.
func (r *reader) is(v *value, first byte, what, kind string) bool {
	if r.err == nil && v != nil && v.raw[0] != first {
		r.fail(Serialization, "%s must be %s", what, kind)
	}
	return r.err == nil && v != nil
}

// tally counts parts that have been read against the document's limit.
func (r *reader) tally(parts int, what string) {
	if r.parts += parts; r.parts > maxParts {
		r.fail(Validation, "the body has more than %d attributes, parameters and list entries in all, counting to %s", maxParts, what)
	}
	r.spend(parts * partBytes)
}

// each calls fn for the parts of an object or a list.
func (r *reader) each(v *value, what string, fn func(name string, part *value)) {
	for quoted, raw := range parts(v.raw) {
		r.tally(1, what)
		if r.spend(len(quoted)); r.err != nil {
			return
		}
		fn(unquote(quoted), &value{raw: raw})
	}
}

// object reads an object whose names are the caller's own, such as an item.
func (r *reader) object(v *value, what string) map[string]*value {
	if !r.is(v, '{', what, "an object") {
		return nil
	}
	if v.members == nil {
		v.members = map[string]*value{}
		r.each(v, what, func(name string, part *value) {
			if v.members[name] != nil {
				r.fail(Serialization, "%s has %.64q twice", what, name)
			}
			v.members[name] = part
		})
	}
	return v.members
}

// structure reads an object whose names must be among known, which is separated
// by spaces. Case counts: a server that folds it would read "tablename" too.
// A null member is an absent one.
func (r *reader) structure(v *value, what, known string) map[string]*value {
	members := r.object(v, what)
	names := strings.Fields(known)
	for name, member := range members {
		if !slices.Contains(names, name) {
			r.fail(AccessDenied, "the gateway cannot analyse the parameter %.64q of %s", name, what)
		}
		if member.isNull() {
			delete(members, name)
		}
	}
	return members
}

func (r *reader) list(v *value, what string) []*value {
	if !r.is(v, '[', what, "a list") {
		return nil
	}
	if v.items == nil {
		r.each(v, what, func(_ string, part *value) { v.items = append(v.items, part) })
	}
	return v.items
}

func (r *reader) text(v *value, what string) string {
	if !r.is(v, '"', what, "a string") {
		return ""
	}
	if r.spend(len(v.raw)); r.err != nil {
		return ""
	}
	return unquote(v.raw)
}

func (r *reader) texts(v *value, what string) (texts []string) {
	for _, item := range r.list(v, what) {
		texts = append(texts, r.text(item, "each of "+what))
	}
	return texts
}

// required returns a member that must be there.
func (r *reader) required(members map[string]*value, name string) *value {
	if members[name] == nil {
		r.fail(Validation, "%s is required", name)
	}
	return members[name]
}

// choice reads a member that must be one of choices. The first is the default.
func (r *reader) choice(members map[string]*value, name string, choices ...string) string {
	if members[name] == nil {
		return choices[0]
	}
	text := r.text(members[name], name)
	if !slices.Contains(choices, text) {
		r.fail(Validation, "%s must be one of %s", name, strings.Join(choices, ", "))
	}
	return text
}

// count checks the size of a collection.
func (r *reader) count(n, limit int, what string) {
	if n < 1 || n > limit {
		r.fail(Validation, "%s must have from 1 to %d entries", what, limit)
	}
}
