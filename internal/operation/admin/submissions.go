package admin

import (
	"context"

	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
)

// RecordSubmission reports whether no replica has been sent the console form with
// this digest, and makes sure that none says so again until forget is called.
func (s *Service) RecordSubmission(ctx context.Context, c *auth.Caller, digest []byte) (first bool, forget func(), err error) {
	if err := c.RequireOperator(); err != nil {
		return false, nil, err
	}
	err = s.run.Catalog.Write(ctx, func(ctx context.Context, tx catalog.Queries) (err error) {
		first, err = tx.RecordSubmission(ctx, digest)
		return err
	})
	return first, func() {
		ctx, cancel := context.WithTimeout(ctx, s.run.Catalog.Patience)
		defer cancel()
		_ = s.run.Catalog.ForgetSubmission(ctx, digest) // A record that remains only makes the operator load the form again.
	}, err
}
