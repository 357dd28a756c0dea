package config

import (
	"errors"
	"fmt"
	"slices"

	"github.com/lockstep-cache/lockstep/internal/decision/auth"
	"github.com/lockstep-cache/lockstep/internal/decision/route"
)

// TokenRule says which OIDC tokens are meant for the gateway.
func (g Gateway) TokenRule() auth.TokenRule {
	return auth.TokenRule{Issuers: g.Issuers, Audience: g.Audience}
}

// TakesCredentials reports whether the gateway ever looks at one.
func (g Gateway) TakesCredentials() bool {
	return g.Kind == KindDynamoDB || slices.ContainsFunc(g.Routes, func(r route.Rule) bool { return !r.Public })
}

// Resolve returns a rule that names just the issuers and audiences whose tokens pass under rule.
func (c Config) Resolve(rule auth.TokenRule) auth.TokenRule {
	passing := auth.TokenRule{Issuers: []string{}, Audience: []string{}}
	for _, o := range c.Auth.OIDC {
		if !rule.TakesIssuer(o.Issuer) || !slices.ContainsFunc(o.Audience, rule.TakesAudience) {
			continue
		}
		passing.Issuers = append(passing.Issuers, o.Issuer)
		for _, audience := range o.Audience {
			if rule.TakesAudience(audience) && !passing.TakesAudience(audience) {
				passing.Audience = append(passing.Audience, audience)
			}
		}
	}
	return passing
}

// CheckTokenRule refuses a name that no token can match.
func (c Config) CheckTokenRule(rule auth.TokenRule) error {
	for _, issuer := range rule.Issuers {
		if !slices.ContainsFunc(c.Auth.OIDC, func(o OIDC) bool { return o.Issuer == issuer }) {
			return fmt.Errorf("issuers has %q, which is not spelt as the issuer of any [[auth.oidc]]", issuer)
		}
	}
	if rule.Audience != nil && len(rule.Audience) == 0 {
		return errors.New("audience must not be empty; an empty list of issuers keeps every OIDC token out")
	}
	passing := c.Resolve(rule)
	for _, audience := range rule.Audience {
		if !passing.TakesAudience(audience) {
			return fmt.Errorf("audience has %q, which none of its issuers lists in [[auth.oidc]]", audience)
		}
	}
	return nil
}

// TokenRuleWarning returns a warning if the rule's defaults admit more than was probably meant.
func (c Config) TokenRuleWarning(rule auth.TokenRule) string {
	switch passing := c.Resolve(rule); {
	case rule.Audience == nil && len(passing.Audience) > 1:
		return fmt.Sprintf("tokens for any of the audiences %q pass here; set audience to those that mean this service", passing.Audience)
	case rule.Audience == nil && rule.Issuers == nil && len(passing.Issuers) > 1:
		return fmt.Sprintf("tokens of any of the issuers %q pass here; set issuers to those that this service trusts", passing.Issuers)
	}
	return ""
}
