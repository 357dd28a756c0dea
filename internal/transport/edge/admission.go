package edge

import (
	"context"
	"net/http"
	"strings"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/base/origin"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
)

// Admission is how a gateway or an embedding service reads a request, and which
// callers it lets through to its routes: the principals of one account, and operators.
type Admission struct {
	Edge *Edge
	// Realm is named in the challenge of a 401.
	Realm string
	// AccountID is the account whose principals are admitted. Empty means the default one.
	AccountID string
	// ExternalHost is the host that clients sign, where a balancer rewrites it.
	ExternalHost string
	// TrustForwardedHost takes that host from a trusted proxy's X-Forwarded-Host.
	TrustForwardedHost bool
	// Service is the SigV4 signing name to insist on. Empty takes any.
	Service string
	// AllowUnsignedPayload also accepts a signature that leaves the body out.
	AllowUnsignedPayload bool
}

// Host returns the host to which r's client sent it. Routes and signatures both see that one.
func (a *Admission) Host(r *http.Request) string {
	if a.ExternalHost != "" {
		return a.ExternalHost
	}
	if a.TrustForwardedHost {
		// Anything before the proxy's own entry came from the client.
		if hosts := r.Header["X-Forwarded-Host"]; len(hosts) > 0 && a.Edge.Proxies.Contains(origin.Peer(r)) {
			last := hosts[len(hosts)-1]
			return strings.TrimSpace(last[strings.LastIndexByte(last, ',')+1:])
		}
	}
	return r.Host
}

// Describe returns r, which was sent to host, in the form that auth takes.
func (a *Admission) Describe(r *http.Request, host string) auth.Request {
	if host != r.Host {
		external := *r
		external.Host, r = host, &external
	}
	described := a.Edge.Describe(r, a.Service, nil)
	described.AllowUnsignedPayload = a.AllowUnsignedPayload
	return described
}

// Account returns the id of the account whose principals are admitted.
func (a *Admission) Account(ctx context.Context) (string, error) {
	if a.AccountID != "" {
		return a.AccountID, nil
	}
	return a.Edge.Auth.DefaultAccount(ctx)
}

// RefusePassword returns an error if r carries a password. Call it before authenticating,
// so that a gateway, which may face the internet, is no place to guess an operator's.
func RefusePassword(r *http.Request) error {
	values := r.Header["Authorization"]
	if len(values) == 0 {
		return nil
	}
	if scheme, _, _ := strings.Cut(values[0], " "); strings.EqualFold(scheme, "Basic") {
		return errPassword
	}
	return nil
}

var errPassword = apierr.Unauthenticated(apierr.CodeBadPassword, "a gateway takes a bearer token or an AWS signature, never a password")

// Admit checks that c belongs to the account and, if c has an OIDC token, that the
// token meets the rule. It returns the account.
func (a *Admission) Admit(ctx context.Context, tokens auth.TokenRule, c *auth.Caller) (string, error) {
	if err := a.Edge.Auth.AdmitToken(c, tokens); err != nil {
		return "", err
	}
	account, err := a.Account(ctx)
	if err == nil && c.AccountID != account && !c.IsOperator() {
		a.Count(c, false)
		err = apierr.Denied("%s is not in this gateway's account", c.Principal)
	}
	return account, err
}

// Count records a decision, unless the request was counted when it began.
func (a *Admission) Count(c *auth.Caller, allowed bool) {
	if !c.Request().Again() {
		a.Edge.Auth.CountDecision(allowed)
	}
}

// Fail answers with err and RFC 6750's challenge. Unlike the management API it
// offers no Basic challenge, which would make a browser ask for a password.
func (a *Admission) Fail(w http.ResponseWriter, r *http.Request, err error) {
	e := a.Edge.Explain(r, err)
	switch challenge := `Bearer realm="` + a.Realm + `"`; {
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
