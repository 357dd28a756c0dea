package auth

import (
	"slices"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
)

// STSAudience marks a token that is meant to be exchanged for a role's session. A CI
// provider gives one to every customer, and only a trust policy tells them apart.
const STSAudience = "sts.amazonaws.com"

// TokenRule says which OIDC tokens are meant for one gateway or endpoint.
type TokenRule struct {
	// Issuers, when nil, are all that are configured.
	Issuers []string
	// Audience, when nil, is all that the token's issuer lists but STSAudience.
	Audience []string
}

// TakesIssuer reports whether the issuer's tokens can pass.
func (r TokenRule) TakesIssuer(issuer string) bool {
	return r.Issuers == nil || slices.Contains(r.Issuers, issuer)
}

// TakesAudience reports whether tokens for the audience can pass.
func (r TokenRule) TakesAudience(audience string) bool {
	if r.Audience == nil {
		return audience != STSAudience
	}
	return slices.Contains(r.Audience, audience)
}

var (
	errOtherIssuer   = apierr.Unauthenticated(apierr.CodeInvalidToken, "invalid token: its issuer's tokens are not accepted here")
	errOtherAudience = apierr.Unauthenticated(apierr.CodeInvalidToken, "invalid token: it is meant for another audience")
)

// AdmitToken refuses an OIDC token that the rule does not take. Other credentials pass.
func (a *Authority) AdmitToken(c *Caller, rule TokenRule) (err error) {
	switch {
	case c.Kind != KindOIDC:
		return nil
	case !rule.TakesIssuer(c.Token.Issuer):
		err = errOtherIssuer
	case !slices.ContainsFunc(c.Token.Audience, rule.TakesAudience):
		err = errOtherAudience
	default:
		return nil
	}
	if !c.request.Again() {
		a.decisions.countFailure(err)
	}
	return err
}
