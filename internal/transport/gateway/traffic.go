package gateway

import (
	"context"
	"errors"
	"maps"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
	"github.com/lockstep-cache/lockstep/internal/operation/gateways"
)

// traffic is what one gateway has decided since the replica started.
type traffic struct {
	// byRoute is replaced when a route has its first request, so that counting takes no lock.
	byRoute atomic.Pointer[map[string]*counts]

	mu       sync.Mutex
	refusals []auth.Entry // the latest, oldest first
}

type counts struct{ allowed, denied, unauthenticated, unavailable atomic.Int64 }

func (t *traffic) all() map[string]*counts {
	if all := t.byRoute.Load(); all != nil {
		return *all
	}
	return nil
}

// of returns the counts of a route. The empty name is for requests that had none.
func (t *traffic) of(route string) *counts {
	if c := t.all()[route]; c != nil {
		return c
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	all := map[string]*counts{route: new(counts)}
	maps.Copy(all, t.all())
	t.byRoute.Store(&all)
	return all[route]
}

// allowed counts a request that is let through. about is called only if that is to be logged.
func (g *common) allowed(ctx context.Context, route string, about func() auth.About) {
	g.traffic.of(route).allowed.Add(1)
	if g.edge.Auth.LogsAllowed {
		g.edge.Auth.LogAllowed(ctx, about())
	}
}

// refused counts and reports a request that is not let through, and returns its refusal.
func (g *common) refused(ctx context.Context, about auth.About, err error) *apierr.Error {
	refusal := g.report(ctx, about, err)
	switch c := g.traffic.of(about.Route); {
	case refusal.Status == http.StatusUnauthorized:
		c.unauthenticated.Add(1)
	case refusal.Status >= http.StatusInternalServerError:
		c.unavailable.Add(1)
	default:
		c.denied.Add(1)
	}
	if errors.Is(err, errNoRoute) || refusal.Code == codeAmbiguous { // Package auth never saw it.
		g.edge.Auth.CountDecision(false)
	}
	return refusal
}

// report logs why a request failed, and keeps that for the console. It returns what the client may see.
func (g *common) report(ctx context.Context, about auth.About, err error) *apierr.Error {
	refusal := g.edge.ExplainAbout(ctx, about, err)
	entry, t := about.Entry(refusal), &g.traffic
	t.mu.Lock()
	defer t.mu.Unlock()
	t.refusals = append(t.refusals[max(len(t.refusals)+1-gateways.LatestRefusals, 0):], entry)
	return refusal
}

// Traffic returns what each gateway has decided, by its name.
func (d *Directory) Traffic() map[string]gateways.Traffic {
	all := map[string]gateways.Traffic{}
	for _, g := range d.list() {
		out := gateways.Traffic{Routes: map[string]gateways.Counts{}}
		for route, c := range g.traffic.all() {
			out.Routes[route] = gateways.Counts{
				Allowed: c.allowed.Load(), Denied: c.denied.Load(), Unauthenticated: c.unauthenticated.Load(), Unavailable: c.unavailable.Load(),
			}
		}
		g.traffic.mu.Lock()
		out.Refusals = slices.Clone(g.traffic.refusals)
		g.traffic.mu.Unlock()
		all[g.cfg.Name] = out
	}
	return all
}

func (d *Directory) observe(provider metric.MeterProvider) error {
	_, err := provider.Meter("github.com/lockstep-cache/lockstep/internal/gateway").Int64ObservableCounter("lockstep.gateway.decisions",
		metric.WithDescription("Requests that a gateway has decided, by route and outcome."),
		metric.WithInt64Callback(func(_ context.Context, o metric.Int64Observer) error {
			for name, t := range d.Traffic() {
				for route, c := range t.Routes {
					if route == "" {
						route = none
					}
					for outcome, n := range map[string]int64{"allow": c.Allowed, "deny": c.Denied, "unauthenticated": c.Unauthenticated, "unavailable": c.Unavailable} {
						o.Observe(n, metric.WithAttributes(attribute.String("gateway", name), attribute.String("route", route), attribute.String("outcome", outcome)))
					}
				}
			}
			return nil
		}))
	return err
}
