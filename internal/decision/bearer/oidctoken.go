package bearer

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"hash/maphash"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/lockstep-cache/lockstep/credential/oidc"
	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/base/jwt"
	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
	"github.com/lockstep-cache/lockstep/internal/decision/policy"
)

var (
	errNobody      = refuse("it names neither a subject nor a client")
	errUnstorable  = refuse("a claim that identifies it holds a NUL character")
	errAccountGone = refuse("the account that its issuer's principals belong to does not exist")
)

// An OIDCToken is a provider's token that has been verified. It is shared between
// requests, and follows from the claims, the account and the time to ask again.
type OIDCToken struct {
	*oidc.Claims
	Provider *Provider
	// SHA256 is that of its claims, in hex. A signature can be respelt; they cannot.
	SHA256 string

	account   catalog.IssuerAccount
	principal auth.Principal
	facts     auth.Token
	// digests are those of all the revocations that could name it.
	digests []catalog.OIDCDigest
}

var slotSeed = maphash.MakeSeed()

func explainOIDC(err error) error {
	switch {
	case errors.Is(err, oidc.ErrInvalidToken):
		return apierr.Unauthenticated(apierr.CodeInvalidToken, "%v", err)
	case errors.Is(err, oidc.ErrUnavailable):
		return keysUnavailable(apierr.CodeUnavailable, err)
	}
	return err
}

// unrevoked checks all but the token's account. Once warm it allocates nothing.
func (v *Verifier) unrevoked(ctx context.Context, set *providerSet, raw string, proof *auth.Proof) (*OIDCToken, error) {
	// These come first, so that the keys that verify are no older than the receipt.
	records, receipt, held := v.issuers.Peek(ctx, struct{}{})
	if !held {
		_, err := set.oidc.Verify(ctx, raw) // A token that is plainly bad costs no query.
		if err == nil {
			records, receipt, err = v.issuers.Read(ctx, struct{}{})
		}
		if err != nil {
			return nil, err
		}
	}
	claims, until, err := set.oidc.VerifyUntil(ctx, raw)
	if err != nil {
		return nil, err
	}
	proof.Add(receipt)

	provider := set.byURL[claims.Issuer]
	account, receipt, err := v.accounts.Read(ctx, provider.AccountID)
	if err != nil {
		return nil, err
	}
	proof.Add(receipt)

	// A repeated token's claims are one value.
	slot := &v.oidcTokens[maphash.Comparable(slotSeed, claims)%uint64(len(v.oidcTokens))]
	token := slot.Load()
	if token == nil || token.Claims != claims || token.account != account || !token.facts.Expires.Equal(until) {
		if token, err = newOIDCToken(provider, claims, account, until); err != nil {
			return nil, err
		}
		slot.Store(token)
	}

	if r := records[claims.Issuer]; r != nil && r.prunedUntil != nil && !claims.IssuedAt.After(*r.prunedUntil) {
		return nil, ErrRevoked
	}
	if v.denylist.Now().RefuseToken(&token.principal) {
		return nil, ErrRevoked
	}
	for i := range token.digests {
		digest := &token.digests[i]
		shard, receipt, err := v.revocations.Read(ctx, digest.Shard())
		if err != nil {
			return nil, err
		}
		if shard.Refuses(digest, claims.IssuedAt) {
			return nil, ErrRevoked
		}
		proof.Add(receipt)
	}
	return token, nil
}

func newOIDCToken(provider *Provider, claims *oidc.Claims, account catalog.IssuerAccount, until time.Time) (*OIDCToken, error) {
	// The issuer is part of the name, so that a subject can pass neither for another
	// issuer's nor for an IAM principal. No issuer begins with "client:".
	name, holder := claims.Issuer+"#"+claims.Subject, catalog.OIDCKey{Issuer: claims.Issuer, Kind: catalog.BySubject, Value: claims.Subject}
	if claims.Subject == "" {
		name, holder.Kind, holder.Value = "client:"+name+claims.ClientID, catalog.ByClient, claims.ClientID
	}
	if holder.Value == "" {
		return nil, errNobody
	}
	if strings.ContainsRune(claims.Subject+claims.ClientID+claims.SessionID+claims.ID, 0) { // It could not be revoked.
		return nil, errUnstorable
	}
	var payload json.RawMessage
	if err := claims.Decode(&payload); err != nil {
		return nil, err
	}
	sum := sha256.Sum256(payload)
	t := &OIDCToken{Claims: claims, Provider: provider, SHA256: hex.EncodeToString(sum[:]), account: account}

	session := catalog.OIDCKey{Issuer: claims.Issuer, Kind: catalog.BySession, Value: cmp.Or(claims.SessionID, claims.Subject)}
	if claims.SessionID == "" {
		session.Kind = catalog.BySessionless
	}
	t.digests = []catalog.OIDCDigest{holder.Digest(), session.Digest(), t.Key().Digest()}
	if claims.Subject != "" && claims.ClientID != "" {
		t.digests = append(t.digests, catalog.OIDCKey{Issuer: claims.Issuer, Kind: catalog.ByClient, Value: claims.ClientID}.Digest())
	}

	t.facts = auth.Token{Expires: until, Issuer: claims.Issuer, Audience: slices.DeleteFunc(slices.Clone(provider.Audience), func(a string) bool {
		return !slices.Contains(claims.Audience, a)
	})}
	t.facts.Anyones = provider.servesAnyone()
	t.facts.IssuedAt, t.facts.Digests = claims.IssuedAt, t.digests
	t.facts.Claims = sync.OnceValue(func() (members jwt.Object) {
		_ = claims.Decode(&members) // The verifier has read them as an object.
		return members
	})
	t.principal = auth.Principal{
		Kind: auth.KindOIDC, AccountID: account.ID, ID: name, Name: name, Permissions: claims.Permissions, TokenID: claims.ID, Token: &t.facts,
	}
	if p := &t.principal; provider.Policy != nil {
		p.Policies = []policy.Named{{Name: claims.Issuer, Policy: provider.Policy}}
		p.Keys = policy.Values{"aws:principalaccount": {p.AccountID}, "lockstep:permissions": claims.Permissions}
		if claims.Subject != "" {
			p.Keys["lockstep:subject"] = []string{claims.Subject}
		}
	}
	return t, nil
}

// Key names this token and no other.
func (t *OIDCToken) Key() catalog.OIDCKey {
	return catalog.OIDCKey{Issuer: t.Issuer, Kind: catalog.ByToken, Value: t.SHA256}
}

// Origin is what the role sessions that the token obtains know of it.
func (t *OIDCToken) Origin() catalog.WebOrigin {
	return catalog.WebOrigin{Issuer: t.Issuer, Subject: t.Subject, SessionID: t.SessionID, TokenSHA256: t.SHA256,
		ClientID: t.ClientID, IssuedAt: t.IssuedAt}
}

// VerifyLogout checks a provider's logout token, and returns its claims and that provider.
func (v *Verifier) VerifyLogout(ctx context.Context, raw string) (*oidc.Claims, *Provider, error) {
	set, err := v.inForce(ctx, new(auth.Proof))
	if err != nil {
		return nil, nil, err
	}
	if set.oidc == nil {
		return nil, nil, refuse("no identity provider is configured")
	}
	claims, err := set.oidc.VerifyLogout(ctx, raw)
	if errors.Is(err, oidc.ErrInvalidToken) {
		if err := set.awaitKey(ctx, raw); err != nil {
			return nil, nil, err
		}
		claims, err = set.oidc.VerifyLogout(ctx, raw)
	}
	if err != nil {
		return nil, nil, explainOIDC(err)
	}
	return claims, set.byURL[claims.Issuer], nil
}

// ExamineToRevoke is Examine for a token that must never pass again. It refuses only
// one that cannot pass later, and fails with 503 if that is not known.
func (v *Verifier) ExamineToRevoke(ctx context.Context, raw string) (Examined, error) {
	found, err := v.Examine(ctx, raw, new(auth.Proof))
	set := v.providers.Load()
	if set.oidc == nil || errors.Is(err, ErrRevoked) || !apierr.Is(err, apierr.CodeInvalidToken) {
		return found, err
	}
	if err := set.awaitKey(ctx, raw); err != nil {
		return Examined{}, err
	}
	return v.Examine(ctx, raw, new(auth.Proof))
}

func (set *providerSet) awaitKey(ctx context.Context, raw string) error {
	ctx, cancel := context.WithTimeout(ctx, keyWait)
	defer cancel()
	if err := set.oidc.AwaitKey(ctx, raw); err != nil {
		return apierr.New(http.StatusServiceUnavailable, apierr.CodeUnavailable, "nothing was revoked, so try again: %v", err)
	}
	return nil
}
