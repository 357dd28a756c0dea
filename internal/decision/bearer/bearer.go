// Package bearer turns a bearer token into a principal: a service token that
// Lockstep issued, or a token of an OIDC provider. It leaves the decision to
// package auth.
package bearer

import (
	"context"
	"errors"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/lockstep-cache/lockstep/cache"
	"github.com/lockstep-cache/lockstep/credential/oidc"
	"github.com/lockstep-cache/lockstep/fanout"
	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/base/jwt"
	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
	"github.com/lockstep-cache/lockstep/internal/decision/caches"
)

// Config is what a Verifier needs.
type Config struct {
	Catalog  *catalog.Catalog
	Caches   *caches.Set
	Node     *fanout.Node
	Denylist *auth.Denylist
	// RulesReceipt returns once Follow has been called with the issuers that are in force.
	// The receipt is current while they stay so.
	RulesReceipt func(context.Context) (cache.Receipt, error)
	// RememberedTokens bounds the memory of verified tokens of each kind. A
	// negative number means none.
	RememberedTokens int
}

// Verifier is the auth.TokenVerifier. It is safe for concurrent use.
type Verifier struct {
	catalog  *catalog.Catalog
	policies *caches.Policies
	log      *slog.Logger
	denylist *auth.Denylist

	memo     *jwt.Memo[signedToken]
	keys     *cache.Cache[struct{}, keyring]
	standing *cache.Cache[string, *standing]

	issuers     *cache.Cache[struct{}, issuerRecords]
	accounts    *cache.Cache[string, catalog.IssuerAccount] // by Provider.AccountID
	revocations *cache.Cache[int, catalog.OIDCShard]
	oidcTokens  [1024]atomic.Pointer[OIDCToken]

	settings  oidc.Config // without Issuers
	following sync.Mutex  // held while providers is being replaced
	providers atomic.Pointer[providerSet]
	stopSync  func()

	rulesReceipt func(context.Context) (cache.Receipt, error)
}

// Start declares the caches. No provider's token passes until Follow is called.
func Start(cfg Config) (*Verifier, error) {
	set := cfg.Caches
	v := &Verifier{catalog: cfg.Catalog, policies: &set.Policies, log: set.Logger, denylist: cfg.Denylist, memo: jwt.NewMemo[signedToken](cfg.RememberedTokens)}
	v.settings = oidc.Config{RememberedTokens: cfg.RememberedTokens, Store: issuerStore{v}, Logger: v.log, MeterProvider: set.MeterProvider}
	v.rulesReceipt = cfg.RulesReceipt
	v.providers.Store(&providerSet{})
	v.keys = caches.Single(set, "signing_keys", catalog.SigningKeysTag, v.loadKeys)
	v.standing = v.declareStandings(set)
	v.issuers, v.accounts, v.revocations = v.declareIssuers(set), v.declareAccounts(set), v.declareRevocations(set)
	if err := set.Err(); err != nil {
		return nil, err
	}
	v.stopSync = cfg.Node.Subscribe(catalog.OIDCIssuersTag, func(string) {
		if following := v.providers.Load().oidc; following != nil {
			following.Sync()
		}
	})
	return v, nil
}

// Close stops following the providers.
func (v *Verifier) Close() {
	v.stopSync()
	v.following.Lock()
	defer v.following.Unlock()
	v.providers.Load().close()
}

// VerifyToken implements auth.TokenVerifier. A provider's token never yields a
// scope, so no claim can make an operator.
func (v *Verifier) VerifyToken(ctx context.Context, token string, proof *auth.Proof) (*auth.Principal, error) {
	found, err := v.Examine(ctx, token, proof)
	if err == nil {
		err = found.CheckAccount()
	}
	if err != nil {
		return nil, err
	}
	return found.Principal, nil
}

// Examined is a token that is genuine and has neither expired nor been revoked.
type Examined struct {
	Principal *auth.Principal
	// OIDC is nil for a service token.
	OIDC *OIDCToken
}

// CheckAccount refuses a provider's token while its account does not exist.
func (e Examined) CheckAccount() error {
	switch {
	case e.OIDC == nil || e.OIDC.account.Exists:
		return nil
	case e.OIDC.account.ID == "":
		return auth.ErrNoDefaultAccount
	}
	return errAccountGone
}

// Examine is VerifyToken without CheckAccount, since an account that is gone may
// come back. A token's header only says which keys to try first: no
// provider's key can make a token one of Lockstep's own.
func (v *Verifier) Examine(ctx context.Context, token string, proof *auth.Proof) (Examined, error) {
	var notOwn error
	if strings.HasPrefix(token, ownHeaderPrefix) {
		p, err := v.verifyOwn(ctx, token, proof)
		// A provider may have named its key like one of Lockstep's.
		if !errors.Is(err, errUnknownKey) && !errors.Is(err, errSignature) {
			return Examined{Principal: p}, err
		}
		notOwn = err
	}
	set, err := v.inForce(ctx, proof)
	switch {
	case err != nil:
		return Examined{}, err
	case set.oidc == nil && notOwn != nil:
		return Examined{}, notOwn
	case set.oidc == nil:
		p, err := v.verifyOwn(ctx, token, proof)
		return Examined{Principal: p}, err
	}
	found, err := v.unrevoked(ctx, set, token, proof)
	if err != nil {
		return Examined{}, explainOIDC(err)
	}
	return Examined{&found.principal, found}, nil
}

func refuse(cause any) error {
	return apierr.Unauthenticated(apierr.CodeInvalidToken, "invalid token: %v", cause)
}
