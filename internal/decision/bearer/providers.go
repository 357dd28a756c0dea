package bearer

import (
	"context"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"time"

	"github.com/lockstep-cache/lockstep/credential/oidc"
	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
	"github.com/lockstep-cache/lockstep/internal/decision/policy"
)

// providerWait bounds how long a provider may hold up the start of a replica, a
// reload, an apply, or the transaction of an invalidation.
const providerWait = 3 * time.Second

// keyWait bounds how long a revocation waits for a key. It outlasts the default
// cooldown between two fetches.
const keyWait = 5 * time.Second

// Provider is an OIDC issuer and what its tokens amount to.
type Provider struct {
	oidc.Issuer
	// AccountID is the account of its principals; empty means the default one.
	AccountID string
	// Policy says which actions they may do; nil allows none.
	Policy *policy.Policy
	// ConditionClaims become condition keys of a web identity, besides the usual ones.
	ConditionClaims []string
}

// providerSet is the providers in force. It is replaced, never changed.
type providerSet struct {
	byURL     map[string]*Provider // with the defaults filled in
	oidc      *oidc.Verifier       // nil without providers
	claimKeys map[string][]string
}

// Follow puts providers in force in place of the present ones, or changes nothing.
// It waits for no provider, so a new one's tokens get 503 until its keys have come.
func (v *Verifier) Follow(ctx context.Context, providers []Provider) (err error) {
	v.following.Lock()
	defer v.following.Unlock()
	noWait, cancel := context.WithCancel(ctx)
	cancel()

	old, next, settings := v.providers.Load(), &providerSet{byURL: map[string]*Provider{}, claimKeys: claimKeys(providers)}, v.settings
	for _, p := range providers {
		settings.Issuers = append(settings.Issuers, p.Issuer)
	}
	switch {
	case len(providers) == 0:
	case old.oidc == nil:
		next.oidc, err = oidc.New(noWait, settings)
	default:
		next.oidc, err = old.oidc.Successor(noWait, settings)
	}
	if err != nil {
		return err
	}
	for _, p := range providers {
		p.Issuer, _ = next.oidc.Issuer(p.URL)
		next.byURL[p.URL] = &p
	}
	v.providers.Store(next)
	old.close()
	if next.oidc != nil {
		next.oidc.Sync()
		v.preloadFor(ctx, old, next)
	}
	return nil
}

// AwaitKeys waits until each provider has been asked for its keys, or has had its time.
func (v *Verifier) AwaitKeys(ctx context.Context) {
	if following := v.providers.Load().oidc; following != nil {
		ctx, cancel := context.WithTimeout(ctx, providerWait)
		defer cancel()
		following.AwaitFirstFetch(ctx)
	}
}

// inForce returns the providers for a request that starts now, and adds their receipt to proof.
func (v *Verifier) inForce(ctx context.Context, proof *auth.Proof) (*providerSet, error) {
	receipt, err := v.rulesReceipt(ctx)
	proof.Add(receipt)
	return v.providers.Load(), err
}

// preloadFor loads what the next providers need and the old did not, since an
// outage may come before the caches' next walk.
func (v *Verifier) preloadFor(ctx context.Context, old, next *providerSet) {
	if old.oidc == nil {
		v.revocations.InvalidateAll()
		v.accounts.InvalidateAll()
		return
	}
	for _, p := range next.byURL {
		_, _ = v.accounts.Get(ctx, p.AccountID) // If that fails, the first token tries again.
	}
}

func (set *providerSet) close() {
	if set.oidc != nil {
		set.oidc.Close()
	}
}

// Provider returns the provider that has that issuer or alias. It must not be changed.
func (v *Verifier) Provider(issuer string) (*Provider, error) { return v.providers.Load().find(issuer) }

func (set *providerSet) find(issuer string) (*Provider, error) {
	for _, p := range set.byURL {
		if p.URL == issuer || slices.Contains(p.Aliases, issuer) {
			return p, nil
		}
	}
	return nil, apierr.Invalid("issuer must be a configured issuer, spelt exactly: %q", slices.Sorted(maps.Keys(set.byURL)))
}

// Lifetimes returns, for each issuer that bounds it, how long after its issue a token can pass.
func (v *Verifier) Lifetimes() map[string]time.Duration {
	lifetimes := map[string]time.Duration{}
	for url, p := range v.providers.Load().byURL {
		if p.MaxLifetime > 0 {
			lifetimes[url] = p.MaxLifetime + p.ClockSkew
		}
	}
	return lifetimes
}

// FetchIssuerKeys asks a provider for its key set now. The error wraps
// oidc.ErrUnavailable if the provider does not answer.
func (v *Verifier) FetchIssuerKeys(ctx context.Context, issuer string) ([]byte, error) {
	set := v.providers.Load()
	if set.byURL[issuer] == nil { // The record goes by the issuer, so an alias will not do.
		return nil, apierr.Invalid("the selector issuer must be a configured issuer, spelt exactly: %q", slices.Sorted(maps.Keys(set.byURL)))
	}
	ctx, cancel := context.WithTimeout(ctx, providerWait)
	defer cancel()
	document, err := set.oidc.Fetch(ctx, issuer)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", oidc.ErrUnavailable, err)
	}
	return document, nil
}

func keysUnavailable(code string, cause error) error {
	e := apierr.New(http.StatusServiceUnavailable, code,
		"this replica cannot check the token now: it has no keys of the issuer that it may trust, or its database is out of reach")
	e.Cause = cause
	return e
}
