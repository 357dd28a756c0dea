// Package route is a gateway's route table: it says what a request needs before
// it may pass. It does no I/O.
package route

import (
	"errors"
	"fmt"
	"net/http"
	"regexp"
	"slices"
)

// Rule is one route as the configuration spells it. Exactly one of Public,
// Authenticated, AllPermissions, AnyPermission and Action is set.
type Rule struct {
	// Match is a net/http pattern.
	Match          string   `toml:"match"`
	Public         bool     `toml:"public"`
	Authenticated  bool     `toml:"authenticated"`
	AllPermissions []string `toml:"all_permissions"`
	AnyPermission  []string `toml:"any_permission"`
	Action         string   `toml:"action"`
	// Resource goes with Action. {name} in it is that wildcard's value in Match.
	Resource string `toml:"resource"`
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
	// byHost and byMethod mean that some route names one.
	byHost, byMethod bool
}

// Compile checks the rules. Its error names each route that is wrong.
func Compile(rules []Rule) (*Table, error) {
	t := &Table{mux: http.NewServeMux()}
	var errs []error
	for i, rule := range rules {
		if err := t.add(rule, rules[:i]); err != nil {
			errs = append(errs, fmt.Errorf("route %d (%q): %w", i+1, rule.Match, err))
		}
	}
	return t, errors.Join(errs...)
}

func (t *Table) add(rule Rule, earlier []Rule) error {
	if rule.Match == "" {
		return errors.New("match is required")
	}
	if err := register(http.NewServeMux(), &Route{Rule: rule}); err != nil {
		return err
	}
	pattern, path, err := parsePattern(rule.Match)
	if err != nil {
		return err
	}
	if err := rule.checkRequirement(); err != nil {
		return err
	}
	resource, err := parseResource(rule.Resource, path)
	if err != nil {
		return err
	}
	r := &Route{Rule: rule, pattern: pattern, resource: resource}
	r.alone = Match{r}
	t.byHost, t.byMethod = t.byHost || r.host != "", t.byMethod || r.method != ""
	if !r.Public {
		t.guarded = append(t.guarded, r)
	}
	if err = register(t.mux, r); err != nil {
		// The mux's own message cites lines of this file, so find the other route.
		for i, other := range earlier {
			if mux := http.NewServeMux(); register(mux, &Route{Rule: other}) == nil && register(mux, &Route{Rule: rule}) != nil {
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
	mux.Handle(r.Match, r)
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
