package route

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
)

// A part of a resource is fixed text, then perhaps a value from the path.
type part struct {
	text    string
	name    string // of the wildcard; empty for none
	segment int    // which segment of the path that is
	rest    bool   // and all that follow it
}

// foreignPlaceholder matches :id and ${id}, which make a resource that no Deny would name.
var foreignPlaceholder = regexp.MustCompile(`/:(\w+)|\$\{(\w+)\}`)

// splitResource splits a resource at its placeholders.
func splitResource(template string) ([]part, error) {
	if template != "" && template != "*" && (!strings.HasPrefix(template, "arn:") || strings.Count(template, ":") < 5) {
		return nil, fmt.Errorf("the resource must be * or an ARN, arn:partition:service:region:account:name, not %q", template)
	}
	if found := foreignPlaceholder.FindStringSubmatch(template); found != nil {
		return nil, fmt.Errorf("%s in the resource would not be replaced by a path value; write {%s}", strings.TrimPrefix(found[0], "/"), found[1]+found[2])
	}
	var parts []part
	for template != "" {
		text, after, opened := strings.Cut(template, "{")
		name, after, closed := strings.Cut(after, "}")
		if opened != closed || strings.Contains(text, "}") {
			return nil, errors.New("the resource's braces do not pair up")
		}
		p := part{text: text}
		if p.name, p.rest = strings.CutSuffix(name, "..."); opened && (p.name == "" || p.name == "$") {
			return nil, notAWildcard(p.name)
		}
		parts, template = append(parts, p), after
	}
	return parts, nil
}

func notAWildcard(name string) error {
	return fmt.Errorf("the resource uses {%s}, which is not a wildcard in match", name)
}

// parseResource finds a resource's placeholders among the wildcards of the pattern's path.
func parseResource(template, path string) ([]part, error) {
	parts, err := splitResource(template)
	segments := strings.Split(path, "/")
	for i := range parts {
		if p := &parts[i]; p.name != "" {
			p.segment = slices.IndexFunc(segments, func(s string) bool { return s == "{"+p.name+"}" || s == "{"+p.name+"...}" })
			if p.segment < 0 {
				return nil, notAWildcard(p.name)
			}
			p.rest = strings.HasSuffix(segments[p.segment], "...}")
		}
	}
	return parts, err
}

var errReserved = errors.New("a path value that goes into the resource must not hold ':', '*' or '?'")

// ResourceFor returns the resource for a decoded path that the route matched.
//
// A value that could pass for a wildcard or a further ARN segment is refused.
// Escaping it would be less safe: a Deny that names the value would miss it.
func (r *Route) ResourceFor(path string) (string, error) {
	if len(r.resource) == 1 && r.resource[0].segment == 0 {
		return r.Resource, nil
	}
	var b strings.Builder
	b.Grow(len(r.Resource) + len(path))
	for _, p := range r.resource {
		if b.WriteString(p.text); p.segment == 0 {
			continue
		}
		value := path
		for range p.segment {
			_, value, _ = strings.Cut(value, "/")
		}
		if !p.rest {
			value, _, _ = strings.Cut(value, "/")
		}
		if strings.ContainsAny(value, ":*?") {
			return "", errReserved
		}
		b.WriteString(value)
	}
	return b.String(), nil
}
