// Package gateway puts the frontend's decisions in front of other services: as a
// reverse proxy, as the forward-auth endpoint of someone else's proxy, and as a
// DynamoDB endpoint.
package gateway

import (
	"context"
	"errors"
	"net/http"
	"strings"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
	"github.com/lockstep-cache/lockstep/internal/decision/route"
	"github.com/lockstep-cache/lockstep/internal/transport/edge"
)

// Gateway is a route table and the account that it admits.
type Gateway struct{ common }

// New returns the gateway that cfg describes.
func New(cfg Config, e *edge.Edge) *Gateway { return &Gateway{newCommon(cfg, e)} }

// decide applies all the gateway's checks, by the rules now in force, to a request
// that came to its own port. It reads no body. c is nil if no credential was looked at.
func (g *Gateway) decide(ctx context.Context, c *auth.Caller, r *http.Request) (identity, error) {
	rules := g.rules.Load()
	found, err := g.find(rules, r, g.admission.Host(r), http.StatusBadRequest)
	if err != nil || found.Public() {
		return anonymous, err
	}
	if c == nil {
		return identity{}, apierr.Unauthenticated(apierr.CodeNoCredential, "the route is no longer public")
	}
	return g.permit(ctx, rules, found, c, r)
}

// find returns the routes for r, sent to host. An ambiguous request is refused with badStatus.
func (g *Gateway) find(rules *rules, r *http.Request, host string, badStatus int) (route.Match, error) {
	found, err := rules.routes.Find(r, host)
	if err == nil {
		return found, nil
	}
	g.edge.Auth.CountDecision(false)
	if errors.Is(err, route.ErrNoRoute) {
		return found, errNoRoute
	}
	return found, apierr.New(badStatus, "AmbiguousRequest", "%v", err)
}

var errNoRoute = apierr.Denied("%v", route.ErrNoRoute)

// permit returns the identity under which c may take the routes that were found for r.
func (g *Gateway) permit(ctx context.Context, rules *rules, found route.Match, c *auth.Caller, r *http.Request) (identity, error) {
	account, err := g.admission.Admit(ctx, rules.tokens, c)
	if err == nil {
		err = g.satisfy(ctx, found, c, account, r.URL.Path)
	}
	if err == nil && c.SignedHost != "" {
		// Only now is it known that the client meant another host, whose routes apply too.
		var meant route.Match
		if meant, err = g.find(rules, r, c.SignedHost, http.StatusForbidden); err == nil && meant != found {
			err = g.satisfy(ctx, meant, c, account, r.URL.Path)
		}
	}
	if err != nil {
		return identity{}, err
	}
	return identity{headerText(c.String()), account, headerText(c.Scope)}, nil
}

func (g *Gateway) satisfy(ctx context.Context, routes route.Match, c *auth.Caller, account, path string) (err error) {
	for _, found := range routes {
		switch {
		case found == nil || err != nil:
		case found.Action != "":
			err = g.authorize(ctx, c, account, found, path)
		default:
			if !found.Permits(c.Permissions) && !c.IsOperator() {
				err = lacking(c, found)
			}
			g.admission.Count(c, err == nil)
		}
	}
	return err
}

func (g *Gateway) authorize(ctx context.Context, c *auth.Caller, account string, found *route.Route, path string) error {
	resource, err := found.ResourceFor(path)
	if err != nil {
		g.admission.Count(c, false)
		return apierr.Denied("%v", err)
	}
	return g.edge.Auth.Require(ctx, c, auth.Query{AccountID: account, Action: found.Action, Resource: resource})
}

func lacking(c *auth.Caller, found *route.Route) error {
	quantity, permissions := "all", found.AllPermissions
	if permissions == nil {
		quantity, permissions = "one", found.AnyPermission
	}
	return apierr.New(http.StatusForbidden, apierr.CodeInsufficientScope,
		"%s needs %s of these permissions: %s", c.Principal, quantity, strings.Join(permissions, ", "))
}
