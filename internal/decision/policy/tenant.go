package policy

import (
	"regexp"
	"slices"
	"strings"

	"github.com/lockstep-cache/lockstep/internal/base/issuers"
)

// providerName returns what a provider's condition keys begin with, given a Federated principal.
func providerName(federated string) string {
	if _, name, isARN := strings.Cut(federated, ":oidc-provider/"); isARN {
		federated = name
	}
	return strings.TrimSuffix(strings.TrimPrefix(strings.ToLower(federated), "https://"), "/")
}

// admitsStrangers returns the providers that everyone shares, and of which a block of
// conditions, which has compiled and may be nil, names no tenant.
func admitsStrangers(providers []string, block *node) []string {
	return slices.DeleteFunc(slices.Clone(providers), func(federated string) bool {
		name := providerName(federated)
		issuer, shared := issuers.Lookup(name)
		return !shared || block != nil && slices.ContainsFunc(block.children, func(keys *node) bool { return namesTenant(keys, name, issuer) })
	})
}

// namesTenant reports whether one operator's tests hold a token to chosen tenants.
func namesTenant(keys *node, provider string, issuer issuers.Shared) bool {
	op, _ := parseOperator(keys.key.text)
	if op.build != nil || op.negated {
		return false
	}
	return slices.ContainsFunc(keys.children, func(test *node) bool {
		key, values := strings.ToLower(test.key.text), test.items()
		claim, ofProvider := strings.CutPrefix(key, provider+":")
		switch {
		case issuer.TenantInSessionName && key == "sts:rolesessionname":
		case !ofProvider || !isTenantKey(claim, issuer):
			return false
		case op.ifMissing(values) == yes && claim != "sub" && claim != "aud": // Every token has those two.
			return false
		}
		return !slices.ContainsFunc(values, func(v *node) bool { return !spellsTenant(claim, v.text, op.syntax.wildcards) })
	})
}

// isTenantKey allows for the key aud, which holds azp if there is one, and oaud, which holds aud.
func isTenantKey(key string, issuer issuers.Shared) bool {
	chooses := func(claim string) bool {
		return slices.Contains(issuer.TenantClaims, claim) || claim != "" && claim == issuer.ClientClaim
	}
	return chooses(key) || key == "aud" && chooses("azp") || key == "oaud" && chooses("aud")
}

// These match a pattern whose wildcards leave the tenant's whole name alone.
var (
	subjectTenant = regexp.MustCompile(`^[^:*?$]+:[^:/@*?$]+[:/@]`) // repo:acme/*
	pathTenant    = regexp.MustCompile(`^[^:/*?$]+/`)               // acme/*
	emailTenant   = regexp.MustCompile(`@[^*?$]+$`)                 // *@acme.example
)

func spellsTenant(claim, value string, wildcards bool) bool {
	switch {
	case !strings.Contains(value, "${") && (!wildcards || !strings.ContainsAny(value, "*?")):
		return true
	case claim == "sub":
		return subjectTenant.MatchString(value)
	case claim == "email":
		return emailTenant.MatchString(value)
	}
	return pathTenant.MatchString(value)
}

// tenants refuses an Allow that lets in every customer of a provider.
func (r *review) tenants(principal *node) {
	for _, federated := range r.c.current.principals.admitsStrangers {
		name := providerName(federated)
		issuer, _ := issuers.Lookup(name)
		key := name + ":sub"
		if issuer.TenantInSessionName {
			key = "sts:RoleSessionName"
		} else if issuer.TenantClaims[0] == "aud" {
			key = name + ":aud"
		}
		r.add(Refused, principal, "anyone can get a token from %s; add a StringEquals or StringLike condition on %s that spells out whose tokens may pass",
			issuer.Name, quote(key))
	}
}
