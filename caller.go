package lockstep

import (
	"context"
	"net/http"
	"slices"

	"github.com/lockstep-cache/lockstep/internal/decision/auth"
	"github.com/lockstep-cache/lockstep/internal/transport/edge"
)

// Caller is someone whose credential has been checked.
type Caller struct {
	// Type is "user", "assumed_role", "federated_user", "service_account" or "oidc".
	Type      string
	AccountID string
	// ID is unique and never reused, so it is the one to store. For an OIDC token
	// it and Name are ISSUER#SUBJECT.
	ID   string
	Name string
	// ARN is empty for an OIDC token.
	ARN string
	// Scope is set only for a service token.
	Scope string
	// Permissions are an OIDC token's, or a service token's scope.
	Permissions []string
	// Claims has those of [Config.PassClaims] that an OIDC token has as claims, or a
	// service token as members of its metadata. A number or a boolean is its JSON text.
	Claims map[string][]string
}

// CallerFrom returns the caller that middleware has admitted, given the request's
// context or one derived from it. It reports false if there is none.
func CallerFrom(ctx context.Context) (Caller, bool) {
	a, ok := ctx.Value(admissionKey{}).(*admission)
	if !ok {
		return Caller{}, false
	}
	return a.public(), true
}

// An admission is the context of a request whose caller is known.
type admission struct {
	context.Context
	frontend *Frontend
	caller   *auth.Caller
}

type admissionKey struct{}

func (a *admission) Value(key any) any {
	if key == (admissionKey{}) {
		return a
	}
	return a.Context.Value(key)
}

// admit checks that r's caller meets the need. If r has been admitted before, a handler may have
// read its body since, so the hash that was taken then stands.
func (a *admission) admit(w http.ResponseWriter, r *http.Request, need edge.Need) (err error) {
	var request auth.Request
	if earlier, ok := a.Context.Value(admissionKey{}).(*admission); ok && earlier.frontend == a.frontend && earlier.isOf(r) {
		request = earlier.caller.Request()
	} else if request, err = a.frontend.guard.Read(w, r); err != nil {
		return err
	}
	a.caller, err = a.frontend.guard.Check(a.Context, request, need)
	return err
}

// isOf tells the admitted request from another that was made under its context.
func (a *admission) isOf(r *http.Request) bool {
	admitted := a.caller.Request().HTTP
	return r.Method == admitted.Method && r.RequestURI == admitted.RequestURI && r.URL.RawQuery == admitted.URL.RawQuery &&
		slices.Equal(r.Header["Authorization"], admitted.Header["Authorization"])
}

func (a *admission) public() Caller {
	p := a.caller.Principal
	c := Caller{
		Type: string(p.Kind), AccountID: p.AccountID, ID: p.ID, Name: p.Name, ARN: p.ARN, Scope: p.Scope,
		Permissions: slices.Clone(p.Permissions), // the principal is shared between requests
	}
	for _, name := range a.frontend.passClaims {
		if values := p.Claim(name); len(values) > 0 {
			if c.Claims == nil {
				c.Claims = map[string][]string{}
			}
			c.Claims[name] = slices.Clone(values)
		}
	}
	return c
}
