package auth

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/lockstep-cache/lockstep/internal/catalog"
)

// A Denylist holds the revocations that are in force although the caches do not show them. It
// is empty unless Postgres is, or has just been, out of reach. The zero value is ready for use.
type Denylist struct {
	mu      sync.Mutex // for changes
	denials atomic.Pointer[Denials]
	added   atomic.Int64
}

// Denials are a denylist at one moment. Take them before reading a credential from its cache:
// a notice is lifted once the caches show its revocation.
type Denials []*denial

type denial struct {
	catalog.Notice
	digest catalog.OIDCDigest
}

// Add puts a notice in force until lift is called, also for open requests.
func (l *Denylist) Add(n catalog.Notice) (lift func()) {
	d := &denial{n, n.OIDC.Digest()}
	l.change(func(all Denials) Denials { return append(all, d) })
	l.added.Add(1)
	return func() {
		l.change(func(all Denials) Denials {
			return slices.DeleteFunc(all, func(other *denial) bool { return other == d })
		})
	}
}

func (l *Denylist) change(change func(Denials) Denials) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.denials.Store(new(change(slices.Clone(l.Now()))))
}

// Now returns what is in force.
func (l *Denylist) Now() Denials {
	if all := l.denials.Load(); all != nil {
		return *all
	}
	return nil
}

// RefuseToken reports whether the principal of a bearer token has been revoked. A token's
// revocation also covers its account's tokens whose chains are too long to tell.
func (all Denials) RefuseToken(p *Principal) bool {
	for _, d := range all {
		t, jti := p.Token, cmp.Or(d.Token, d.Key)
		ofAccount := func(id string) bool { return id != "" && (id == p.ID || id == t.ExecutorID) }
		var refused bool
		switch {
		case p.Kind == KindOIDC:
			refused = slices.Contains(t.Digests, d.digest) && !t.IssuedAt.After(d.IssuedUntil)
		case jti != "":
			refused = jti == p.TokenID || slices.Contains(t.Ancestors, jti) || ofAccount(d.Key) ||
				len(t.Ancestors) == catalog.MaxAncestors && ofAccount(d.TokenAccount)
		default:
			refused = ofAccount(d.ServiceAccount) || strings.EqualFold(d.ServiceAccount, p.Name)
		}
		if refused {
			return true
		}
	}
	return false
}

// refuseKey is RefuseToken for an access key, and its session if it is temporary.
func (all Denials) refuseKey(id string, s *session) bool {
	for _, d := range all {
		if d.Key == id || s != nil && d.ends(&s.origin) {
			return true
		}
	}
	return false
}

// ends reports true for a chain that is too long to tell.
func (d *denial) ends(o *catalog.SessionOrigin) bool {
	if d.OIDC.Issuer == "" {
		return len(o.Ancestors) == catalog.MaxAncestors || slices.ContainsFunc(o.Ancestors, func(id string) bool {
			return id == d.Key || id == d.ServiceAccount || id == d.Token || id == d.TokenAccount
		})
	}
	if o.Web == nil || o.Web.Issuer != d.OIDC.Issuer || o.Web.IssuedAt.After(d.IssuedUntil) {
		return false
	}
	switch d.OIDC.Kind {
	case catalog.BySession:
		return o.Web.SessionID == d.OIDC.Value
	case catalog.ByClient:
		return o.Web.ClientID == d.OIDC.Value || o.Web.ClientID == "*" // as in catalog.EndWebSessions
	}
	return o.Web.Subject == d.OIDC.Value
}

// HoldsKey reports whether memory has a live access key of either kind.
func (a *Authority) HoldsKey(ctx context.Context, id string) bool {
	_, _, key := a.keys.Peek(ctx, id)
	_, _, session := a.sessionKeys.Peek(ctx, id)
	return key || session
}
