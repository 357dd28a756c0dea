package edge

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"slices"
	"strings"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
	"github.com/lockstep-cache/lockstep/internal/decision/policy"
)

// Admission is how an entrance to a guarded service describes a request, and which
// callers it lets through: the principals of one account, and tokens of scope admin.
type Admission struct {
	Edge *Edge
	// Name is the gateway's, if there is one. It is a signing name, and the realm of a 401.
	Name string
	// AccountID is the account whose principals are admitted. Empty means the default one.
	AccountID string
	// ExternalHost is the host that clients sign, where a balancer rewrites it.
	ExternalHost string
	// TrustForwardedHost takes that host from a trusted proxy's X-Forwarded-Host.
	TrustForwardedHost bool
	// Service is the only SigV4 signing name. Empty takes Name, or the route's service.
	Service string
	// Region is that of the resources that name none. It may be empty.
	Region string
	// AllowUnsignedPayload also accepts a signature whose body cannot be checked.
	AllowUnsignedPayload bool
}

// Rules are the part of an admission that can change while it runs.
type Rules struct {
	Tokens auth.TokenRule
	// services are those of all the routes' actions. They are the signing names of a
	// route that has no action of its own.
	services []string
	// whole is what a Deny must cover to close such a route.
	whole *policy.Service
}

// NewRules returns the rules of a service whose routes have the actions.
func (a *Admission) NewRules(tokens auth.TokenRule, actions []string) Rules {
	rules := Rules{Tokens: tokens}
	for _, action := range actions {
		if service := serviceOf(action); service != "" && !slices.Contains(rules.services, service) {
			rules.services = append(rules.services, service)
		}
	}
	rules.whole = policy.NewService([]string{a.Name, a.Service}, rules.services)
	return rules
}

// serviceOf returns the part of an action before its colon.
func serviceOf(action string) string {
	service, _, _ := strings.Cut(action, ":")
	return service
}

// A Need is what one route asks of a caller.
type Need struct {
	// Query gets its account from the admission. Without an action it needs no Allow, but
	// a Deny on the whole service refuses it. Such a need takes rules from NewRules.
	auth.Query
	// Alias, if set, is another resource for which the service may take the query's. It
	// needs no Allow, but a Deny on it refuses the query.
	Alias string
	// Unmet, if set, is why the route refuses the caller whatever the policies say.
	Unmet error
}

// A Decision is what Check found.
type Decision struct {
	// Account is the one whose principals are admitted.
	Account string
	// Verdict is on the last need that the policies were asked about.
	Verdict auth.Verdict
	// Denied means that the verdict is the cause of Check's error.
	Denied bool
}

// Check returns an error unless c's credential is meant for this service, c belongs to
// its account, and c meets each need. There must be at least one.
func (a *Admission) Check(ctx context.Context, rules Rules, c *auth.Caller, needs ...Need) (d Decision, err error) {
	if !a.takesSigningName(c.SigningName, rules, needs) {
		return d, a.Edge.Auth.Refuse(c, a.wrongSigningName(c.SigningName, rules, needs[0]))
	}
	if d.Account, err = a.Admit(ctx, rules.Tokens, c); err != nil {
		return d, err
	}
	if len(needs) == 1 && needs[0].Alias == "" {
		return a.meet(ctx, rules, c, d.Account, needs)
	}
	var refusal error
	err = a.Edge.Auth.Together(ctx, c, func(c *auth.Caller) error {
		d, refusal = a.meet(ctx, rules, c, d.Account, needs)
		return refusal
	})
	d.Denied = d.Denied && errors.Is(err, refusal)
	return d, err
}

func (a *Admission) meet(ctx context.Context, rules Rules, c *auth.Caller, account string, needs []Need) (d Decision, err error) {
	d.Account = account
	for _, need := range needs {
		if need.Unmet != nil {
			return d, a.Edge.Auth.Refuse(c, need.Unmet)
		}
		if need.Action == "" {
			need.Action, need.Resource, need.Enters = policy.AnyAction, policy.AnyResource, rules.whole
		}
		need.AccountID = d.Account
		if d.Verdict, err = a.Edge.Auth.Authorize(ctx, c, need.Query); err != nil {
			return d, err
		}
		if d.Denied = !d.Verdict.Allowed(); !d.Denied && need.Alias != "" {
			need.Resource = need.Alias
			if d.Verdict, err = a.Edge.Auth.Authorize(ctx, c, need.Query); err != nil {
				return d, err
			}
			d.Denied = d.Verdict.Effect == policy.ExplicitDeny
		}
		if d.Denied {
			return d, d.Verdict.Denial(c, need.Query)
		}
	}
	return d, nil
}

func (a *Admission) takesSigningName(name string, rules Rules, needs []Need) bool {
	is := func(service string) bool { return strings.EqualFold(name, service) }
	if name == "" || a.Service != "" || is(a.Name) { // Authenticate has insisted on a.Service.
		return true
	}
	return slices.ContainsFunc(needs, func(need Need) bool {
		return is(serviceOf(need.Action)) || need.Action == "" && slices.ContainsFunc(rules.services, is)
	})
}

func (a *Admission) wrongSigningName(name string, rules Rules, need Need) error {
	right := cmp.Or(serviceOf(need.Action), cmp.Or(rules.services...), a.Name)
	if right == "" {
		return apierr.Unauthenticated(apierr.CodeBadSignature, "this service takes no signatures until its program sets Config.Service; send a bearer token")
	}
	return apierr.Unauthenticated(apierr.CodeBadSignature, "the credential is scoped to the service %q; sign the request for %q", name, right)
}

// Admit is the part of Check that depends on no route, for an entrance that must read
// the body to learn what a request needs. It returns the account.
func (a *Admission) Admit(ctx context.Context, tokens auth.TokenRule, c *auth.Caller) (string, error) {
	if err := a.Edge.Auth.AdmitToken(c, tokens); err != nil {
		return "", err
	}
	account := a.AccountID
	var err error
	if account == "" {
		account, err = a.Edge.Auth.DefaultAccountFor(ctx, c)
	}
	if err == nil && c.AccountID != account && !c.IsOperator() {
		err = a.Edge.Auth.Refuse(c, apierr.Denied("%s may not pass: the principal is in account %s, which is not this service's", c.Principal, c.AccountID))
	}
	return account, err
}

// Account returns the id of the account whose principals are admitted.
func (a *Admission) Account(ctx context.Context) (string, error) {
	if a.AccountID != "" {
		return a.AccountID, nil
	}
	return a.Edge.Auth.DefaultAccount(ctx)
}

// Fail answers with a refusal and RFC 6750's challenge. Unlike the management API it
// offers no Basic challenge, which would make a browser ask for a password.
func (a *Admission) Fail(w http.ResponseWriter, e *apierr.Error) {
	switch challenge := `Bearer realm="` + cmp.Or(a.Name, "lockstep") + `"`; {
	case e.Code == apierr.CodeInvalidToken:
		w.Header().Set("WWW-Authenticate", challenge+`, error="invalid_token"`)
	case e.Code == apierr.CodeInsufficientScope:
		w.Header().Set("WWW-Authenticate", challenge+`, error="insufficient_scope"`)
	case e.Status == http.StatusUnauthorized:
		w.Header().Set("WWW-Authenticate", challenge)
	case e.Status == http.StatusServiceUnavailable:
		w.Header().Set("Retry-After", "1")
	}
	WriteJSON(w, e.Status, e)
}
