package route

import (
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"unicode"
)

// A pattern is a route's match as the most lenient service would read it: without
// regard to letter case or a final slash.
type pattern struct {
	// method, host and path are what a ServeMux is given.
	method, host, path string
	// segments are folded. An empty one is a wildcard.
	segments []string
	// subtree means that any further segments may follow.
	subtree bool
}

// parsePattern reads a match. If the match has a slip, the error shows the line to
// write, but only if that line would load.
func parsePattern(match string) (pattern, error) {
	d := readDraft(match)
	p, err := d.parse()
	if err == nil && len(d.slips) > 0 {
		err = fmt.Errorf("%s; write match = %q", strings.Join(d.slips, "; "), d)
	}
	return p, err
}

// foreignSign marks a segment that its author cannot have meant literally.
var foreignSign = regexp.MustCompile(`^:|[*?<>\[\]|^\s]|\.\+|\(:|[.-]:|\$$`)

func (d draft) parse() (pattern, error) {
	p := pattern{method: d.method, host: canonicalHost(d.host), path: d.path}
	switch {
	case d.method != "" && !slices.Contains(routeMethods, d.method):
		return p, fmt.Errorf("a route names one method, or none to cover them all, and %q is not among %s", d.method, strings.Join(routeMethods, ", "))
	case d.host != "" && (p.host != strings.TrimSuffix(d.host, ".") || !hostPattern.MatchString(p.host)):
		return p, errors.New("the host must be an exact name in lower case, without a port")
	case d.path == "":
		return p, errors.New("it needs a path")
	case checkPath(d.path) != nil:
		return p, fmt.Errorf("it can match nothing: %w", checkPath(d.path))
	}

	p.subtree = strings.HasSuffix(d.path, "/") || strings.HasSuffix(d.path, "...}")
	for segment := range strings.SplitSeq(d.path[1:], "/") {
		switch {
		case foreignSign.MatchString(segment):
			return p, fmt.Errorf("%q would be taken literally; write {name} for one whole segment, "+
				"end the path with a slash for everything below it, or percent-encode a character that is meant literally", segment)
		case segment == "" || segment == "{$}" || strings.HasSuffix(segment, "...}"):
		case segment[0] == '{':
			p.segments = append(p.segments, "")
		default:
			literal, _ := url.PathUnescape(segment) // checkPath has done so once
			p.segments = append(p.segments, foldPath(literal))
		}
	}
	return p, register(http.NewServeMux(), &Route{pattern: p})
}

// foldPath drops a decoded path's final slash and its letter case. Going through upper
// case joins the likes of 'ı' and 'ſ' to 'i' and 's', as Java does.
func foldPath(path string) string {
	return strings.Map(func(c rune) rune { return unicode.ToLower(unicode.ToUpper(c)) }, strings.TrimSuffix(path, "/"))
}

func (p *pattern) matchesMethod(method string) bool {
	return p.method == "" || p.method == method || p.method == http.MethodGet && method == http.MethodHead
}

// matchesPath takes a folded path.
func (p *pattern) matchesPath(path string) bool {
	for _, want := range p.segments {
		if path == "" {
			return false
		}
		segment, _, _ := strings.Cut(path[1:], "/")
		if want != "" && want != segment {
			return false
		}
		path = path[1+len(segment):]
	}
	return p.subtree || path == ""
}

// narrows reports whether p is more specific than other, where both match one request.
func (p *pattern) narrows(other *pattern) bool {
	byMethod := p.method != other.method && (other.method == "" || p.method == http.MethodHead)
	return other.covers(p) && (byMethod || !p.covers(other))
}

// covers reports whether p matches every path that other matches.
func (p *pattern) covers(other *pattern) bool {
	if len(other.segments) < len(p.segments) || !p.subtree && (other.subtree || len(other.segments) > len(p.segments)) {
		return false
	}
	for i, segment := range p.segments {
		if segment != "" && segment != other.segments[i] {
			return false
		}
	}
	return true
}
