// Package route is a gateway's route table: it says what a request needs before
// it may pass. It does no I/O.
package route

import (
	"errors"
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"strings"
)

// Rule is one route as the configuration spells it. Exactly one of Public,
// Authenticated, AllPermissions, AnyPermission and Action is set.
type Rule struct {
	// Match is a net/http pattern.
	Match          string   `toml:"match"`
	Public         bool     `toml:"public,omitzero"`
	Authenticated  bool     `toml:"authenticated,omitzero"`
	AllPermissions []string `toml:"all_permissions,omitzero"`
	AnyPermission  []string `toml:"any_permission,omitzero"`
	Action         string   `toml:"action,omitzero"`
	// Resource goes with Action. {name} in it is that wildcard's value in Match.
	Resource string `toml:"resource,omitzero"`
}

// Requirement says in words who may pass.
func (r *Rule) Requirement() string {
	switch {
	case r.Public:
		return "public"
	case r.Authenticated:
		return "any authenticated caller"
	case r.AllPermissions != nil:
		return "all of the permissions " + strings.Join(r.AllPermissions, ", ")
	case r.AnyPermission != nil:
		return "one of the permissions " + strings.Join(r.AnyPermission, ", ")
	}
	return r.Action + " on " + r.Resource
}

// Permits reports whether held meets the rule's permissions, if it has any.
func (r *Rule) Permits(held []string) bool {
	for _, wanted := range r.AllPermissions {
		if !slices.Contains(held, wanted) {
			return false
		}
	}
	return r.AnyPermission == nil || slices.ContainsFunc(r.AnyPermission, func(p string) bool { return slices.Contains(held, p) })
}

// Route is a rule that has been checked.
type Route struct {
	Rule
	pattern
	resource []part
	// alone is the Match of only this route, which most requests share.
	alone Match
}

// ServeHTTP is never called. It lets a ServeMux hold routes and find them.
func (*Route) ServeHTTP(http.ResponseWriter, *http.Request) {}

// Table finds the route for a request. It is safe for concurrent use.
type Table struct {
	mux *http.ServeMux
	// guarded is the routes that are not public.
	guarded []*Route
	// withMethod is the routes that name a method.
	withMethod []*Route
	// byHost means that some route names a host.
	byHost bool
}

// Compile checks the rules. Its error names each route that is wrong.
func Compile(rules []Rule) (*Table, error) {
	t := &Table{mux: http.NewServeMux()}
	var errs []error
	routes := make([]*Route, len(rules)) // nil where a rule is wrong
	for i, rule := range rules {
		var err error
		if routes[i], err = newRoute(rule); err == nil {
			err = t.add(routes[i], routes[:i])
		}
		if err != nil {
			errs = append(errs, fmt.Errorf("route %d (%q): %w", i+1, rule.Match, err))
		}
	}
	return t, errors.Join(errs...)
}

func newRoute(rule Rule) (*Route, error) {
	if rule.Match == "" {
		return nil, errors.New("match is required")
	}
	pattern, err := parsePattern(rule.Match)
	if err != nil {
		return nil, err
	}
	if err := rule.checkRequirement(); err != nil {
		return nil, err
	}
	resource, err := parseResource(rule.Resource, pattern.path)
	if err != nil {
		return nil, err
	}
	r := &Route{Rule: rule, pattern: pattern, resource: resource}
	r.alone = Match{r}
	return r, nil
}

func (t *Table) add(r *Route, earlier []*Route) error {
	t.byHost = t.byHost || r.host != ""
	if r.method != "" {
		t.withMethod = append(t.withMethod, r)
	}
	if !r.Public {
		t.guarded = append(t.guarded, r)
	}
	err := register(t.mux, r)
	if err != nil {
		// The mux's own message cites lines of this file, so find the other route.
		for i, other := range earlier {
			if mux := http.NewServeMux(); other != nil && register(mux, other) == nil && register(mux, r) != nil {
				return fmt.Errorf("it overlaps route %d (%q), and neither is more specific", i+1, other.Match)
			}
		}
	}
	return err
}

// register turns the mux's panic at a bad pattern into an error.
func register(mux *http.ServeMux, r *Route) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("%v", cause)
		}
	}()
	mux.Handle(draft{method: r.method, host: r.host, path: r.path}.String(), r)
	return nil
}

var actionPattern = regexp.MustCompile(`^[\w-]+:[\w.-]+$`)

func (r *Rule) checkRequirement() error {
	given := 0
	for _, set := range []bool{r.Public, r.Authenticated, r.AllPermissions != nil, r.AnyPermission != nil, r.Action != ""} {
		if set {
			given++
		}
	}
	permissions := slices.Concat(r.AllPermissions, r.AnyPermission)
	switch {
	case given != 1:
		return errors.New("it needs exactly one of public, authenticated, all_permissions, any_permission and action")
	case (r.AllPermissions != nil || r.AnyPermission != nil) && (len(permissions) == 0 || slices.Contains(permissions, "")):
		return errors.New("its list of permissions must not be empty, nor hold an empty name")
	case (r.Action == "") != (r.Resource == ""):
		return errors.New("action and resource must be set together")
	case r.Action != "" && !actionPattern.MatchString(r.Action):
		return fmt.Errorf("the action must look like service:Name, not %q", r.Action)
	}
	return nil
}
