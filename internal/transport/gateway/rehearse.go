package gateway

import (
	"cmp"
	"context"
	"net/http"

	"github.com/lockstep-cache/lockstep/internal/decision/auth"
	"github.com/lockstep-cache/lockstep/internal/decision/route"
	"github.com/lockstep-cache/lockstep/internal/operation/gateways"
)

// Rehearse implements gateways.Rehearser. A gateway with an upstream decides as its
// reverse proxy does, and any other as forward-auth does.
func (d *Directory) Rehearse(ctx context.Context, in gateways.Rehearsal) gateways.Ruling {
	g, err := d.find(ctx, in.Gateway)
	if err != nil {
		return gateways.Ruling{Refusal: err}
	}
	now, err := g.current(ctx)
	if err != nil {
		return gateways.Ruling{Refusal: err}
	}
	r, badStatus := route.Request{HTTP: in.HTTP, Host: cmp.Or(g.cfg.ExternalHost, in.HTTP.Host)}, http.StatusForbidden
	if g.cfg.Upstream != "" {
		r.HostHidden, badStatus = !g.cfg.PreserveHost, http.StatusBadRequest
	}
	var out ruling
	err = g.underRules(ctx, now, func(rules *rules) error {
		return rules.judge(ctx, r, badStatus, &out, func() (*auth.Caller, error) {
			return in.Authenticate(rules.admission.Describe(r.HTTP, r.Host))
		})
	})
	return gateways.Ruling{Routes: out.routes, Caller: out.caller, Verdict: out.verdict, Refusal: err}
}
