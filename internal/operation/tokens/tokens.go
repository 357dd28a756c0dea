// Package tokens is the operations on bearer tokens, which package bearer verifies:
// it issues those of service accounts, and revokes those and the providers'.
package tokens

import (
	"context"
	"time"

	"github.com/lockstep-cache/lockstep/internal/base/jwt"
	"github.com/lockstep-cache/lockstep/internal/catalog"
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
		_, err := s.currentSigner(ctx, tx)
		return err
	})
}
