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
func (t *Template) Resource(r *http.Request) (string, error) {
	if t.parts[0].name == "" {
		return t.text, nil
	}
	var b strings.Builder
	b.Grow(len(t.text) + len(r.URL.Path))
	for _, p := range t.parts {
		if b.WriteString(p.text); p.name == "" {
			continue
		}
		switch value := r.PathValue(p.name); {
		case value == "" && !strings.HasSuffix(r.Pattern, "{"+p.name+"...}"):
			return "", fmt.Errorf("%w named %q", ErrNoValue, p.name)
		case strings.ContainsAny(value, ":*?"):
			return "", errReserved
		case !p.rest && strings.Contains(value, "/"), strings.HasPrefix(value, "/"), strings.Contains(value, "//"), hasDotSegment(value),
			strings.Contains(value, `\`), !utf8.ValidString(value), strings.ContainsFunc(value, unicode.IsControl):
			return "", errors.New("a path value that goes into the resource must be text without a stray slash, a backslash or a '.' or '..' segment")
		default:
			b.WriteString(value)
		}
	}
	return b.String(), nil
}
