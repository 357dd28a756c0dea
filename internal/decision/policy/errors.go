package policy

import (
	"fmt"
	"strconv"

	"github.com/lockstep-cache/lockstep/internal/base/spelling"
)

func (p Position) errorf(format string, args ...any) error {
	return fmt.Errorf("%s (line %d, column %d)", fmt.Sprintf(format, args...), p.Line, p.Column)
}

// errorf reports a fault at n, naming the statement and element being compiled.
func (c *compiler) errorf(n *node, format string, args ...any) error {
	var where string
	if c.current != nil {
		where = statementName(len(c.policy.statements)+1, c.current.sid) + ": "
	}
	if c.element != "" {
		where += c.element + ": "
	}
	return n.start.errorf("%s%s", where, fmt.Sprintf(format, args...))
}

// maxQuoted is the most characters of a document that one quotation repeats.
const maxQuoted = 128

// quote makes a document's text safe to show on one line of a message.
func quote(s string) string {
	if runes := []rune(s); len(runes) > maxQuoted {
		s = string(runes[:maxQuoted]) + "…"
	}
	return strconv.Quote(s)
}

// suggest returns a clause that offers the known word nearest to a misspelt
// one, or nothing if none is near.
func suggest(word string, known []string) string {
	if len(word) > maxQuoted {
		return ""
	}
	return spelling.Hint("%q", spelling.Corrected(word, known))
}
