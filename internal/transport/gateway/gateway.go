// Package gateway puts the frontend's decisions in front of other services: as a
// reverse proxy, as the forward-auth endpoint of someone else's proxy, and as a
// DynamoDB endpoint.
package gateway

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"strings"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
	"github.com/lockstep-cache/lockstep/internal/decision/route"
	"github.com/lockstep-cache/lockstep/internal/transport/edge"
)

// Gateway is a route table and the account that it admits.
type Gateway struct{ *common }

// A ruling is what has been learnt of a request while deciding on it. A refusal leaves
// the later fields zero.
type ruling struct {
	routes route.Match
	// caller is nil on a public route.
	caller  *auth.Caller
	verdict auth.Verdict
	id      identity
}

// route names the route that the request matches as it is written.
func (r *ruling) route() string {
	if len(r.routes) == 0 {
		return ""
	}
	return r.routes[0].Match
}

// find returns the routes for r. An ambiguous request is refused with badStatus.
func (rules *rules) find(r route.Request, badStatus int) (route.Match, error) {
	found, err := rules.Table.Find(r)
	switch {
	case err == nil:
		return found, nil
	case errors.Is(err, route.ErrNoRoute):
		return nil, errNoRoute
	}
	return nil, ambiguous(err, badStatus)
}

const codeAmbiguous = "AmbiguousRequest"

// ambiguous refuses a request that a service might read otherwise than the gateway does.
func ambiguous(why error, status int) error { return apierr.New(status, codeAmbiguous, "%v", why) }

var errNoRoute = apierr.Denied("%v", route.ErrNoRoute)

// judge is a gateway's one decision. It calls authenticate unless r's routes are public.
func (rules *rules) judge(ctx context.Context, r route.Request, badStatus int, out *ruling, authenticate func() (*auth.Caller, error)) (err error) {
	*out = ruling{}
	if out.routes, err = rules.find(r, badStatus); err != nil {
		return err
	}
	if out.routes.Public() {
		out.id = rules.anonymous()
		return nil
	}
	if out.caller, err = authenticate(); err != nil {
		return err
	}
	return rules.permit(ctx, r, out)
}

// permit is the end of judge: it decides whether out's caller may take out's routes.
func (rules *rules) permit(ctx context.Context, r route.Request, out *ruling) error {
	c := out.caller
	needs := appendNeeds(make([]edge.Need, 0, 2), out.routes, c, r.HTTP.URL.Path)
	if c.SignedHost != "" {
		// Only now is it known that the client meant another host, whose routes apply too.
		r.Host = c.SignedHost
		meant, err := rules.find(r, http.StatusForbidden)
		if err != nil {
			return err
		}
		if !slices.Equal(meant, out.routes) {
			needs = appendNeeds(needs, meant, c, r.HTTP.URL.Path)
		}
	}
	decision, err := rules.admission.Check(ctx, rules.checks, c, needs...)
	if err == nil || decision.Denied {
		out.verdict = decision.Verdict
	}
	if err == nil {
		out.id = rules.identify(c, decision.Account)
	}
	return err
}

// appendNeeds adds what each of the routes asks of c at path.
func appendNeeds(needs []edge.Need, routes route.Match, c *auth.Caller, path string) []edge.Need {
	for _, found := range routes {
		if !found.Public {
			needs = append(needs, needOf(found, c, path))
		}
	}
	return needs
}

func needOf(found *route.Route, c *auth.Caller, path string) (need edge.Need) {
	if found.Action == "" {
		if !found.Permits(c.Permissions) && !c.IsOperator() {
			need.Unmet = lacking(c, found)
		}
		return need
	}
	resource, err := found.ResourceFor(path)
	if err != nil {
		need.Unmet = apierr.Denied("%v", err)
	}
	need.Action, need.Resource = found.Action, resource
	// A service may drop the final slash from the value of a {name...}.
	if trimmed, ok := strings.CutSuffix(path, "/"); ok {
		if alias, _ := found.ResourceFor(trimmed); alias != resource {
			need.Alias = alias
		}
	}
	return need
}

func lacking(c *auth.Caller, found *route.Route) error {
	quantity, permissions := "all", found.AllPermissions
	if permissions == nil {
		quantity, permissions = "one", found.AnyPermission
	}
	return apierr.New(http.StatusForbidden, apierr.CodeInsufficientScope,
		"%s needs %s of these permissions: %s", c.Principal, quantity, strings.Join(permissions, ", "))
}
