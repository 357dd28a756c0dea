package route

import (
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"regexp"
	"strings"
	"unicode"
	"unicode/utf8"
)

const maxPathBytes = 8 << 10

var errMethod = errors.New("the method must be in upper case, and neither CONNECT nor TRACE")

// checkRequest refuses a request that has no one reading, and returns the methods
// that its override headers name.
func checkRequest(r *http.Request) (methods []string, err error) {
	if !validMethod(r.Method) {
		return nil, errMethod
	}
	for name, values := range r.Header {
		switch {
		case name == "" || name[0]|0x20 != 'x':
		case HeaderIs(name, "x-original-url") || HeaderIs(name, "x-rewrite-url"):
			return nil, fmt.Errorf("the header %s is not allowed", name) // Some frameworks route by it.
		case HeaderIs(name, "x-http-method-override") || HeaderIs(name, "x-http-method") || HeaderIs(name, "x-method-override"):
			methods = append(methods, strings.FieldsFunc(strings.Join(values, ","), func(c rune) bool { return c == ',' || c == ' ' })...)
		}
	}
	if rest, ok := strings.CutPrefix(r.URL.Path, "/"); ok && r.URL.RawPath == "" && len(rest) < maxPathBytes && isPlain(rest) {
		return methods, nil
	}
	path := SentPath(r.URL)
	if strings.ContainsFunc(path, func(c rune) bool { return c == ' ' || c > unicode.MaxASCII }) {
		return nil, errors.New("the path is ambiguous: a space or a byte outside ASCII is not percent-encoded")
	}
	return methods, checkPath(path)
}

// isPlain reports, in one pass, that the segments after a slash need no further check.
// Most do not: they hold only letters, digits, '-', '_' and '.', and none is empty or starts with a dot.
func isPlain(segments string) bool {
	previous := byte('/')
	for _, c := range []byte(segments) {
		if !isAlphanumeric(c) && c != '-' && c != '_' && (c != '.' && c != '/' || previous == '/') {
			return false
		}
		previous = c
	}
	return true
}

func isAlphanumeric(c byte) bool { return 'a' <= c|0x20 && c|0x20 <= 'z' || '0' <= c && c <= '9' }

// SentPath returns a request's path as its client spelt it, which is what a Table checks.
// URL.EscapedPath may not: it respells the whole of a path in which one byte lacks its escape.
func SentPath(u *url.URL) string {
	if u.RawPath != "" {
		return u.RawPath
	}
	return u.EscapedPath()
}

// HeaderIs reports whether a service might take a header for want, which has only letters
// and hyphens. CGI-style servers read an underscore, a dot or other punctuation as a hyphen.
func HeaderIs(name, want string) bool {
	if len(name) != len(want) {
		return false
	}
	for i := range len(want) {
		if c := name[i]; isAlphanumeric(c) && c|0x20 != want[i]|0x20 || !isAlphanumeric(c) && want[i] != '-' {
			return false
		}
	}
	return true
}

// HasStrayPunctuation reports whether a header's name has any but hyphens.
func HasStrayPunctuation(name string) bool {
	for _, c := range []byte(name) {
		if c != '-' && !isAlphanumeric(c) {
			return true
		}
	}
	return false
}

// validMethod refuses CONNECT, which has no path, and TRACE, which would echo
// the headers that the gateway adds.
func validMethod(method string) bool {
	return method != "" && method != http.MethodConnect && method != http.MethodTrace &&
		!strings.ContainsFunc(method, func(c rune) bool { return (c < 'A' || c > 'Z') && c != '-' })
}

// checkPath refuses a path, as sent, whose segments servers disagree about.
func checkPath(raw string) error {
	if len(raw) > maxPathBytes {
		return fmt.Errorf("the path is longer than %d bytes", maxPathBytes)
	}
	path, err := url.PathUnescape(raw)
	var fault string
	switch {
	case err != nil || !utf8.ValidString(path):
		fault = "it is not percent-encoded UTF-8"
	case !strings.HasPrefix(raw, "/"):
		fault = "it does not start with a slash"
	case strings.ContainsAny(raw, ";#") || strings.Contains(path, `\`) || strings.ContainsFunc(path, unicode.IsControl):
		fault = "it has a semicolon, a '#', a backslash or a control character"
	case hasEscape(raw, "2f") || hasEscape(path, "2f", "5c", "2e"):
		fault = "it has an encoded slash, or a slash or dot that is encoded twice"
	case strings.Contains(path, "//"):
		fault = "it has an empty segment"
	case hasDotSegment(path):
		fault = "it has a '.' or '..' segment"
	default:
		return nil
	}
	return errors.New("the path is ambiguous: " + fault)
}

func hasEscape(text string, codes ...string) bool {
	for {
		var found bool
		if _, text, found = strings.Cut(text, "%"); !found || len(text) < 2 {
			return false
		}
		for _, code := range codes {
			if strings.EqualFold(text[:2], code) {
				return true
			}
		}
	}
}

func hasDotSegment(path string) bool {
	for segment := range strings.SplitSeq(path, "/") {
		if segment, _, _ = strings.Cut(segment, ";"); segment == "." || segment == ".." {
			return true
		}
	}
	return false
}

// hostPattern leaves out lists, user names and the like, of which services read different parts.
var hostPattern = regexp.MustCompile(`^([\w.-]+|\[[\da-fA-F:.]+\])(:\d*)?$`)

// canonicalHost folds the spellings of one host together.
func canonicalHost(host string) string {
	return strings.TrimRight(strings.ToLower(withoutPort(host)), ".")
}

func withoutPort(host string) string {
	if colon := strings.LastIndexByte(host, ':'); colon > strings.LastIndexByte(host, ']') {
		return host[:colon]
	}
	return host
}
