package policy

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"unicode/utf8"

	"github.com/lockstep-cache/lockstep/internal/base/textfile"
)

// Limits on what the parser reads. IAM's quotas, which are far lower, are
// applied where a policy is stored.
const (
	MaxSize  = 1 << 20 // bytes, as UTF-8
	maxDepth = 16      // objects and lists; a valid policy needs 6
)

type nodeKind uint8

const (
	nullNode nodeKind = iota
	stringNode
	numberNode
	boolNode
	listNode
	objectNode
)

func (k nodeKind) String() string {
	return [...]string{"null", "a string", "a number", "a boolean", "a list", "an object"}[k]
}

// A node is a JSON value with what json.Unmarshal would lose: its place, the
// order and repeats of its keys, and a number's digits.
type node struct {
	kind       nodeKind
	text       string  // of a string, number or boolean
	children   []*node // of a list or object
	key        *node   // its name in the enclosing object
	start, end Position
}

func (n *node) child(key string) *node {
	for _, c := range n.children {
		if c.key != nil && c.key.text == key {
			return c
		}
	}
	return nil
}

// items returns the elements of a list, or else the value itself.
func (n *node) items() []*node {
	if n.kind == listNode {
		return n.children
	}
	return []*node{n}
}

func readDocument(raw []byte) (*node, error) {
	text, err := textfile.Decode(raw)
	switch {
	case err != nil:
		return nil, err
	case len(text) > MaxSize:
		return nil, fmt.Errorf("the document has %d bytes; the limit is %d", len(text), MaxSize)
	case len(bytes.TrimSpace(text)) == 0:
		return nil, errors.New("the document is empty")
	}
	r := reader{text: text, decoder: json.NewDecoder(bytes.NewReader(text)), position: Position{1, 1}}
	// Unlike Decoder.Token, Unmarshal says exactly where the syntax fails.
	if bad, ok := errors.AsType[*json.SyntaxError](json.Unmarshal(text, new(json.RawMessage))); ok {
		at := max(int(bad.Offset)-1, 0)
		return nil, r.locate(at).errorf("not valid JSON: %s", explainSyntax(bad, text, at))
	}
	r.decoder.UseNumber()
	return r.value(1)
}

// explainSyntax names the mistakes that people make when they edit or paste JSON.
func explainSyntax(bad *json.SyntaxError, text []byte, at int) string {
	switch r, _ := utf8.DecodeRune(text[at:]); {
	case bad.Error() == "unexpected end of JSON input":
		return "the document ends too soon"
	case (r == '}' || r == ']') && bytes.HasSuffix(bytes.TrimSpace(text[:at]), []byte(",")):
		return fmt.Sprintf("remove the comma before %q", r)
	case r == '#', bytes.HasPrefix(text[at:], []byte("//")), bytes.HasPrefix(text[at:], []byte("/*")):
		return "comments are not allowed"
	case r == '\'', r == '“', r == '”', r == '‘', r == '’':
		return fmt.Sprintf(`found %c where a plain " belongs`, r)
	case bytes.HasPrefix(text[at:], []byte("```")):
		return "remove the Markdown code fence"
	case r >= utf8.RuneSelf:
		return fmt.Sprintf("unexpected character %#U", r)
	}
	return bad.Error()
}

// A reader builds nodes from text that is known to be valid JSON.
type reader struct {
	text     []byte
	decoder  *json.Decoder
	offset   int
	position Position // of offset
}

// locate returns the position of an offset no lower than the last one.
func (r *reader) locate(offset int) Position {
	for ; r.offset < offset; r.offset++ {
		if b := r.text[r.offset]; b == '\n' {
			r.position = Position{r.position.Line + 1, 1}
		} else if utf8.RuneStart(b) {
			r.position.Column++
		}
	}
	return r.position
}

func (r *reader) token() (json.Token, Position, error) {
	rest := bytes.TrimLeft(r.text[r.decoder.InputOffset():], " \t\n,:")
	token, err := r.decoder.Token()
	return token, r.locate(len(r.text) - len(rest)), err
}

func (r *reader) value(depth int) (*node, error) {
	token, start, err := r.token()
	if err != nil {
		return nil, err
	}
	n := &node{start: start}
	switch t := token.(type) {
	case string:
		n.kind, n.text = stringNode, t
	case json.Number:
		n.kind, n.text = numberNode, t.String()
	case bool:
		n.kind, n.text = boolNode, strconv.FormatBool(t)
	case json.Delim:
		if depth > maxDepth {
			return nil, start.errorf("the document is nested more than %d deep", maxDepth)
		}
		if n.kind = listNode; t == '{' {
			n.kind = objectNode
		}
		return n, r.children(n, depth+1)
	}
	return n, nil
}

func (r *reader) children(n *node, depth int) (err error) {
	for r.decoder.More() {
		var key *node
		if n.kind == objectNode {
			if key, err = r.value(depth); err != nil {
				return err
			}
		}
		child, err := r.value(depth)
		if err != nil {
			return err
		}
		child.key = key
		n.children = append(n.children, child)
	}
	_, n.end, err = r.token()
	return err
}
