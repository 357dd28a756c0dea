package ruleset

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/lockstep-cache/lockstep/internal/base/issuers"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
	"github.com/lockstep-cache/lockstep/internal/decision/route"
)

// TokenRule says which OIDC tokens are meant for the gateway.
func (g Gateway) TokenRule() auth.TokenRule {
	return auth.TokenRule{Issuers: g.Issuers, Audience: g.Audience}
}

// takesCredentials reports whether the gateway ever looks at a credential.
func (g Gateway) takesCredentials() bool {
	return g.DynamoDB || slices.ContainsFunc(g.Routes, func(r route.Rule) bool { return !r.Public })
}

// Issuers returns the configured OIDC issuers.
func (s Set) Issuers() auth.Issuers {
	all := auth.Issuers{}
	for _, o := range s.Auth.OIDC {
		all[o.Issuer] = o.Audience
	}
	return all
}

// CheckTokenRule refuses a name that no token can match.
func (s Set) CheckTokenRule(rule auth.TokenRule) error {
	for _, issuer := range rule.Issuers {
		if !slices.ContainsFunc(s.Auth.OIDC, func(o OIDC) bool { return o.Issuer == issuer }) {
			return fmt.Errorf("issuers has %q, which is not spelt as the issuer of any [[auth.oidc]]", issuer)
		}
	}
	if rule.Audience != nil && len(rule.Audience) == 0 {
		return errors.New("audience must not be empty; an empty list of issuers keeps every OIDC token out")
	}
	passing := s.Issuers().Resolve(rule)
	for _, audience := range rule.Audience {
		if !passing.TakesAudience(audience) {
			return fmt.Errorf("audience has %q, which none of its issuers lists in [[auth.oidc]]", audience)
		}
	}
	return nil
}

// A Syntax writes the line that sets a list of a token rule to one name.
type Syntax func(list, name string) string

func inTOML(list, name string) string { return fmt.Sprintf("%s = [%q]", list, name) }

// InGo is the Syntax of an embedding service's Config.
func InGo(list, name string) string {
	return fmt.Sprintf("%s: []string{%q}", strings.ToUpper(list[:1])+list[1:], name)
}

// CheckTokensAreChosen refuses a rule that lets in tokens which were probably not meant:
// those of another service, or those that any customer of a shared issuer can get.
func (s Set) CheckTokensAreChosen(rule auth.TokenRule, line Syntax) error {
	if list, choices := s.Issuers().Unchosen(rule); list != "" {
		return fmt.Errorf("tokens for any of %q would pass; name those that mean this service, as in: %s", choices, line(list, choices[0]))
	}
	passing := s.Issuers().Resolve(rule)
	for _, o := range s.Auth.OIDC {
		if shared, ok := issuers.Lookup(o.Issuer, o.Aliases...); ok && passing.TakesIssuer(o.Issuer) && !shared.ConfinedBy(o.RequiredClaims) {
			return fmt.Errorf(`any customer of %s could pass; leave %q out of issuers, or add to its [[auth.oidc]]: required_claims = { %s = "YOURS" }`,
				shared.Name, o.Issuer, tomlKey(shared.TenantClaims[0]))
		}
	}
	return nil
}

// tomlKey quotes the name of a claim that is a URL.
func tomlKey(claim string) string {
	if strings.Contains(claim, "/") {
		return strconv.Quote(claim)
	}
	return claim
}
