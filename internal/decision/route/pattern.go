package route

import (
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"regexp"
	"strings"
	"unicode"
)

// A pattern is a route's match as the most lenient service would read it: without
// regard to letter case or a final slash.
type pattern struct {
	method, host string
	// segments are folded. An empty one is a wildcard.
	segments []string
	// subtree means that any further segments may follow.
	subtree bool
}

// parsePattern reads a match that a ServeMux accepts, and also returns its path.
func parsePattern(match string) (p pattern, path string, err error) {
	slash := strings.IndexByte(match, '/')
	p.host, path = match[:slash], match[slash:]
	if space := strings.LastIndexAny(p.host, " \t"); space >= 0 {
		p.method, p.host = strings.TrimSpace(p.host[:space]), p.host[space+1:]
	}
	switch {
	case p.method == "ANY" || p.method == "ALL":
		return p, "", fmt.Errorf("%s is not a method; for every method, write match = %q", p.method, p.host+path)
	case p.method != "" && !validMethod(p.method):
		return p, "", errMethod
	case p.host != "" && (p.host != canonicalHost(p.host) || !hostPattern.MatchString(p.host)):
		return p, "", errors.New("the host must be an exact name in lower case, without a port")
	case checkPath(path) != nil:
		return p, "", fmt.Errorf("it can match nothing: %w", checkPath(path))
	}
	if err := checkSpelling(match[:slash], path); err != nil {
		return p, "", err
	}

	p.subtree = strings.HasSuffix(path, "/") || strings.HasSuffix(path, "...}")
	for segment := range strings.SplitSeq(path[1:], "/") {
		switch {
		case segment == "" || segment == "{$}" || strings.HasSuffix(segment, "...}"):
		case segment[0] == '{':
			p.segments = append(p.segments, "")
		default:
			literal, _ := url.PathUnescape(segment) // checkPath has done so once
			p.segments = append(p.segments, foldPath(literal))
		}
	}
	return p, path, nil
}

// Other routers' wildcards, which a ServeMux takes literally.
var (
	foreignRest = regexp.MustCompile(`^(\*+\w*|\.\.\.|\.[*+]|\(\.[*+]\)|:\w+[*+]|<path:\w+>|\[+\.\.\.\w+\]+)$`)
	foreignName = regexp.MustCompile(`^(?::(\w+)|<(?:\w+:)?(\w+)>|\[(\w+)\]|\*)$`)
	foreignSign = regexp.MustCompile(`^:|[*?<>\[\]|^\s]|\.\+|\(:|[.-]:|\$$`)
)

// checkSpelling refuses a path that its author cannot have meant literally. Such a
// route would match nothing, and leave its requests to a laxer one.
func checkSpelling(prefix, path string) error {
	segments := strings.Split(path, "/")
	for i, segment := range segments {
		switch name := foreignName.FindStringSubmatch(segment); {
		case i == len(segments)-1 && foreignRest.MatchString(segment):
			segments[i] = ""
		case segment == "*":
			segments[i] = fmt.Sprintf("{part%d}", i)
		case name != nil:
			segments[i] = "{" + name[1] + name[2] + name[3] + "}"
		case foreignSign.MatchString(segment):
			return fmt.Errorf("%q would be taken literally; write {name} for one whole segment, "+
				"end the path with a slash for everything below it, or percent-encode a character that is meant literally", segment)
		}
	}
	if meant := strings.Join(segments, "/"); meant != path {
		return fmt.Errorf("its wildcard would be taken literally; write match = %q", prefix+meant)
	}
	return nil
}

// foldPath drops a decoded path's final slash and its letter case. Going through upper
// case joins the likes of 'ı' and 'ſ' to 'i' and 's', as Java does.
func foldPath(path string) string {
	return strings.Map(func(c rune) rune { return unicode.ToLower(unicode.ToUpper(c)) }, strings.TrimSuffix(path, "/"))
}

// matches takes a folded path, and ignores the host.
func (p *pattern) matches(method, path string) bool {
	if p.method != "" && p.method != method && (p.method != http.MethodGet || method != http.MethodHead) {
		return false
	}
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
