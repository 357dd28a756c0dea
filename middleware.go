package lockstep

import (
	"errors"
	"fmt"
	"net/http"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
	"github.com/lockstep-cache/lockstep/internal/decision/route"
	"github.com/lockstep-cache/lockstep/internal/transport/edge"
)

// Authenticate is middleware that admits every principal of the account whose policies
// do not deny it the whole service, as a Deny on "orders:*" does. The handler learns who
// it is from [CallerFrom], and may go on to call [Frontend.Authorize].
//
// The service is [Config.Service], and those of the actions that have been given to
// [Frontend.Require]. A signature must be for the former or, without it, for one of the latter.
//
// The request is decided again for as long as the handler runs. Within a second of
// when it would be refused, its context is cancelled, and [context.Cause] is the
// [*Error]. Work that must stop when the caller's access does should run under it.
func (f *Frontend) Authenticate(next http.Handler) http.Handler {
	return f.middleware(next, func(*http.Request) edge.Need { return edge.Need{} })
}

// Require returns middleware that is like [Frontend.Authenticate], but admits only
// a caller whose policies allow the action on the resource.
//
// The resource is "*" or an ARN. In it, {name} stands for that
// [http.Request.PathValue], so the middleware must be inside the router; {name...}
// lets the value span segments. A value that could pass for another resource, as
// one with ':', '*' or '..' could, is refused with 403.
//
// Like [http.ServeMux.Handle], Require panics if its arguments are malformed.
func (f *Frontend) Require(action, resource string) func(http.Handler) http.Handler {
	template, err := route.NewTemplate(action, resource)
	if err != nil {
		panic(fmt.Sprintf("lockstep: Require(%q, %q): %v", action, resource, err))
	}
	f.guard.Serves(action)
	needOf := func(r *http.Request) edge.Need {
		resource, alias, err := template.Resource(r)
		if errors.Is(err, route.ErrNoValue) {
			err = &apierr.Error{Status: http.StatusInternalServerError, Code: codeInternal, Message: err.Error(), Cause: err}
		} else if err != nil {
			err = apierr.Denied("%v", err)
		}
		return edge.Need{Query: auth.Query{Action: action, Resource: resource}, Alias: alias, Unmet: err}
	}
	return func(next http.Handler) http.Handler { return f.middleware(next, needOf) }
}

// middleware admits the callers who meet their request's need.
func (f *Frontend) middleware(next http.Handler, needOf func(*http.Request) edge.Need) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		o := &openRequest{admission: admission{Context: r.Context(), frontend: f}}
		inner := r.WithContext(o) // a copy, whose body can be replaced
		need := needOf(r)
		if err := o.admit(w, inner, need); err != nil {
			f.guard.Fail(w, r, o.caller, err)
			return
		}
		f.guard.Allowed(w, r, o.caller)
		o.action, o.resource, o.alias = need.Action, need.Resource, need.Alias
		o.sent.copyFrom(o.caller.Request().HTTP)
		defer o.finish(f.member.Auth.KeepDeciding(o))
		next.ServeHTTP(w, inner)
	})
}
