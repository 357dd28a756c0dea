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

// find returns the routes for r. An ambiguous request is refused with badStatus.
func (g *Gateway) find(rules *rules, r route.Request, badStatus int) (route.Match, error) {
	found, err := rules.Table.Find(r)
	switch {
	case err == nil:
		return found, nil
	case errors.Is(err, route.ErrNoRoute):
		g.edge.Auth.CountDecision(false)
		return nil, errNoRoute
	}
	return nil, g.ambiguous(err, badStatus)
}

// ambiguous refuses a request that a service might read otherwise than the gateway does.
func (g *Gateway) ambiguous(why error, status int) error {
	g.edge.Auth.CountDecision(false)
	return apierr.New(status, "AmbiguousRequest", "%v", why)
}

var errNoRoute = apierr.Denied("%v", route.ErrNoRoute)

// permit returns the identity under which c may take the routes that were found for r.
func (g *Gateway) permit(ctx context.Context, rules *rules, found route.Match, c *auth.Caller, r route.Request) (identity, error) {
	needs := appendNeeds(make([]edge.Need, 0, 2), found, c, r.HTTP.URL.Path)
	if c.SignedHost != "" {
		// Only now is it known that the client meant another host, whose routes apply too.
		r.Host = c.SignedHost
		meant, err := g.find(rules, r, http.StatusForbidden)
		if err != nil {
			return identity{}, err
		}
		if !slices.Equal(meant, found) {
			needs = appendNeeds(needs, meant, c, r.HTTP.URL.Path)
		}
	}
	decision, err := rules.admission.Check(ctx, rules.checks, c, needs...)
	if err != nil {
		return identity{}, err
	}
	return identity{headerText(c.String()), decision.Account, headerText(c.Scope)}, nil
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
