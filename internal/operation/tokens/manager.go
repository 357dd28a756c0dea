package tokens

import (
	"cmp"
	"context"
	"slices"
	"strings"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
	"github.com/lockstep-cache/lockstep/internal/decision/bearer"
)

// A manager is a caller who manages service accounts: an operator all of them, and a token
// those within its mandate.
type manager struct {
	*auth.Caller
	mandate *bearer.Mandate // nil for an operator, and for a token that revokes itself
}

func (s *Service) asManager(ctx context.Context, c *auth.Caller) (manager, error) {
	if c.IsOperator() {
		return manager{Caller: c}, nil
	}
	mandate, err := s.run.Bearer.Mandate(ctx, c.Principal)
	if err == nil && mandate == nil {
		err = apierr.Denied("%s, or of a scope that issues tokens", apierr.From(c.RequireOperator()).Message)
	}
	return manager{c, mandate}, err
}

func (m manager) covers(a catalog.ServiceAccount) bool {
	return m.mandate == nil || m.mandate.Covers(a)
}

// find tells a token nothing of what is beyond its mandate, not even whether it exists.
func (m manager) find(ctx context.Context, q catalog.Queries, ref AccountRef) (catalog.ServiceAccount, error) {
	a, err := q.FindServiceAccount(ctx, ref.IdentityID)
	if err == nil && !m.covers(a) {
		return catalog.ServiceAccount{}, m.beyond()
	}
	return a, m.conceal(err)
}

func (m manager) conceal(err error) error {
	if m.mandate != nil && apierr.Is(err, apierr.CodeNoSuchEntity) {
		return m.beyond()
	}
	return err
}

func (m manager) beyond() error {
	return apierr.Denied("%s may manage only the service accounts of its own account that have its metadata and one of these scopes: %s",
		m.Caller, strings.Join(m.mandate.Scopes, ", "))
}

// lock returns a service account as it is once locked.
func (m manager) lock(ctx context.Context, tx catalog.Queries, ref AccountRef) (catalog.ServiceAccount, error) {
	a, err := m.find(ctx, tx, ref)
	if err == nil {
		err = tx.LockServiceAccount(ctx, a.ID)
	}
	if err != nil {
		return a, err
	}
	return tx.ServiceAccount(ctx, a.ID)
}

// confine puts a new account within the mandate, or refuses it.
func (m manager) confine(in NewAccount) (_ NewAccount, err error) {
	if m.mandate == nil {
		return in, nil
	}
	if in.AccountID = cmp.Or(in.AccountID, m.mandate.AccountID); in.AccountID != m.mandate.AccountID || !slices.Contains(m.mandate.Scopes, in.Scope) {
		return in, m.beyond()
	}
	in.Metadata, err = m.mandate.PassOn(in.Metadata)
	return in, err
}

// mayName keeps a token from taking over the name, and so the ARN, of a revoked account beyond its mandate.
func (m manager) mayName(ctx context.Context, q catalog.Queries, name string) error {
	if m.mandate == nil {
		return nil
	}
	switch last, err := q.FindServiceAccount(ctx, name); {
	case apierr.Is(err, apierr.CodeNoSuchEntity):
		return nil
	case err == nil && !m.covers(last):
		return apierr.Exists("A service account named %s already exists.", name)
	default:
		return err
	}
}

// mayIssue keeps a token from outliving itself, or reaching further, through another.
func (m manager) mayIssue(scope catalog.TokenScope) error {
	if m.mandate != nil && !issuable(scope) {
		return apierr.Denied("only an operator may issue tokens of scope %s, because they can issue or act as others", scope.Name)
	}
	if scope.Name == auth.ScopeAdmin {
		return m.RequirePassword()
	}
	return nil
}

// issuable reports whether a scope's tokens may be issued under a mandate.
func issuable(scope catalog.TokenScope) bool {
	return len(scope.Issues) == 0 && !bearer.Names(string(scope.Policy), bearer.ActionIssueExecutionToken) &&
		!slices.Contains([]string{auth.ScopeAdmin, bearer.ScopeUser, bearer.ScopeExecutor}, scope.Name)
}
