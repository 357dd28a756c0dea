package tokens

import (
	"cmp"
	"context"
	"encoding/json"
	"maps"
	"math"
	"net/http"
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

	denyAll = `{"Version":"2012-10-17","Statement":{"Effect":"Deny","Action":"*","Resource":"*"}}`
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

// A definition is all of a scope of an operator's own.
type definition struct {
	ScopeRef
	Description string
	// Policy is an IAM policy document. A scope that Issues needs none.
	Policy json.RawMessage
	// MaxTTLDays defaults to 90, or to DefaultTTLDays if that is more;
	// DefaultTTLDays defaults to MaxTTLDays.
	DefaultTTLDays, MaxTTLDays float64
	Refreshes                  bool
	Issues                     []string
}

// ScopeChange adds a scope or changes one. What it leaves nil stays as it is.
type ScopeChange struct {
	ScopeRef
	Description    *string         `json:"description,omitempty"`
	Policy         json.RawMessage `json:"policy,omitempty"`
	DefaultTTLDays *float64        `json:"default_ttl_days,omitempty"`
	MaxTTLDays     *float64        `json:"max_ttl_days,omitempty"`
	Refreshes      *bool           `json:"refreshes,omitempty"`
	Issues         *[]string       `json:"issues,omitempty"`
}

// over returns what the change makes of a scope, which is the zero value if it is new.
func (in ScopeChange) over(old catalog.TokenScope) (catalog.TokenScope, error) {
	for _, days := range []*float64{in.DefaultTTLDays, in.MaxTTLDays} {
		if days != nil && *days == 0 {
			return old, apierr.Invalid("default_ttl_days and max_ttl_days must be above zero")
		}
	}
	longest := *cmp.Or(in.MaxTTLDays, new(float64(old.MaxTTLSeconds)/day))
	usual := min(float64(old.DefaultTTLSeconds)/day, longest)
	out := definition{
		ScopeRef: in.ScopeRef, Description: *cmp.Or(in.Description, &old.Description), Policy: in.Policy,
		DefaultTTLDays: *cmp.Or(in.DefaultTTLDays, &usual), MaxTTLDays: longest,
		Refreshes: *cmp.Or(in.Refreshes, &old.Refreshes), Issues: *cmp.Or(in.Issues, &old.Issues),
	}
	if len(in.Policy) == 0 {
		out.Policy = old.Policy
	}
	return out.scope()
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

func (in definition) scope() (catalog.TokenScope, error) {
	if len(in.Policy) == 0 && len(in.Issues) > 0 {
		in.Policy = json.RawMessage(denyAll)
	}
	scope := catalog.TokenScope{
		Name: in.Name, Description: in.Description, Policy: in.Policy, Refreshes: in.Refreshes, Issues: slices.Compact(slices.Sorted(slices.Values(in.Issues))),
	}
	if err := cmp.Or(in.check(), checkText("description", in.Description)); err != nil {
		return scope, err
	}
	for _, name := range scope.Issues {
		if name == in.Name || !issuable(catalog.TokenScope{Name: name}) {
			return scope, cannotIssue(in.Name, name)
		}
	}
	if len(in.Policy) == 0 || len(in.Policy) > maxPolicyBytes {
		return scope, apierr.Invalid("policy is required, in at most %d bytes", maxPolicyBytes)
	}
	if _, err := (policy.Reviewer{Holder: policy.ScopeHolder}).Accept(in.Policy); err != nil {
		return scope, apierr.Invalid("policy: %v", err)
	}
	longest := math.Round(cmp.Or(in.MaxTTLDays, max(90, in.DefaultTTLDays)) * day)
	usual := math.Round(cmp.Or(in.DefaultTTLDays*day, longest))
	if !(1 <= usual && usual <= longest && longest <= maxLifetime) {
		return scope, apierr.Invalid("default_ttl_days must be above zero and at most max_ttl_days, which is at most %d", maxLifetime/day)
	}
	scope.DefaultTTLSeconds, scope.MaxTTLSeconds = int64(usual), int64(longest)
	return scope, nil
}

func cannotIssue(issuer, name string) error {
	return apierr.Invalid("the scope %s cannot issue the scope %s, whose tokens can issue or act as others", issuer, name)
}

// CheckIssues fails unless, once changed is stored, each scope issues only scopes that exist and that it may.
func CheckIssues(ctx context.Context, q catalog.Queries, changed ...catalog.TokenScope) error {
	stored, err := allScopes(ctx, q)
	if err != nil {
		return err
	}
	byName := map[string]catalog.TokenScope{}
	for _, scope := range slices.Concat(stored, changed) {
		byName[scope.Name] = scope
	}
	for _, issuer := range slices.Sorted(maps.Keys(byName)) {
		for _, name := range byName[issuer].Issues {
			if issued, exists := byName[name]; !exists {
				return apierr.Invalid("the scope %s cannot issue the scope %.64q, which does not exist", issuer, name)
			} else if !issuable(issued) {
				return cannotIssue(issuer, name)
			}
		}
	}
	return nil
}

// PutScope adds a scope, or changes what it is told of one. That applies to existing tokens at once.
func (s *Service) PutScope(ctx context.Context, c *auth.Caller, in ScopeChange) (out catalog.TokenScope, err error) {
	err = s.run.Operate(ctx, c, &ops.Record{Action: "PutTokenScope", Target: in.Name}, func(ctx context.Context, tx catalog.Queries) error {
		if err := cmp.Or(in.check(), tx.LockTokenScopes(ctx)); err != nil {
			return err
		}
		old, err := tx.TokenScope(ctx, in.Name)
		if err != nil && !apierr.Is(err, apierr.CodeNoSuchEntity) {
			return err
		}
		if out, err = in.over(old); err != nil {
			return err
		}
		if err := CheckIssues(ctx, tx, out); err != nil {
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
		if err := tx.LockTokenScopes(ctx); err != nil {
			return err
		}
		scopes, err := tx.TokenScopes(ctx)
		if err != nil {
			return err
		}
		for _, other := range scopes { // It would otherwise issue the next scope of this name.
			if slices.Contains(other.Issues, in.Name) {
				return apierr.New(http.StatusConflict, "DeleteConflict", "The scope %s issues the scope %s; change that first.", other.Name, in.Name)
			}
		}
		return tx.DeleteTokenScope(ctx, in.Name)
	})
}
