package edge

import (
	"context"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync"

	"github.com/lockstep-cache/lockstep/credential/sigv4"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
)

// Guard is a gateway inside the service that it protects, whose own router finds the route.
type Guard struct {
	Admission Admission
	// Tokens says which OIDC tokens are meant for the service.
	Tokens auth.TokenRule
	// SignedBodyLimit is the largest body that is held in order to check its signature.
	SignedBodyLimit int64

	mu       sync.RWMutex
	services []string // only ever appended to
}

// Read returns r as its client sent it. It leaves a signed body in memory, unless the
// headers alone refuse it, and any other unread. w may be nil.
func (g *Guard) Read(w http.ResponseWriter, r *http.Request) (auth.Request, error) {
	described := g.Admission.Describe(asSent(r), g.Admission.Host(r))
	if r.ContentLength == 0 {
		return described, nil
	}
	if _, err := sigv4.Parse(r); err != nil {
		return described, nil // Check says what is wrong with it, if anything
	}
	ctx, body := r.Context(), g.Admission.Edge.Receive(w, r)
	c, err := g.Admission.Edge.AuthenticateAndRead(ctx, described, body, ReadOptions{Limit: g.SignedBodyLimit, Stream: true, Check: func(c *auth.Caller) error {
		_, err := g.Admission.Admit(ctx, g.Tokens, c)
		return err
	}})
	if err != nil {
		body.HandOver(context.Background(), r)
		return described, err
	}
	body.HandOver(ctx, r)
	return c.Request(), nil
}

// asSent undoes the likes of http.StripPrefix. A signature, and a token's list of
// paths, are about the path on the wire.
func asSent(r *http.Request) *http.Request {
	if path, _, _ := strings.Cut(r.RequestURI, "?"); path == r.URL.Path {
		return r
	}
	target, err := url.ParseRequestURI(r.RequestURI)
	if err != nil { // it came through no server
		return r
	}
	sent := *r
	sent.URL = target
	return &sent
}

// Serves notes that the service has a route with the action.
func (g *Guard) Serves(action string) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if service := ServiceOf(action); !slices.Contains(g.services, service) {
		g.services = append(g.services, service)
	}
}

// Check authenticates a request, and returns its caller if that meets the need.
func (g *Guard) Check(ctx context.Context, r auth.Request, need Need) (*auth.Caller, error) {
	c, err := g.Admission.Edge.Auth.Authenticate(ctx, r)
	if err != nil {
		return nil, err
	}
	rules := Rules{Tokens: g.Tokens}
	if need.Action == "" && c.SigningName != "" {
		g.mu.RLock()
		rules.Services = g.services
		g.mu.RUnlock()
	}
	_, err = g.Admission.Check(ctx, rules, c, need)
	return c, err
}

// Fail answers with err, as a gateway does.
func (g *Guard) Fail(w http.ResponseWriter, r *http.Request, err error) {
	discardBody(w, r)
	g.Admission.Fail(w, r, err)
}
