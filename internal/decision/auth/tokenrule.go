package auth

import (
	"maps"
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

// Issuers are the configured OIDC issuers, each with the audiences that its settings list.
type Issuers map[string][]string

// Resolve returns a rule that names just the issuers and audiences whose tokens pass under rule.
func (all Issuers) Resolve(rule TokenRule) TokenRule {
	passing := TokenRule{Issuers: []string{}, Audience: []string{}}
	for _, issuer := range slices.Sorted(maps.Keys(all)) {
		if !rule.TakesIssuer(issuer) || !slices.ContainsFunc(all[issuer], rule.TakesAudience) {
			continue
		}
		passing.Issuers = append(passing.Issuers, issuer)
		for _, audience := range all[issuer] {
			if rule.TakesAudience(audience) && !passing.TakesAudience(audience) {
				passing.Audience = append(passing.Audience, audience)
			}
		}
	}
	return passing
}

// Unchosen returns the list that rule must name, "audience" or "issuers", and the names
// to choose from. A rule must choose among several audiences, and among several issuers of
// one audience. The list is empty if the rule has chosen.
func (all Issuers) Unchosen(rule TokenRule) (list string, choices []string) {
	passing := all.Resolve(rule)
	if rule.Audience == nil && len(passing.Audience) > 1 {
		return "audience", passing.Audience
	}
	if rule.Issuers != nil {
		return "", nil
	}
	for _, audience := range passing.Audience {
		if issuers := all.Resolve(TokenRule{Audience: []string{audience}}).Issuers; len(issuers) > 1 {
			return "issuers", issuers
		}
	}
	return "", nil
}

var (
	errOtherIssuer   = apierr.Unauthenticated(apierr.CodeInvalidToken, "invalid token: its issuer's tokens are not accepted here")
	errOtherAudience = apierr.Unauthenticated(apierr.CodeInvalidToken, "invalid token: it is meant for another audience")
	errAnyones       = apierr.Unauthenticated(apierr.CodeInvalidToken,
		"invalid token: anyone can get one from its issuer, so it passes only if the issuer's required_claims name a tenant")
)

// AdmitToken refuses an OIDC token that the rule does not take. Other credentials pass.
func (a *Authority) AdmitToken(c *Caller, rule TokenRule) error {
	switch {
	case c.Kind != KindOIDC:
		return nil
	case !rule.TakesIssuer(c.Token.Issuer):
		return a.Refuse(c, errOtherIssuer)
	case !slices.ContainsFunc(c.Token.Audience, rule.TakesAudience):
		return a.Refuse(c, errOtherAudience)
	case c.Token.Anyones:
		return a.Refuse(c, errAnyones)
	}
	return nil
}
