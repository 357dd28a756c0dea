package lockstep

import (
	"errors"
	"fmt"
	"net/http"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
	"github.com/lockstep-cache/lockstep/internal/decision/route"
)

// Authenticate is middleware that admits every principal of the account, and
// consults no policy. The handler learns who it is from [CallerFrom], and may go on
// to call [Frontend.Authorize].
//
// The request is decided again for as long as the handler runs. Within a second of
// when it would be refused, its context is cancelled, and [context.Cause] is the
// [*Error]. Work that must stop when the caller's access does should run under it.
func (f *Frontend) Authenticate(next http.Handler) http.Handler {
	return f.middleware(next, nil)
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
	ask := func(r *http.Request) (auth.Query, error) {
		resource, err := template.Resource(r)
		if errors.Is(err, route.ErrNoValue) {
			return auth.Query{}, &apierr.Error{Status: http.StatusInternalServerError, Code: codeInternal, Message: err.Error(), Cause: err}
		}
		if err != nil {
			f.member.Auth.CountDecision(false)
			return auth.Query{}, apierr.Denied("%v", err)
		}
		return auth.Query{Action: action, Resource: resource}, nil
	}
	return func(next http.Handler) http.Handler { return f.middleware(next, ask) }
}

// middleware admits those who may do what ask returns, or everyone if it is nil.
func (f *Frontend) middleware(next http.Handler, ask func(*http.Request) (auth.Query, error)) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		o := &openRequest{admission: admission{Context: r.Context(), frontend: f}}
		inner := r.WithContext(o) // a copy, whose body can be replaced
		err := o.admit(w, inner)
		if err == nil && ask == nil {
			f.member.Auth.CountDecision(true)
		} else if err == nil {
			if o.query, err = ask(inner); err == nil {
				err = o.require(o.query)
			}
		}
		if err != nil {
			f.guard.Fail(w, r, err)
			return
		}
		o.sent.copyFrom(o.caller.Request().HTTP)
		defer o.finish(f.member.Auth.KeepDeciding(o))
		next.ServeHTTP(w, inner)
	})
}
