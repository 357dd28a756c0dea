package auth

import (
	"context"
	"net/http"
	"sync/atomic"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
)

// decisionCounts are read at collection, so that a decision pays one addition.
type decisionCounts struct {
	allowed, denied, unauthenticated, unavailable atomic.Int64
}

func (d *decisionCounts) count(v Verdict, err error) {
	switch {
	case err != nil:
		d.countFailure(err)
	case v.Allowed():
		d.allowed.Add(1)
	default:
		d.denied.Add(1)
	}
}

func (d *decisionCounts) countFailure(err error) {
	switch apierr.From(err).Status {
	case http.StatusUnauthorized, http.StatusTooManyRequests:
		d.unauthenticated.Add(1)
	case http.StatusForbidden:
		d.denied.Add(1)
	default:
		d.unavailable.Add(1)
	}
}

// CountDecision records a decision that needed no caller, such as that no route matches.
func (a *Authority) CountDecision(allowed bool) {
	if allowed {
		a.decisions.allowed.Add(1)
	} else {
		a.decisions.denied.Add(1)
	}
}

// Refuse returns err, a refusal of c that needed no policy. It records the refusal,
// unless the request was counted when it began.
func (a *Authority) Refuse(c *Caller, err error) error {
	if !c.request.Again() {
		a.decisions.countFailure(err)
	}
	return err
}

func (d *decisionCounts) observe(provider metric.MeterProvider) error {
	if provider == nil {
		return nil
	}
	_, err := provider.Meter("github.com/lockstep-cache/lockstep/internal/auth").Int64ObservableCounter("lockstep.decisions",
		metric.WithDescription("Authentication failures and authorization decisions, by outcome."),
		metric.WithInt64Callback(func(_ context.Context, o metric.Int64Observer) error {
			for outcome, n := range map[string]*atomic.Int64{
				"allow": &d.allowed, "deny": &d.denied, "unauthenticated": &d.unauthenticated, "unavailable": &d.unavailable,
			} {
				o.Observe(n.Load(), metric.WithAttributes(attribute.String("outcome", outcome)))
			}
			return nil
		}))
	return err
}
