package auth

import (
	"context"
	"net/http"
	"slices"
	"sync"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/catalog"
)

// cachedAttempts is how often Together tries the caches before it reads a snapshot.
const cachedAttempts = 2

// ErrAccountChanged is the error for a request whose account was replaced while it was decided.
var ErrAccountChanged = apierr.New(http.StatusServiceUnavailable, apierr.CodeUnavailable,
	"the default account changed while the request was being decided; try again")

// An attempt is one try at the decisions of a call of Together.
type attempt struct {
	caller   Caller
	snapshot *catalog.Queries // nil while the caches are tried
	proofs   []Proof
	outcomes []outcome
}

type outcome struct {
	verdict Verdict
	err     error
}

var attempts = sync.Pool{New: func() any { return new(attempt) }}

// Together calls decide until all that it has asked of Authorize, for the caller that
// it is given, was answered from one state of the database. In the end that is a
// snapshot, so decide must not wait for a connection of the pool. It must have no
// effect that a second call would not replace, and must not keep the caller.
func (a *Authority) Together(ctx context.Context, c *Caller, decide func(*Caller) error) error {
	at := attempts.Get().(*attempt)
	err := a.settle(ctx, c, at, decide)
	if !c.request.Again() {
		for _, o := range at.outcomes {
			a.decisions.count(o.verdict, o.err)
		}
	}
	at.begin(&Caller{}, nil)
	attempts.Put(at)
	return err
}

func (at *attempt) begin(c *Caller, snapshot *catalog.Queries) *Caller {
	clear(at.proofs)
	clear(at.outcomes)
	at.caller, at.snapshot, at.proofs, at.outcomes = *c, snapshot, at.proofs[:0], at.outcomes[:0]
	at.caller.attempt = at
	return &at.caller
}

// fail makes err the attempt's only outcome.
func (at *attempt) fail(err error) error {
	clear(at.outcomes)
	at.outcomes = append(at.outcomes[:0], outcome{err: err})
	return err
}

func (at *attempt) failed() bool {
	return slices.ContainsFunc(at.outcomes, func(o outcome) bool { return o.err != nil })
}

func (at *attempt) current() bool {
	return at.caller.proof.Current() && !slices.ContainsFunc(at.proofs, func(p Proof) bool { return !p.Current() })
}

func (a *Authority) settle(ctx context.Context, c *Caller, at *attempt, decide func(*Caller) error) (err error) {
	if c.IsOperator() { // Its verdicts read nothing.
		return decide(at.begin(c, nil))
	}
	for n := 0; n < cachedAttempts && a.Caches.Domain.Leased(); n++ {
		if c, err = a.Reauthenticate(ctx, c); err == nil {
			c, err = a.checkDefaultAccount(ctx, c)
		}
		if err != nil {
			return at.fail(err)
		}
		if err := decide(at.begin(c, nil)); at.failed() || at.current() {
			return err
		}
	}

	if g := c.request.grounds; g != nil {
		g.endBy(g.began) // A snapshot has no receipts.
	}
	readCtx, cancel := context.WithTimeout(ctx, a.Catalog.Patience)
	defer cancel()
	snapshot, err := a.Catalog.Snapshot(readCtx)
	if err != nil {
		return at.fail(err)
	}
	defer snapshot.Close(readCtx)
	inSnapshot, err := a.reread(readCtx, snapshot.Queries, c)
	if err != nil {
		return at.fail(err)
	}
	refusal := decide(at.begin(inSnapshot, &snapshot.Queries))
	snapshot.Close(readCtx)
	if !at.failed() {
		// What reread leaves out, such as the withdrawal of a provider's key, is never undone. So
		// a credential that is good after the snapshot was good in it.
		if _, err := a.Reauthenticate(ctx, c); err != nil {
			return at.fail(err)
		}
	}
	return refusal
}

// Reauthenticate returns c as it stands now, if what proved it has changed.
func (a *Authority) Reauthenticate(ctx context.Context, c *Caller) (*Caller, error) {
	if c.proof.Current() {
		return c, nil
	}
	again := &Caller{request: c.request, defaultAccount: c.defaultAccount}
	if err := a.identify(ctx, again); err != nil {
		return nil, err
	}
	return again, c.checkSame(again.Principal)
}

// checkSame fails if c's credential has become somebody else's.
func (c *Caller) checkSame(p *Principal) error {
	switch {
	case p.ID != c.ID:
		return errUnknownKey
	case p.AccountID != c.AccountID:
		return ErrAccountChanged
	}
	return nil
}

// reread returns c as a snapshot has it. It checks no signature again.
func (a *Authority) reread(ctx context.Context, db catalog.Queries, c *Caller) (_ *Caller, err error) {
	if err := a.CheckRules(ctx, db); err != nil {
		return nil, err
	}
	if id := c.defaultAccount.id; id != "" {
		state, err := db.DefaultAccountState(ctx)
		if err != nil {
			return nil, err
		}
		if state.ID != id || state.Deleted {
			return nil, ErrAccountChanged
		}
	}
	again := *c
	switch {
	case c.proof.n == 0: // Its credential was checked elsewhere.
	case c.keyID != "":
		again.Principal, err = rereadKey(ctx, db, c.keyID)
	case c.Token != nil:
		again.Principal, err = a.Tokens.Reread(ctx, db, c.Principal)
	}
	if err == nil && again.Limit != nil && c.proof.n > 0 {
		err = again.checkLimit()
	}
	if err != nil {
		return nil, err
	}
	return &again, c.checkSame(again.Principal)
}

func rereadKey(ctx context.Context, db catalog.Queries, id string) (*Principal, error) {
	var row catalog.Credential
	if err := db.Credentials(ctx, []string{id}, func(found catalog.Credential) { row = found }); err != nil {
		return nil, err
	}
	if !row.Active {
		return nil, errUnknownKey
	}
	cred, err := newCredential(row)
	if err != nil {
		return nil, err
	}
	return &cred.principal, nil
}
