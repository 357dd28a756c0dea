package route

import (
	"errors"
	"fmt"
	"net/http"
	"strings"
	"unicode"
	"unicode/utf8"
)

// A Template is the resource of a route that some other router has matched.
type Template struct {
	text  string
	parts []part
}

// NewTemplate checks an action and its resource, as a Rule's are.
func NewTemplate(action, resource string) (*Template, error) {
	if action == "" || resource == "" {
		return nil, errors.New("the action and the resource are both required")
	}
	parts, err := splitResource(resource)
	return &Template{resource, parts}, errors.Join((&Rule{Action: action, Resource: resource}).checkRequirement(), err)
}

// ErrNoValue means that the router has no wildcard of a placeholder's name.
var ErrNoValue = errors.New("the route has no path value")

// Resource fills the placeholders from r's path values. No Table has checked that
// path, so a value that could pass for a different one is refused here.
//
// If a value ends with a slash, which a handler may drop, alias is the resource without it.
func (t *Template) Resource(r *http.Request) (resource, alias string, err error) {
	if t.parts[0].name == "" {
		return t.text, "", nil
	}
	var b strings.Builder
	b.Grow(len(t.text) + len(r.URL.Path))
	slash := -1
	for _, p := range t.parts {
		if b.WriteString(p.text); p.name == "" {
			continue
		}
		value := r.PathValue(p.name)
		switch {
		case value == "" && !strings.HasSuffix(r.Pattern, "{"+p.name+"...}"):
			return "", "", fmt.Errorf("%w named %q", ErrNoValue, p.name)
		case isPlain(value) && (p.rest || !strings.Contains(value, "/")):
		case strings.ContainsAny(value, ":*?"):
			return "", "", errReserved
		case !p.rest && strings.Contains(value, "/"), strings.HasPrefix(value, "/"), strings.Contains(value, "//"), hasDotSegment(value),
			strings.Contains(value, `\`), !utf8.ValidString(value), strings.ContainsFunc(value, unicode.IsControl):
			return "", "", errors.New("a path value that goes into the resource must be text without a stray slash, a backslash or a '.' or '..' segment")
		}
		if b.WriteString(value); strings.HasSuffix(value, "/") {
			slash = b.Len() - 1
		}
	}
	if resource = b.String(); slash >= 0 {
		alias = resource[:slash] + resource[slash+1:]
	}
	return resource, alias, nil
}
