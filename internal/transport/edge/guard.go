package edge

import (
	"context"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/lockstep-cache/lockstep/credential/sigv4"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
	"github.com/lockstep-cache/lockstep/internal/decision/ruleset"
)

// Guard is a gateway inside the service that it protects, whose own router finds the route.
type Guard struct {
	admission Admission
	book      *ruleset.Book
	// signedBodyLimit is the largest body that is held in order to check its signature.
	signedBodyLimit int64

	rules  atomic.Pointer[Rules]
	adding sync.Mutex // held while the rules are replaced
}

// NewGuard returns the guard of a service for which the tokens are meant.
func NewGuard(a Admission, book *ruleset.Book, tokens auth.TokenRule, signedBodyLimit int64) *Guard {
	g := &Guard{admission: a, book: book, signedBodyLimit: signedBodyLimit}
	g.rules.Store(new(a.NewRules(tokens, nil)))
	return g
}

// Read returns r as its client sent it. It leaves a signed body in memory, unless the
// headers alone refuse it, and any other unread. w may be nil.
func (g *Guard) Read(w http.ResponseWriter, r *http.Request) (auth.Request, error) {
	described := g.admission.Describe(asSent(r), g.admission.Host(r))
	if r.ContentLength == 0 {
		return described, nil
	}
	if _, err := sigv4.Parse(r); err != nil {
		return described, nil // Check says what is wrong with it, if anything
	}
	ctx, body := r.Context(), g.admission.Edge.Receive(w, r)
	c, err := g.admission.Edge.AuthenticateAndRead(ctx, described, body, ReadOptions{Limit: g.signedBodyLimit, Stream: true, Check: func(c *auth.Caller) error {
		_, err := g.admission.Admit(ctx, g.rules.Load().Tokens, c)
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
	g.adding.Lock()
	defer g.adding.Unlock()
	old := g.rules.Load()
	g.rules.Store(new(g.admission.NewRules(old.Tokens, append(slices.Clip(old.services), action))))
}

// Check authenticates a request, and returns its caller if that meets the need.
func (g *Guard) Check(ctx context.Context, r auth.Request, need Need) (*auth.Caller, error) {
	c, err := g.admission.Edge.Auth.Authenticate(ctx, r)
	if err != nil {
		return nil, err
	}
	if c.Kind == auth.KindOIDC {
		edition, err := g.book.Current(ctx)
		if err == nil {
			err = edition.EmbeddedFault
		}
		if err != nil {
			return nil, g.admission.Edge.Auth.Refuse(c, err)
		}
	}
	_, err = g.admission.Check(ctx, *g.rules.Load(), c, need)
	return c, err
}

// Fail answers with err, as a gateway does. c is nil if the caller is not known.
func (g *Guard) Fail(w http.ResponseWriter, r *http.Request, c *auth.Caller, err error) {
	discardBody(w, r)
	g.admission.Fail(w, g.admission.Edge.ExplainAbout(r.Context(), g.about(w, r, c), err))
}

// Allowed logs that c's request was let in, if the settings ask for that.
func (g *Guard) Allowed(w http.ResponseWriter, r *http.Request, c *auth.Caller) {
	if a := g.admission.Edge.Auth; a.LogsAllowed {
		a.LogAllowed(r.Context(), g.about(w, r, c))
	}
}

func (g *Guard) about(w http.ResponseWriter, r *http.Request, c *auth.Caller) auth.About {
	return auth.About{Request: g.admission.Describe(asSent(r), g.admission.Host(r)), ID: RequestID(w, r), Route: r.Pattern, Caller: c}
}
