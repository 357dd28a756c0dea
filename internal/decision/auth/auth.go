// Package auth is the frontend's one decision path. Authenticate says who sent
// a request and Authorize says whether they may; once warm, both touch only memory.
//
// Every error is an *apierr.Error, or means that the replica cannot tell.
package auth

import (
	"context"
	"errors"

	"github.com/lockstep-cache/lockstep/cache"
	"github.com/lockstep-cache/lockstep/internal/base/password"
	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/decision/caches"
	"github.com/lockstep-cache/lockstep/internal/decision/throttle"
)

// Config is what an Authority needs.
type Config struct {
	Catalog *catalog.Catalog
	Caches  *caches.Set
	Hasher  *password.Hasher
	Tokens  TokenVerifier
	// CheckRules fails unless a snapshot has the routes and issuers that are in force.
	CheckRules func(ctx context.Context, snapshot catalog.Queries) error
	// Denylist is the one that Tokens has too.
	Denylist *Denylist
	// ExternalHost, if set, is tried as the signed host when the Host header does not fit.
	ExternalHost string
	// RefusalsPerMinute bounds LogRefusal's lines for each error code. Zero logs none.
	RefusalsPerMinute int
	// LogsAllowed has every request for a guarded service logged.
	LogsAllowed bool
}

// TokenVerifier turns a bearer token into its principal. It adds to proof the
// receipt of every cached value that it relied on.
type TokenVerifier interface {
	VerifyToken(ctx context.Context, token string, proof *Proof) (*Principal, error)
	// Reread returns a verified token's principal as a snapshot has it, and reads nothing else.
	Reread(ctx context.Context, snapshot catalog.Queries, p *Principal) (*Principal, error)
	// Issuers returns the OIDC issuers that are in force.
	Issuers() Issuers
}

// Authority authenticates and authorizes. It is safe for concurrent use.
type Authority struct {
	Config
	lookups
	decisions decisionCounts
	open      openRequests
	throttle  *throttle.Throttle
	refusals  refusalLog
}

// New declares the caches and returns an Authority on them.
func New(cfg Config) (*Authority, error) {
	a := &Authority{Config: cfg}
	a.throttle = &throttle.Throttle{Hasher: cfg.Hasher, Ledger: cfg.Catalog, Patience: cfg.Catalog.Patience, Logger: cfg.Caches.Logger}
	a.declareLookups()
	return a, errors.Join(cfg.Caches.Err(), a.decisions.observe(cfg.Caches.MeterProvider))
}

// Proof is the receipts of the cached values behind an answer.
type Proof struct {
	receipts [7]cache.Receipt
	n        int
}

// Add records that the answer relies on one more value.
func (p *Proof) Add(r cache.Receipt) {
	if p.n < len(p.receipts) {
		p.receipts[p.n] = r
	}
	p.n++
}

// Current reports whether none of the values has been invalidated since it was
// loaded. A proof that has overflowed is never current.
func (p *Proof) Current() bool {
	if p.n > len(p.receipts) {
		return false
	}
	for _, r := range p.receipts[:p.n] {
		if !r.Current() {
			return false
		}
	}
	return true
}
