package oidc

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/lockstep-cache/lockstep/internal/base/jwt"
)

// verified is what is remembered of a token that passed.
type verified struct {
	issuer *issuer
	key    *jwt.Key
	wanted keyQuery
	claims *Claims
}

// A signedToken has a good signature of its issuer, by a key among keys.
type signedToken struct {
	verified
	keys    *snapshot
	kind    string // its typ
	members jwt.Object
}

// Verify checks a token and returns its claims, which are shared and must not
// be changed. An error wraps ErrInvalidToken or ErrUnavailable. The context is
// only passed on to the Store.
func (v *Verifier) Verify(ctx context.Context, token string) (*Claims, error) {
	claims, _, err := v.VerifyUntil(ctx, token)
	return claims, err
}

// VerifyUntil is Verify for a request that stays open. It also returns when to ask
// again, if the keys do not change before: when the token expires, with the skew,
// its key's overlap ends, or the keys go stale.
func (v *Verifier) VerifyUntil(ctx context.Context, token string) (*Claims, time.Time, error) {
	var digest jwt.Digest
	if len(token) <= v.maxBytes { // a longer one is not even hashed
		digest = jwt.Sum(token)
		if seen := v.memo.Get(digest); seen != nil {
			keys, now, err := seen.issuer.usableKeys(ctx)
			if err != nil {
				return nil, time.Time{}, err
			}
			if keys.honours(seen.key, seen.wanted, now) {
				if err := seen.issuer.checkTimes(seen.claims, now); err != nil {
					return nil, time.Time{}, err
				}
				return seen.claims, seen.until(keys), nil
			}
		}
	}
	found, err := v.signed(ctx, token)
	if err != nil {
		return nil, time.Time{}, err
	}
	is, claims := found.issuer, found.claims
	claims.Audience = found.members.List(is.AudienceClaim)
	if err := is.checkClaims(found, time.Now()); err != nil {
		return nil, time.Time{}, err
	}
	claims.Permissions = permissions(found.members, is.PermissionClaims)
	v.memo.Put(digest, found.verified, claims.ExpiresAt)
	return claims, found.until(found.keys), nil
}

func (t *verified) until(keys *snapshot) time.Time {
	until := t.claims.ExpiresAt.Add(t.issuer.ClockSkew)
	if stale := keys.fetched.Add(t.issuer.MaxStale); stale.Before(until) {
		until = stale
	}
	if end := keys.overlapEnd(t.key); !end.IsZero() && end.Before(until) {
		until = end
	}
	return until
}

// signed checks a token's form, algorithm, key, signature and issuer.
func (v *Verifier) signed(ctx context.Context, raw string) (signedToken, error) {
	token, err := jwt.Parse(raw, v.maxBytes)
	if err != nil {
		return signedToken{}, invalid(err)
	}
	claims, members, err := readClaims(token)
	if err != nil {
		return signedToken{}, invalid(err)
	}
	// The issuer that the token claims only picks the keys to try.
	is := v.issuer(claims.Issuer)
	if is == nil {
		return signedToken{}, v.refuseForeign(token)
	}
	if !slices.Contains(is.Algorithms, token.Algorithm) {
		return signedToken{}, invalid(jwt.ErrAlgorithm)
	}
	keys, now, err := is.usableKeys(ctx)
	if err != nil {
		return signedToken{}, err
	}
	key, err := keys.signer(token, now)
	if err != nil {
		if errors.Is(err, errUnknownKey) {
			is.misses.Add(1)
		}
		// A new key with an old one's id, or with none, shows only as a wrong signature.
		return signedToken{}, &keyMiss{err, is, claims, is.missed(token.KeyID, now)}
	}
	claims.Issuer = is.URL
	return signedToken{verified{is, key, queryFor(token), claims}, keys, token.Type, members}, nil
}

// refuseForeign names the first check that a token of an unknown issuer fails.
// Such a token never causes a fetch.
func (v *Verifier) refuseForeign(token *jwt.Token) error {
	refusal := invalid(jwt.ErrAlgorithm)
	for _, is := range v.issuers {
		if !slices.Contains(is.Algorithms, token.Algorithm) {
			continue
		}
		_, err := is.keys.Load().signer(token, time.Now())
		if err == nil {
			return errIssuer
		}
		if errors.Is(err, jwt.ErrSignature) {
			return err
		}
		refusal = errForeignKey
	}
	return refusal
}
