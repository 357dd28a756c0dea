package gateway

import (
	"sync/atomic"

	"github.com/lockstep-cache/lockstep/internal/decision/route"
	"github.com/lockstep-cache/lockstep/internal/transport/edge"
)

// common is the part that HTTP and DynamoDB gateways share.
type common struct {
	cfg       Config
	edge      *edge.Edge
	admission *edge.Admission
	rules     *atomic.Pointer[rules]
}

// rules are Rules that have been compiled. A decision uses one set throughout.
type rules struct {
	edge.Rules
	routes  *route.Table
	origins origins
}

func newCommon(cfg Config, e *edge.Edge) common {
	g := common{cfg: cfg, edge: e, rules: new(atomic.Pointer[rules]), admission: &edge.Admission{
		Edge: e, Name: cfg.Name, AccountID: cfg.AccountID, ExternalHost: cfg.ExternalHost, TrustForwardedHost: cfg.TrustForwardedHost,
		Service: cfg.Service, Region: cfg.Region, AllowUnsignedPayload: cfg.AllowUnsignedPayload,
	}}
	g.SetRules(cfg.Rules)
	return g
}

// SetRules puts rules that have been checked in force for the next request.
func (g *common) SetRules(r Rules) {
	routes, err := route.Compile(r.Routes)
	if err != nil {
		panic("gateway: the routes were not checked: " + err.Error())
	}
	var actions []string
	for _, rule := range r.Routes {
		actions = append(actions, rule.Action)
	}
	g.rules.Store(&rules{g.admission.NewRules(r.Tokens, actions), routes, r.Origins})
}
