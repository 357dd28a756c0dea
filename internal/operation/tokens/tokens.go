// Package tokens is the operations on bearer tokens, which package bearer verifies:
// it issues those of service accounts, and revokes those and the providers'.
package tokens

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/lockstep-cache/lockstep/internal/base/jwt"
	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
	"github.com/lockstep-cache/lockstep/internal/operation/ops"
)

// Lifetimes are in seconds.
const (
	hour = 60 * 60
	day  = 24 * hour
)

// Service holds the operations, each of which authorizes its caller.
type Service struct {
	run    *ops.Runner
	issuer string
	// confirmed has the surrendered tokens and the logouts that this replica knows to
	// be in force everywhere, so that a replay costs no statement.
	confirmed *jwt.Memo[struct{}]
	// knownKey is the id of a signing key for which issuing need not wait.
	knownKey atomic.Pointer[string]
}

// noteConfirmed remembers a revocation unless it failed with err, which it returns.
func (s *Service) noteConfirmed(id jwt.Digest, err error) error {
	if err == nil {
		s.confirmed.Put(id, struct{}{}, time.Now().Add(24*time.Hour))
	}
	return err
}

// New makes the first signing key if there is none. issuer is the iss claim of
// the tokens that Lockstep signs.
func New(ctx context.Context, run *ops.Runner, issuer string) (*Service, error) {
	s := &Service{run: run, issuer: issuer, confirmed: jwt.NewMemo[struct{}](1 << 14)}
	return s, run.Catalog.Write(ctx, func(ctx context.Context, tx catalog.Queries) error {
		with, err := s.currentSigner(ctx, tx)
		s.knownKey.Store(&with.key.KeyID)
		return err
	})
}

// issue runs an operation that signs a token. It returns at the commit, unless the signing
// key is so new that a replica may have yet to hear of it, and would refuse the token.
func (s *Service) issue(ctx context.Context, c *auth.Caller, rec *ops.Record, sign func(context.Context, signer) (Issued, error)) (out Issued, err error) {
	var with signer
	rec.Class = ops.Issuing
	err = s.run.Mutate(ctx, c, rec, func(ctx context.Context, tx catalog.Queries) (err error) {
		if with, err = s.currentSigner(ctx, tx); err == nil {
			out, err = sign(ctx, with)
		}
		return err
	})
	if err == nil && with.recent && with.key.KeyID != *s.knownKey.Load() {
		_ = s.run.Confirm(ctx) // The token is stored, so it is returned whatever comes of this.
		s.knownKey.Store(&with.key.KeyID)
	}
	return out, err
}
