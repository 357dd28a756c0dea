package gateways

import (
	"cmp"
	"context"
	"maps"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
	"github.com/lockstep-cache/lockstep/internal/decision/route"
)

// A Rehearser decides a request as one of the replica's gateways would, and passes nothing on.
// The gateways are a transport, and so a layer above this one.
type Rehearser interface {
	Rehearse(context.Context, Rehearsal) Ruling
}

// A Rehearsal is a request that nobody has made.
type Rehearsal struct {
	Gateway string
	HTTP    *http.Request
	// Authenticate is called, unless the route is public, with the gateway's description of HTTP.
	Authenticate func(auth.Request) (*auth.Caller, error)
}

// A Ruling is how far a rehearsal came.
type Ruling struct {
	Routes route.Match
	Caller *auth.Caller
	// Verdict is set if the policies had the last word.
	Verdict auth.Verdict
	Refusal error
}

// Question is a request to explain. Without Token or Principal it has no credential.
type Question struct {
	// Gateway may be empty if there is only one.
	Gateway string `json:"gateway,omitempty"`
	Method  string `json:"method"`
	// Path may have a query. A whole URL also gives the host, and whether TLS is used.
	Path  string `json:"path"`
	Token string `json:"token,omitempty"`
	// Principal is an ARN, or in the default account a user's name, role/NAME or service-account/NAME.
	Principal string `json:"principal,omitempty"`
	SourceIP  string `json:"source_ip,omitempty"`
}

// Explanation is what a gateway makes of a request.
type Explanation struct {
	Gateway string `json:"gateway"`
	// Routes are all that the request must pass. The first is the one that it matches as it is written.
	Routes    []Requirement `json:"routes"`
	Principal string        `json:"principal,omitempty"`
	// Decision is allow, deny, unauthenticated or unavailable, and Status what the client would get.
	Decision string `json:"decision"`
	Status   int    `json:"status"`
	// Code is set for a refusal.
	Code   string `json:"code,omitempty"`
	Reason string `json:"reason"`
	// Statement is the policy statement that decided, if one did.
	Statement string `json:"statement,omitempty"`
}

// Requirement is a route, and in words what it asks of this request.
type Requirement struct {
	Match string `json:"match"`
	Needs string `json:"needs"`
}

// Explain decides a request with the code and the caches that decide real ones.
func (s *Service) Explain(ctx context.Context, c *auth.Caller, in Question) (out Explanation, err error) {
	if out.Gateway, err = s.chooseGateway(ctx, c, in.Gateway); err != nil {
		return out, err
	}
	r, source, err := in.request()
	if err != nil {
		return out, err
	}
	authenticate := func(r auth.Request) (*auth.Caller, error) { return s.run.Auth.Authenticate(ctx, r) }
	if in.Principal != "" {
		if authenticate, err = s.presume(ctx, in.Principal); err != nil {
			return out, err
		}
	}
	ruling := s.running.Rehearse(ctx, Rehearsal{Gateway: out.Gateway, HTTP: r, Authenticate: func(described auth.Request) (*auth.Caller, error) {
		described.SourceIP, described.SourceDoubt, described.Secure = source, "", r.URL.Scheme == "https"
		if !source.IsValid() {
			described.SourceDoubt = "the question gave no source address"
		}
		return authenticate(auth.Rehearsal(described))
	}})

	out.Routes = []Requirement{}
	for _, found := range ruling.Routes {
		rule := found.Rule
		if resource, err := found.ResourceFor(r.URL.Path); err == nil {
			rule.Resource = resource
		}
		out.Routes = append(out.Routes, Requirement{found.Match, rule.Requirement()})
	}
	if ruling.Caller != nil {
		out.Principal = ruling.Caller.String()
		out.Statement = s.statement(ctx, ruling.Caller.Principal, ruling.Verdict.Decision)
	}
	out.conclude(ruling)
	return out, nil
}

func (e *Explanation) conclude(r Ruling) {
	if r.Refusal != nil {
		refusal := apierr.From(r.Refusal)
		e.Decision, e.Status, e.Code, e.Reason = "deny", refusal.Status, refusal.Code, refusal.Message
		if refusal.Cause != nil {
			e.Reason += " (" + refusal.Cause.Error() + ")"
		}
		if e.Status == http.StatusUnauthorized {
			e.Decision = "unauthenticated"
		} else if e.Status >= http.StatusInternalServerError {
			e.Decision = "unavailable"
		}
		return
	}
	e.Decision, e.Status = "allow", http.StatusOK
	switch {
	case r.Caller == nil:
		e.Reason = "the route is public, so no credential is looked at"
	case r.Verdict.Statement > 0 || r.Caller.IsOperator():
		e.Reason = r.Verdict.Reason()
	default:
		e.Reason = "the caller has what the route needs, and no policy denies it the whole service"
	}
}

func (s *Service) chooseGateway(ctx context.Context, c *auth.Caller, name string) (string, error) {
	edition, err := s.Edition(ctx, c)
	if err != nil {
		return "", err
	}
	names := slices.Sorted(maps.Keys(edition.Gateways))
	if name == "" && len(names) == 1 {
		name = names[0]
	}
	switch g := edition.Gateways[name]; {
	case len(names) == 0:
		return "", apierr.Invalid("the fleet has no gateway")
	case g == nil:
		return "", apierr.Invalid("the gateway must be one of %s, not %.64q", strings.Join(names, ", "), name)
	case g.DynamoDB:
		return "", apierr.Invalid("%s is a DynamoDB gateway, whose requests have no routes; use the IAM policy simulator", name)
	}
	return name, nil
}

func (q Question) request() (r *http.Request, source netip.Addr, err error) {
	target, err := url.ParseRequestURI(q.Path)
	switch {
	case q.Token != "" && q.Principal != "":
		return nil, source, apierr.Invalid("give a token or a principal, not both")
	case !httpguts.ValidHeaderFieldName(q.Method):
		return nil, source, apierr.Invalid("the method must be an HTTP method, such as GET")
	case err != nil || q.Path[0] != '/' && (target.Host == "" || target.Scheme != "http" && target.Scheme != "https"):
		return nil, source, apierr.Invalid("the path must begin with a slash, or be an http or https URL") // It may be presigned, so it is not quoted.
	}
	if source, err = netip.ParseAddr(q.SourceIP); err != nil && q.SourceIP != "" {
		return nil, source, apierr.Invalid("the source must be an IP address without a port")
	}
	target.Path = cmp.Or(target.Path, "/")
	r = &http.Request{Method: q.Method, URL: target, Host: cmp.Or(target.Host, "localhost"), Header: http.Header{}}
	if q.Token != "" {
		r.Header.Set("Authorization", "Bearer "+strings.TrimPrefix(strings.TrimSpace(q.Token), "Bearer "))
	}
	return r, source.Unmap().WithZone(""), nil
}
