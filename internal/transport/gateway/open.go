package gateway

import (
	"context"
	"errors"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
)

// forwardWhileAllowed forwards the request for as long as it would be let in again.
// That goes for a public route too, which new rules may close.
func (x *exchange) forwardWhileAllowed() {
	var ctx context.Context
	ctx, x.cancel = context.WithCancelCause(x.r.Context())
	defer x.cancel(nil)
	defer func() { // A reply that is under way ends in a panic.
		if refusal, ok := errors.AsType[*apierr.Error](context.Cause(ctx)); ok {
			x.brokenOff(refusal)
		}
	}()
	defer x.edge.Auth.KeepDeciding(x).Close()
	x.forward(ctx)
	if ctx.Err() == nil {
		x.limitLastWrite()
	}
}

// Decide implements auth.Opener.
func (x *exchange) Decide(ctx context.Context, again func(auth.Request) auth.Request) (err error) {
	var c *auth.Caller
	if x.caller != nil {
		if c, err = x.edge.Auth.Authenticate(ctx, again(x.caller.Request())); err != nil {
			return err
		}
	}
	return x.decide(ctx, c)
}

// End implements auth.Opener.
func (x *exchange) End(refusal error) { x.cancel(apierr.From(refusal)) }
