package bearer

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"strings"

	"github.com/lockstep-cache/lockstep/credential/oidc"
	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/base/issuers"
	"github.com/lockstep-cache/lockstep/internal/base/jwt"
	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
	"github.com/lockstep-cache/lockstep/internal/decision/policy"
)

// WebIdentity is the holder of an identity provider's token that has been verified.
type WebIdentity struct {
	Issuer, Subject, Audience string
	// Providers are all the names by which a trust policy's Federated may mean the issuer.
	Providers []string
	// KnownTenant says that the issuer is one that everyone shares, and that its
	// settings keep out the tokens of its other customers.
	KnownTenant bool
	// Keys are condition keys, in lower case, for the trust policy and for the session.
	Keys   policy.Values
	Claims jwt.Object
	Origin catalog.WebOrigin

	token *OIDCToken
}

// usualClaims become condition keys for every provider, besides those that are set
// from the accepted audience.
var (
	usualClaims  = []string{"sub", "amr", "azp", "email"}
	audienceKeys = []string{"aud", "oaud"}
)

func badWebToken(message string) error {
	return apierr.New(http.StatusBadRequest, "InvalidIdentityToken", "%s", message)
}

// WebIdentity verifies the token of AssumeRoleWithWebIdentity, with STS's
// errors. Only a provider's token will do, never one of Lockstep's own.
func (v *Verifier) WebIdentity(ctx context.Context, raw, roleAccountID string) (WebIdentity, error) {
	set, err := v.inForce(ctx, new(auth.Proof))
	if err != nil {
		return WebIdentity{}, err
	}
	if set.oidc == nil {
		return WebIdentity{}, badWebToken("No identity provider is configured.")
	}
	// The SDKs send a token file as it is, with its last line break.
	token, err := v.unrevoked(ctx, set, strings.TrimSpace(raw), new(auth.Proof))
	if err == nil && token.account.Setting != "" && !token.account.Exists { // The default account plays no part here.
		err = errAccountGone
	}
	switch {
	case errors.Is(err, oidc.ErrExpired):
		return WebIdentity{}, apierr.New(http.StatusBadRequest, "ExpiredTokenException", "%v", err)
	case errors.Is(err, oidc.ErrInvalidToken):
		return WebIdentity{}, badWebToken(err.Error())
	case apierr.Is(err, apierr.CodeInvalidToken):
		return WebIdentity{}, badWebToken(apierr.From(err).Message)
	case err != nil:
		return WebIdentity{}, keysUnavailable("IDPCommunicationError", err)
	case token.Subject == "":
		return WebIdentity{}, badWebToken("invalid token: it has no sub claim")
	}
	// Of several audiences, a trust policy sees the first that is accepted.
	web := WebIdentity{Issuer: token.Issuer, Subject: token.Subject, Audience: token.facts.Audience[0], Origin: token.Origin(), token: token}
	if err := token.Decode(&web.Claims); err != nil {
		return WebIdentity{}, err
	}
	names, arnPrefix := token.Provider.names(), "arn:aws:iam::"+roleAccountID+":oidc-provider/"
	web.Providers, web.Keys = []string{token.Issuer}, policy.Values{"aws:federatedprovider": {arnPrefix + names[0]}}
	for _, name := range names {
		web.Providers = append(web.Providers, name, arnPrefix+name)
		for _, claim := range slices.Concat(token.Provider.ConditionClaims, usualClaims) {
			if values := web.Claims.List(claim); len(values) > 0 {
				web.Keys[strings.ToLower(name+":"+claim)] = values
			}
		}
		// As on AWS, aud is the party that the token was issued to, if the token names one.
		prefix := strings.ToLower(name) + ":"
		web.Keys[prefix+"aud"], web.Keys[prefix+"oaud"] = []string{web.Audience}, []string{web.Audience}
		if party := web.Keys[prefix+"azp"]; party != nil {
			web.Keys[prefix+"aud"] = party
		}
	}
	shared, _ := issuers.Lookup(token.Issuer)
	web.KnownTenant = shared.ConfinedBy(token.Provider.RequiredClaims)
	return web, nil
}

// Recheck fails the transaction that issues a session if the token has been revoked
// by now. Call it after catalog.CreateSession. Without it:
//
//  1. The token is verified.
//  2. A revocation ends the token's sessions, and is confirmed.
//  3. The exchange commits a session that nobody ended.
func (w WebIdentity) Recheck(ctx context.Context, tx catalog.Queries) error {
	return tx.RequireUnrevokedOIDC(ctx, w.token.digests, w.token.IssuedAt, badWebToken(apierr.From(ErrRevoked).Message))
}

// names returns what AWS calls the provider: its issuer without the scheme. Policies
// are written both with and without a trailing slash, so both mean it.
func (p *Provider) names() []string {
	_, exact, _ := strings.Cut(p.URL, "://")
	return slices.Compact([]string{exact, strings.TrimSuffix(exact, "/")})
}

// ClaimKeys returns, for each name of each provider, the claims that become
// condition keys under that name. All are in lower case. The map is shared.
func (v *Verifier) ClaimKeys() map[string][]string { return v.providers.Load().claimKeys }

func claimKeys(providers []Provider) map[string][]string {
	keys := map[string][]string{}
	for _, p := range providers {
		for _, name := range p.names() {
			name = strings.ToLower(name)
			for _, claim := range slices.Concat(usualClaims, audienceKeys, p.ConditionClaims) {
				keys[name] = append(keys[name], strings.ToLower(claim))
			}
		}
	}
	return keys
}
