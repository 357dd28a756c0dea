package config

import (
	"slices"

	"github.com/lockstep-cache/lockstep/internal/decision/ruleset"
)

// Rules returns the part of c that `lockstep apply` can put in force on every replica.
func (c Config) Rules() ruleset.Set {
	set := ruleset.Set{Auth: ruleset.Auth{OIDC: c.Auth.OIDC}, Scopes: c.Scopes}
	for _, g := range c.Gateways {
		set.Gateways = append(set.Gateways, ruleset.Gateway{
			Name: g.Name, AccountID: g.AccountID, Service: g.Service, Region: g.Region, DynamoDB: g.Kind == KindDynamoDB,
			Issuers: g.Issuers, Audience: g.Audience, CORSOrigins: g.CORSOrigins, PassClaims: g.PassClaims, Routes: g.Routes,
		})
	}
	return set
}

// Reloaded returns c with the reloadable keys of next.
func (c Config) Reloaded(next Config) Config {
	c.Auth.OIDC, c.Gateways = next.Auth.OIDC, slices.Clone(c.Gateways)
	for i := range c.Gateways {
		g := &c.Gateways[i]
		if j := slices.IndexFunc(next.Gateways, g.hasNameOf); j >= 0 {
			from := next.Gateways[j]
			g.Routes, g.Issuers, g.Audience, g.CORSOrigins, g.PassClaims = from.Routes, from.Issuers, from.Audience, from.CORSOrigins, from.PassClaims
		}
	}
	return c
}
