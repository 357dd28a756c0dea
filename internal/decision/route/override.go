package route

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"errors"
	"mime"
	"net/http"
	"regexp"
	"slices"
	"strings"
)

// Many frameworks run the method that a field of this name gives, and not the request's own.
const overrideField = "_method"

const (
	maxOverrides = 8
	// maxNameBytes of a field's name are enough to tell whether it is an override.
	maxNameBytes = 256
)

var errOverride = errors.New("a method override must be the plain name of a method, and neither CONNECT nor TRACE")

// A Scanner finds the method overrides in a body as the body streams by. It is given
// the bytes that it has not yet passed, and passes the first n. If those hold an
// override, it returns that too. With n zero it needs more, unless the body has ended.
//
// Frameworks parse bodies in different ways, so a Scanner finds whatever any of them
// might take for the field, and fails where it cannot tell the value.
type Scanner func(data []byte, atEOF bool) (n int, method string, err error)

var (
	boundaryParameter = regexp.MustCompile(`(?i)boundary([^=]*)="?([^";,]*)`)
	charsetParameter  = regexp.MustCompile(`charset[^=]*=["\s]*([^";\s]*)`)
	wideCharset       = regexp.MustCompile(`charset.*utf-?(7|16|32)`)
	// In these character sets, a field's name has the same bytes as in ASCII.
	asciiCharset = regexp.MustCompile(`^(utf-?8|(us-)?ascii|iso-?8859-\d+|latin-?1|windows-(125\d|31j)|shift[_-]jis|euc-..|gb\w+|big5|koi8-.)$`)
)

// Scanners returns a Scanner for each form in which a service might read r's body.
// There are none if every method has the same routes at r's path. A Scanner reads the
// bytes that it is given, so the caller must see to a Content-Encoding.
func (t *Table) Scanners(r *http.Request) (scanners []Scanner, err error) {
	if r.Method != http.MethodPost || r.ContentLength == 0 {
		return nil, nil
	}
	path := foldPath(r.URL.Path)
	if !slices.ContainsFunc(t.withMethod, func(route *Route) bool { return route.matchesPath(path) }) {
		return nil, nil
	}
	if len(r.Header["Content-Type"]) > 1 {
		return nil, errors.New("the request has more than one Content-Type")
	}
	contentType := r.Header.Get("Content-Type")
	lower := strings.ToLower(contentType)
	if strings.Contains(lower, "/json") || strings.Contains(lower, "+json") { // Laravel's test
		if wideCharset.MatchString(lower) {
			return nil, errors.New("JSON must be in UTF-8, as another charset could hide a method override")
		}
		scanners = append(scanners, new(jsonScanner).scan)
	}
	isMultipart := strings.HasPrefix(lower, "multipart/")
	switch {
	case isMultipart && strings.Contains(lower, "boundary"):
		_, parameters, _ := mime.ParseMediaType(contentType)
		found := boundaryParameter.FindAllStringSubmatch(contentType, -1)
		if len(found) != 1 || found[0][1] != "" || found[0][2] == "" || found[0][2] != parameters["boundary"] || strings.Count(lower, "boundary=") != 1 {
			return nil, errors.New("a multipart body must have one plain boundary")
		}
		scanners = append(scanners, multipartScanner("--"+found[0][2]).scan)
	case isMultipart || lower == "" || lower[0] == ';' || lower[0] == ',': // Rack reads these as forms
		return append(scanners, new(formScanner).scan), nil
	case strings.Contains(lower, "x-www-form-urlencoded"):
		scanners = append(scanners, new(formScanner).scan)
	default:
		return scanners, nil
	}
	for _, charset := range charsetParameter.FindAllStringSubmatch(lower, -1) {
		if !asciiCharset.MatchString(charset[1]) {
			return nil, errors.New("a form's charset must extend ASCII, as UTF-8 does")
		}
	}
	return scanners, nil
}

func queryMethods(query string) (methods []string, err error) {
	var s formScanner
	for data := []byte(query); len(data) > 0; {
		n, method, err := s.scan(data, true)
		if err != nil {
			return nil, err
		}
		if method != "" {
			methods = append(methods, method)
		}
		data = data[n:]
	}
	return methods, nil
}

// A formScanner reads a query or a URL-encoded form. Some parsers also split at ';'.
type formScanner struct{ midField bool }

func (s *formScanner) scan(data []byte, atEOF bool) (n int, method string, err error) {
	for n < len(data) && method == "" {
		field, length := data[n:], len(data)-n
		end := bytes.IndexAny(field, "&;")
		if end >= 0 {
			field, length = field[:end], end+1
		}
		if !s.midField {
			var decided bool
			if method, decided, err = readField(field, end >= 0 || atEOF); err != nil || !decided {
				return n, "", err
			}
		}
		n += length
		s.midField = end < 0
	}
	return n, method, nil
}

// readField returns a field's value if the field is an override. Rack drops brackets
// round a name, and PHP drops spaces before a name, ends it at NUL and reads '.' as '_'.
func readField(field []byte, whole bool) (method string, decided bool, err error) {
	if len(field) == 0 || strings.IndexByte("_.[] +%", field[0]) < 0 {
		return "", true, nil
	}
	rawName, value, hasValue := bytes.Cut(field, []byte("="))
	name := strings.TrimLeft(unescape(rawName[:min(len(rawName), maxNameBytes)]), "[] ")
	isOverride := formName.MatchString(name)
	if !isOverride && (len(name) >= len(overrideField+"%00") || len(rawName) <= maxNameBytes && (whole || hasValue)) {
		return "", true, nil
	}
	if len(rawName) > maxNameBytes {
		return "", false, errOverride
	}
	return unescape(value), whole, nil
}

var formName = regexp.MustCompile(`(?i)^[_.]method($|[\[\]\x00])`)

// unescape leaves a malformed escape as it is, as most services do and net/url does not.
func unescape(text []byte) string {
	out := make([]byte, 0, len(text))
	for i := 0; i < len(text); i++ {
		c := text[i]
		if c == '+' {
			c = ' '
		} else if c == '%' && i+2 < len(text) {
			if decoded, err := hex.AppendDecode(nil, text[i+1:i+3]); err == nil {
				c, i = decoded[0], i+2
			}
		}
		out = append(out, c)
	}
	return string(out)
}

// A multipartScanner is the delimiter of a multipart body. It reads the headers of each part.
type multipartScanner []byte

var (
	partName = regexp.MustCompile(`(?i)(name\s*=|content-id\s*:)["'\s\[\]]*[_.]method([^\w.-]|$)`)
	// RFC 2231 and RFC 2047 can spell any name.
	encodedPartName = regexp.MustCompile(`(?i)\bname(\*|\s*=\s*"?=\?)`)
	unclearPart     = regexp.MustCompile(`(?i)[^\r]\n|base64`)
)

func (delimiter multipartScanner) scan(data []byte, atEOF bool) (n int, method string, err error) {
	switch start := bytes.Index(data, delimiter); {
	case start < 0 && atEOF:
		return len(data), "", nil
	case start < 0:
		return max(0, len(data)-len(delimiter)+1), "", nil
	case start > 0:
		return start, "", nil
	}
	// Rack does not count the delimiter's own line break towards the blank line.
	head, rest, whole := bytes.Cut(data[min(len(data), len(delimiter)+1):], []byte("\r\n\r\n"))
	if !whole && !atEOF {
		return 0, "", nil
	}
	head = bytes.ReplaceAll(head, []byte(`\`), nil)
	switch {
	case encodedPartName.Match(head):
		return 0, "", errors.New("a form field's name must not be encoded, as it could hide a method override")
	case !partName.Match(head):
		return len(data) - len(rest), "", nil
	case !whole || unclearPart.Match(head) || bytes.Contains(head, delimiter):
		return 0, "", errOverride
	}
	value, _, whole := bytes.Cut(rest, delimiter)
	if !whole && !atEOF {
		return 0, "", nil
	}
	return len(data) - len(rest) + len(value), string(bytes.TrimSpace(value)), nil
}

// A jsonScanner reads the members of a JSON object, but not those of objects within it.
type jsonScanner struct {
	depth             int
	inString, escaped bool
	// afterName means that the last string was the override's name, and no comma has followed.
	afterName bool
}

// maxJSONName is the length of the override's name, or of any method, with every letter escaped.
const maxJSONName = len(`"\u0000"`) * len(overrideField)

// Members of JSON documents have other uses, so only these values count there.
var jsonMethods = []string{"GET", "HEAD", "PUT", "PATCH", "DELETE", "OPTIONS"}

func (s *jsonScanner) scan(data []byte, atEOF bool) (n int, method string, err error) {
	for ; n < len(data) && method == ""; n++ {
		switch c := data[n]; {
		case s.escaped:
			s.escaped = false
		case s.inString:
			s.inString, s.escaped = c != '"', c == '\\'
		case c == '{' || c == '[':
			s.depth++
		case c == '}' || c == ']':
			s.depth--
		case c == ',':
			s.afterName = false
		case c == '"':
			if s.depth == 1 || s.afterName { // Express takes the first item of an array.
				ahead := data[n:min(len(data), n+maxJSONName)]
				end := bytes.IndexByte(ahead[1:], '"')
				if end < 0 && len(ahead) < maxJSONName && !atEOF {
					return n, "", nil
				}
				method = s.read(ahead[:end+2])
			}
			s.inString = true
		}
	}
	return n, method, nil
}

// read takes a short string with its quotation marks, and returns it if it is an override.
func (s *jsonScanner) read(quoted []byte) (method string) {
	var text string
	if s.afterName || bytes.ContainsAny(quoted, `_\`) {
		_ = json.Unmarshal(quoted, &text) // Neither the name nor a method is cut short or malformed.
	}
	if s.afterName && slices.Contains(jsonMethods, strings.ToUpper(text)) {
		method = text
	}
	s.afterName = text == overrideField
	return method
}
