// Package gateways is the operations on the fleet's rules: applying a file of them,
// showing those that are in force, and explaining what they make of a request.
package gateways

import (
	"context"
	"time"

	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
	"github.com/lockstep-cache/lockstep/internal/decision/ruleset"
	"github.com/lockstep-cache/lockstep/internal/operation/ops"
	"github.com/lockstep-cache/lockstep/internal/operation/tokens"
)

// Service holds the operations. Each checks that its caller is an operator.
type Service struct {
	run     *ops.Runner
	book    *ruleset.Book
	running Rehearser
}

// New returns the operations on run.
func New(run *ops.Runner, book *ruleset.Book, running Rehearser) *Service {
	return &Service{run: run, book: book, running: running}
}

// InForce is the rules that a replica decides by.
type InForce struct {
	// Rules is a settings file.
	Rules string `json:"rules"`
	// AppliedAt and AppliedBy are zero while each replica goes by its own file.
	AppliedAt time.Time `json:"applied_at,omitzero"`
	AppliedBy string    `json:"applied_by,omitempty"`
}

// Rules returns the rules in force, with every scope that is not built in.
func (s *Service) Rules(ctx context.Context, c *auth.Caller, _ ops.None) (InForce, error) {
	return ops.Inspect(ctx, s.run, c, func(ctx context.Context, q catalog.Queries) (out InForce, _ error) {
		stored, err := q.Rules(ctx)
		if err != nil {
			return out, err
		}
		set, err := s.inForce(ctx, q, stored)
		if out.Rules = set.Text(); stored.Applied {
			out.AppliedAt, out.AppliedBy = stored.At, stored.By
		}
		return out, err
	})
}

// Edition returns the rules as this replica has compiled them.
func (s *Service) Edition(ctx context.Context, c *auth.Caller) (*ruleset.Edition, error) {
	if err := c.RequireOperator(); err != nil {
		return nil, err
	}
	return s.book.Current(ctx)
}

// inForce returns the stored set or else this replica's own, with the scopes that q has.
// A stored set that cannot be read counts as empty, so that an apply can replace it.
func (s *Service) inForce(ctx context.Context, q catalog.Queries, stored catalog.StoredRules) (ruleset.Set, error) {
	set := s.book.Own()
	if stored.Applied {
		var unreadable error
		if set, unreadable = ruleset.Parse(stored.Document); unreadable != nil {
			set = ruleset.Set{}
		}
	}
	scopes, err := q.TokenScopes(ctx)
	set.Scopes = nil
	for _, scope := range scopes {
		set.Scopes = append(set.Scopes, tokens.RuleOf(scope))
	}
	return set, err
}
