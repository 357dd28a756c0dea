package bearer

import (
	"github.com/lockstep-cache/lockstep/internal/base/issuers"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
)

// Issuers implements auth.TokenVerifier.
func (v *Verifier) Issuers() auth.Issuers {
	all := auth.Issuers{}
	for url, p := range v.providers.Load().byURL {
		all[url] = p.Audience
	}
	return all
}

// servesAnyone reports whether a stranger can get a token that p's settings accept.
func (p *Provider) servesAnyone() bool {
	shared, ok := issuers.Lookup(p.URL, p.Aliases...)
	return ok && !shared.ConfinedBy(p.RequiredClaims)
}
