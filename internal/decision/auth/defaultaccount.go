package auth

import (
	"context"
	"errors"
	"strings"

	"github.com/lockstep-cache/lockstep/cache"
	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/decision/caches"
)

// Until `lockstep init` has run, these are the errors of DefaultAccount and of any password.
var (
	ErrNoDefaultAccount = apierr.Denied("there is no default account: run `lockstep init`, or name an account_id")
	errNoOperator       = apierr.Unauthenticated(apierr.CodeBadPassword, "There is no operator yet: `lockstep init` has not been run on this fleet's database.")
)

// heldAccount is the default account as it was read.
type heldAccount struct {
	id      string
	receipt cache.Receipt
}

// declareDefaultAccount makes an entry that no other account's changes drop, since most requests rest on it.
func (a *Authority) declareDefaultAccount() *cache.Cache[struct{}, catalog.DefaultAccountState] {
	cfg := caches.One("default_account", catalog.InstallationTag, a.Catalog.DefaultAccountState,
		func(account catalog.DefaultAccountState) string { return catalog.AccountTag(account.ID) })
	cfg.Preload.KeyOf = func(tag string) (struct{}, bool) { // It is loaded only if it has been dropped.
		return struct{}{}, tag == catalog.InstallationTag || strings.HasPrefix(tag, catalog.AccountTag(""))
	}
	return caches.Add(a.Caches, cfg)
}

// DefaultAccount returns the id of the account that applies where none is named.
func (a *Authority) DefaultAccount(ctx context.Context) (string, error) {
	held, err := a.readDefaultAccount(ctx)
	return held.id, err
}

// DefaultAccountFor is DefaultAccount for an entrance that admits c by it. Decisions
// about c are from then on made in a state of the database that has this default.
func (a *Authority) DefaultAccountFor(ctx context.Context, c *Caller) (_ string, err error) {
	c.defaultAccount, err = a.readDefaultAccount(ctx)
	if g := c.request.grounds; g != nil {
		g.proofs = append(g.proofs, c.accountProof())
	}
	if c.defaultAccount.id != c.AccountID && !c.IsOperator() { // The refusal rests on the credential too.
		if _, err := a.Reauthenticate(ctx, c); err != nil {
			return "", err
		}
	}
	return c.defaultAccount.id, err
}

func (a *Authority) readDefaultAccount(ctx context.Context) (heldAccount, error) {
	account, receipt, err := a.defaultAccount.Read(ctx, struct{}{})
	switch {
	case err != nil:
		return heldAccount{}, err
	case account.ID == "":
		return heldAccount{}, ErrNoDefaultAccount
	case account.Deleted:
		return heldAccount{}, apierr.Denied("the default account, %s, has been deleted: name another account, or make one the default with `lockstep account set-default`", account.ID)
	}
	return heldAccount{account.ID, receipt}, nil
}

// accountProof has the default account's receipt, if c relies on that.
func (c *Caller) accountProof() (proof Proof) {
	if c.defaultAccount.id != "" {
		proof.Add(c.defaultAccount.receipt)
	}
	return proof
}

// checkDefaultAccount returns c with a new receipt for the same default account, if it needs one.
func (a *Authority) checkDefaultAccount(ctx context.Context, c *Caller) (*Caller, error) {
	if c.defaultAccount.id == "" || c.defaultAccount.receipt.Current() {
		return c, nil
	}
	held, err := a.readDefaultAccount(ctx)
	if err != nil {
		return nil, err
	}
	if held.id != c.defaultAccount.id {
		return nil, ErrAccountChanged
	}
	again := *c
	again.defaultAccount = held
	return &again, nil
}

// refusePassword returns the error for a password that matches no operator's.
func (a *Authority) refusePassword(ctx context.Context) error {
	if _, err := a.DefaultAccount(ctx); errors.Is(err, ErrNoDefaultAccount) {
		return errNoOperator
	}
	return errBadPassword
}
