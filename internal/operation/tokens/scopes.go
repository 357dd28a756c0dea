package tokens

import (
	"cmp"
	"context"
	"encoding/json"
	"math"
	"regexp"
	"slices"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
	"github.com/lockstep-cache/lockstep/internal/decision/bearer"
	"github.com/lockstep-cache/lockstep/internal/decision/policy"
	"github.com/lockstep-cache/lockstep/internal/operation/ops"
)

const (
	maxPolicyBytes = 10 << 10
	maxLifetime    = 365 * day
)

var validScopeName = regexp.MustCompile(`^[a-z][a-z0-9_.:-]{0,63}$`).MatchString

// scopeOf returns the scope that an account was made with, and never a later one of the same name.
func scopeOf(ctx context.Context, q catalog.Queries, a catalog.ServiceAccount) (catalog.TokenScope, error) {
	if a.AddedScope {
		return q.TokenScope(ctx, a.Scope)
	}
	scope, ok := bearer.BuiltIn(a.Scope)
	if !ok {
		return scope, apierr.NotFound("The scope %s has been deleted.", a.Scope)
	}
	return scope, nil
}

func allScopes(ctx context.Context, q catalog.Queries) ([]catalog.TokenScope, error) {
	added, err := q.TokenScopes(ctx)
	return slices.Concat(bearer.BuiltInScopes, added), err
}

// Scopes lists the built-in scopes, then those that operators added.
func (s *Service) Scopes(ctx context.Context, c *auth.Caller, _ ops.None) (ops.List[catalog.TokenScope], error) {
	return ops.Inspect(ctx, s.run, c, func(ctx context.Context, q catalog.Queries) (out ops.List[catalog.TokenScope], err error) {
		out.Data, err = allScopes(ctx, q)
		return out, err
	})
}

// ScopeRef names a scope.
type ScopeRef struct {
	Name string `json:"-" path:"name"`
}

// ScopeDefinition is a scope of an operator's own.
type ScopeDefinition struct {
	ScopeRef
	Description string `json:"description,omitempty"`
	// Policy is an IAM policy document.
	Policy json.RawMessage `json:"policy"`
	// MaxTTLDays defaults to 90, or to DefaultTTLDays if that is more;
	// DefaultTTLDays defaults to MaxTTLDays.
	DefaultTTLDays float64 `json:"default_ttl_days,omitempty"`
	MaxTTLDays     float64 `json:"max_ttl_days,omitempty"`
	Refreshes      bool    `json:"refreshes,omitempty"`
}

func (in ScopeRef) check() error {
	if _, ok := bearer.BuiltIn(in.Name); ok {
		return apierr.Invalid("the scope %s is built in and cannot be changed", in.Name)
	}
	if !validScopeName(in.Name) {
		return apierr.Invalid("a scope's name is a lower-case letter, then up to 63 of a-z, 0-9 and _.:-")
	}
	return nil
}

func (in ScopeDefinition) scope() (catalog.TokenScope, error) {
	scope := catalog.TokenScope{Name: in.Name, Description: in.Description, Policy: in.Policy, Refreshes: in.Refreshes}
	if err := cmp.Or(in.check(), checkText("description", in.Description)); err != nil {
		return scope, err
	}
	if len(in.Policy) == 0 || len(in.Policy) > maxPolicyBytes {
		return scope, apierr.Invalid("policy is required, in at most %d bytes", maxPolicyBytes)
	}
	if _, err := (policy.Reviewer{Holder: policy.ScopeHolder}).Accept(in.Policy); err != nil {
		return scope, apierr.Invalid("policy: %v", err)
	}
	longest := cmp.Or(in.MaxTTLDays, max(90, in.DefaultTTLDays)) * day
	usual := cmp.Or(in.DefaultTTLDays*day, longest)
	if !(1 <= usual && usual <= longest && longest <= maxLifetime) {
		return scope, apierr.Invalid("default_ttl_days must be above zero and at most max_ttl_days, which is at most %d", maxLifetime/day)
	}
	scope.DefaultTTLSeconds, scope.MaxTTLSeconds = int64(math.Round(usual)), int64(math.Round(longest))
	return scope, nil
}

// PutScope adds or replaces a scope. A new policy applies to existing tokens at once.
func (s *Service) PutScope(ctx context.Context, c *auth.Caller, in ScopeDefinition) (out catalog.TokenScope, err error) {
	err = s.run.Operate(ctx, c, &ops.Record{Action: "PutTokenScope", Target: in.Name}, func(ctx context.Context, tx catalog.Queries) (err error) {
		if out, err = in.scope(); err != nil {
			return err
		}
		return tx.PutTokenScope(ctx, out)
	})
	return out, err
}

// DeleteScope deletes a scope whose service accounts have all been revoked.
func (s *Service) DeleteScope(ctx context.Context, c *auth.Caller, in ScopeRef) (ops.None, error) {
	return ops.None{}, s.run.Operate(ctx, c, &ops.Record{Action: "DeleteTokenScope", Target: in.Name}, func(ctx context.Context, tx catalog.Queries) error {
		if err := in.check(); err != nil {
			return err
		}
		return tx.DeleteTokenScope(ctx, in.Name)
	})
}
