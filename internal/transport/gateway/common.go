package gateway

import (
	"context"
	"net/http"
	"sync/atomic"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
	"github.com/lockstep-cache/lockstep/internal/decision/ruleset"
	"github.com/lockstep-cache/lockstep/internal/transport/edge"
)

// common is the part that HTTP and DynamoDB gateways share.
type common struct {
	cfg  Config
	edge *edge.Edge
	book *ruleset.Book
	// entrance is the part of an admission that no rules change. It must check nobody.
	entrance edge.Admission
	// latest spares a request the work of newRules.
	latest  atomic.Pointer[rules]
	traffic traffic
}

// rules are one edition's rules for a gateway. A decision uses one set throughout.
type rules struct {
	*ruleset.Compiled
	edition   *ruleset.Edition
	admission edge.Admission
	checks    edge.Rules
	origins   origins
}

func newCommon(cfg Config, e *edge.Edge, book *ruleset.Book) *common {
	return &common{cfg: cfg, edge: e, book: book, entrance: edge.Admission{
		Edge: e, Name: cfg.Name, ExternalHost: cfg.ExternalHost, TrustForwardedHost: cfg.TrustForwardedHost, AllowUnsignedPayload: cfg.AllowUnsignedPayload,
	}}
}

func (g *common) newRules(edition *ruleset.Edition, c *ruleset.Compiled) *rules {
	r := &rules{Compiled: c, edition: edition, admission: g.entrance, origins: c.CORSOrigins}
	r.admission.AccountID, r.admission.Service, r.admission.Region = c.AccountID, c.Service, c.Region
	if c.DynamoDB {
		r.admission.Service, r.admission.Region = dynamoService, g.cfg.Region
	}
	var actions []string
	for _, rule := range c.Routes {
		actions = append(actions, rule.Action)
	}
	r.checks = r.admission.NewRules(c.Tokens, actions)
	return r
}

func noGateway(name string) error {
	return apierr.Denied("there is no gateway with routes named %.64q", name)
}

// current returns the rules for a request that starts now.
func (g *common) current(ctx context.Context) (*rules, error) {
	edition, err := g.book.Current(ctx)
	if err != nil {
		return nil, err
	}
	if r := g.latest.Load(); r != nil && r.edition == edition {
		return r, nil
	}
	c := edition.Gateways[g.cfg.Name]
	switch {
	case c == nil:
		return nil, noGateway(g.cfg.Name)
	case c.Fault != nil:
		return nil, c.Fault
	}
	r := g.newRules(edition, c)
	g.latest.Store(r)
	return r, nil
}

// likely is current for a decision that underRules checks afterwards. It reads no clock.
func (g *common) likely(ctx context.Context) (*rules, error) {
	if r := g.latest.Load(); r != nil && r.edition == g.book.Latest() {
		return r, nil
	}
	return g.current(ctx)
}

// about describes r, which was sent to host, for the log.
func (g *common) about(r *http.Request, host, id, route string, c *auth.Caller) auth.About {
	return auth.About{Request: g.entrance.Describe(r, host), ID: id, Gateway: g.cfg.Name, Route: route, Caller: c}
}

// decisionAttempts is how often a request is decided before its rules count as unsettled.
const decisionAttempts = 3

// underRules calls decide, at first with the given rules, until its rules are still in
// force when it returns. Otherwise:
//
//  1. A request finds its route, which lets in what a scope allows.
//  2. One apply closes that route, and widens the scope.
//  3. The request reads the scope, and passes as it would neither before nor after.
func (g *common) underRules(ctx context.Context, used *rules, decide func(*rules) error) error {
	for range decisionAttempts {
		refusal := decide(used)
		if refusal != nil && apierr.From(refusal).Code == apierr.CodeUnavailable {
			return refusal // It rests on nothing, and asking for the rules might wait as long again.
		}
		now, err := g.current(ctx)
		if err != nil {
			return err
		}
		if now.Compiled == used.Compiled {
			return refusal
		}
		used = now
	}
	return ruleset.ErrChanging
}
