package admin

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/lockstep-cache/lockstep/backstop"
	"github.com/lockstep-cache/lockstep/credential/oidc"
	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
	"github.com/lockstep-cache/lockstep/internal/decision/bearer"
	"github.com/lockstep-cache/lockstep/internal/operation/ops"
)

// The limits of Selectors.
const (
	maxSelector  = 2048
	maxUserNames = 1000
)

// Selectors say what an invalidation is about. Each scope takes some of them.
type Selectors struct {
	AccountID   string   `json:"account_id,omitempty"`
	AccessKeyID string   `json:"access_key_id,omitempty"`
	UserName    string   `json:"user_name,omitempty"`
	UserNames   []string `json:"user_names,omitempty"`
	RoleName    string   `json:"role_name,omitempty"`
	TableName   string   `json:"table_name,omitempty"`
	ARN         string   `json:"arn,omitempty"`
	Issuer      string   `json:"issuer,omitempty"`
}

// given returns the selectors that are set, by name.
func (s Selectors) given() map[string]string {
	all := map[string]string{
		"account_id": s.AccountID, "access_key_id": s.AccessKeyID, "user_name": s.UserName,
		"user_names": strings.Join(s.UserNames, ","), "role_name": s.RoleName, "table_name": s.TableName,
		"arn": s.ARN, "issuer": s.Issuer,
	}
	maps.DeleteFunc(all, func(_, value string) bool { return strings.Trim(value, ", ") == "" })
	return all
}

// Scope is one kind of invalidation.
type Scope struct {
	Name string
	// Summary says in a few words what it drops.
	Summary string
	// Selectors are required, all of them, and no others are taken.
	Selectors []string
	// Caches are the ones that it touches; nil means every one.
	Caches []string
	// Tags returns the cache tags to invalidate. It runs in the transaction that logs them.
	Tags func(context.Context, catalog.Queries, Selectors) ([]string, error)
}

// ScopeAll is the scope that needs confirming.
const ScopeAll = "all"

func scopes(tokens *bearer.Verifier) []Scope {
	single := func(tag func(Selectors) string) func(context.Context, catalog.Queries, Selectors) ([]string, error) {
		return func(_ context.Context, _ catalog.Queries, s Selectors) ([]string, error) {
			return []string{tag(s)}, nil
		}
	}
	user := []string{auth.CacheUsers}
	role := []string{auth.CacheRoles, auth.CacheSessionData}
	shared := []string{auth.CacheCredential, auth.CacheSessions, auth.CacheResourceTags}
	return []Scope{
		{ScopeAll, "everything, in every cache", nil, nil, single(func(Selectors) string { return "*" })},
		{"account", "all that is cached for an account", []string{"account_id"}, slices.Concat(shared, user, role, []string{CacheTableKeyInfo}),
			single(func(s Selectors) string { return catalog.AccountTag(s.AccountID) })},
		{"credential", "one access key or temporary credential", []string{"access_key_id"}, []string{auth.CacheCredential, auth.CacheSessions, auth.CacheSessionData},
			single(func(s Selectors) string { return catalog.KeyTag(s.AccessKeyID) })},
		{"user", "a user's keys, policies, boundary and tags", []string{"account_id", "user_name"}, slices.Concat(shared, user),
			func(ctx context.Context, q catalog.Queries, s Selectors) ([]string, error) {
				return identityTags(ctx, q, s.AccountID, catalog.User, s.UserName)
			}},
		{"role", "a role's sessions, policies, boundary and tags", []string{"account_id", "role_name"}, slices.Concat(shared, role),
			func(ctx context.Context, q catalog.Queries, s Selectors) ([]string, error) {
				return identityTags(ctx, q, s.AccountID, catalog.Role, s.RoleName)
			}},
		{"group_members", "the policies that users have through groups", []string{"account_id", "user_names"}, user, memberTags},
		{"resource_tags", "one resource's tags", []string{"arn"}, []string{auth.CacheResourceTags},
			single(func(s Selectors) string { return catalog.ResourceTag(s.ARN) })},
		{bearer.CacheJWKS, "the keys that an OIDC issuer no longer publishes", []string{"issuer"}, []string{bearer.CacheJWKS},
			func(ctx context.Context, tx catalog.Queries, s Selectors) ([]string, error) {
				// Handing the fleet the present keys spares each replica the choice between honouring
				// a key that it has not yet seen leave and refusing everyone until its own fetch returns.
				document, err := tokens.FetchIssuerKeys(ctx, s.Issuer)
				if err != nil && !errors.Is(err, oidc.ErrUnavailable) {
					return nil, err
				}
				return nil, cmp.Or(tx.DropIssuerKeys(ctx, s.Issuer, document), err) // The trigger invalidates.
			}},
		{CacheTableKeyInfo, "one DynamoDB table's key schema", []string{"account_id", "table_name"}, []string{CacheTableKeyInfo},
			single(func(s Selectors) string { return catalog.TableTag(s.AccountID, s.TableName) })},
	}
}

// identityTags covers an identity by name as well as by id. The name reaches
// the credentials of one that was deleted without the triggers noticing.
func identityTags(ctx context.Context, q catalog.Queries, accountID string, kind catalog.Kind, name string) ([]string, error) {
	tags := []string{catalog.NameTag(accountID, kind, name)}
	identity, err := q.Identity(ctx, accountID, kind, name)
	if apierr.Is(err, apierr.CodeNoSuchEntity) {
		return tags, nil
	}
	return append(tags, catalog.IdentityTag(identity.ID)), err
}

func memberTags(ctx context.Context, q catalog.Queries, s Selectors) ([]string, error) {
	var tags []string
	for _, name := range s.UserNames {
		user, err := q.Identity(ctx, s.AccountID, catalog.User, name)
		if err == nil {
			tags = append(tags, catalog.GroupsTag(user.ID))
		} else if !apierr.Is(err, apierr.CodeNoSuchEntity) {
			return nil, err
		}
	}
	return tags, nil
}

// Scopes lists the kinds of invalidation.
func (s *Service) Scopes() []Scope { return slices.Clone(s.scopes) }

// Invalidation asks every replica to drop something.
type Invalidation struct {
	Scope     string    `json:"scope"`
	Selectors Selectors `json:"selectors"`
	// Confirm must be true for the scope "all".
	Confirm bool `json:"confirm,omitempty"`
}

// Invalidated names the caches that an invalidation touched, never their contents.
type Invalidated struct {
	Scope       string   `json:"scope"`
	Invalidated []string `json:"invalidated"`
}

// Invalidate drops cached entries on every replica. It is for changes that the
// triggers did not see; nothing done through the API needs it.
func (s *Service) Invalidate(ctx context.Context, c *auth.Caller, in Invalidation) (Invalidated, error) {
	if err := c.RequireOperator(); err != nil {
		return Invalidated{}, err
	}
	scope, err := s.scopeOf(in)
	if err != nil {
		return Invalidated{}, err
	}
	out := Invalidated{Scope: scope.Name, Invalidated: scope.Caches}
	if out.Invalidated == nil {
		out.Invalidated = slices.Sorted(maps.Keys(s.run.Auth.Caches.Stats()))
	}
	rec := ops.Record{Action: "InvalidateCache", AccountID: in.Selectors.AccountID, Target: scope.Name, Detail: in.Selectors.given()}
	var unanswered error
	err = s.run.Mutate(ctx, c, &rec, func(ctx context.Context, tx catalog.Queries) error {
		tags, err := scope.Tags(ctx, tx, in.Selectors)
		if errors.Is(err, oidc.ErrUnavailable) { // What could be dropped stays dropped.
			unanswered = err
			return nil
		}
		if err != nil || len(tags) == 0 {
			return err
		}
		return backstop.Append(ctx, tx.Tx(), tags...)
	})
	if err == nil && unanswered != nil {
		err = apierr.New(http.StatusServiceUnavailable, apierr.CodeUnavailable, "The retired keys are dropped, but every key that was fetched last "+
			"is still in force. Repeat this when the provider answers, or give the issuer a jwks_file without the key: %v", unanswered)
	}
	return out, err
}

func (s *Service) scopeOf(in Invalidation) (Scope, error) {
	i := slices.IndexFunc(s.scopes, func(scope Scope) bool { return scope.Name == in.Scope })
	if i < 0 {
		var names []string
		for _, scope := range s.scopes {
			names = append(names, scope.Name)
		}
		return Scope{}, apierr.Invalid("scope must be one of %s", strings.Join(names, ", "))
	}
	scope, given := s.scopes[i], in.Selectors.given()
	for _, name := range scope.Selectors {
		if given[name] == "" {
			return scope, apierr.Invalid("the scope %s needs the selector %s", scope.Name, name)
		}
	}
	for name, value := range given {
		if !slices.Contains(scope.Selectors, name) {
			return scope, apierr.Invalid("the scope %s does not take the selector %s", scope.Name, name)
		}
		if len(value) > maxSelector && name != "user_names" {
			return scope, apierr.Invalid("the selector %s is longer than %d bytes", name, maxSelector)
		}
	}
	switch id := in.Selectors.AccountID; {
	case id != "" && !auth.ValidAccountID(id):
		return scope, apierr.Invalid("the selector account_id must be 12 digits")
	case len(in.Selectors.UserNames) > maxUserNames:
		return scope, apierr.Invalid("the selector user_names has more than %d names", maxUserNames)
	case scope.Name == ScopeAll && !in.Confirm:
		return scope, apierr.Invalid(`the scope all empties every cache on every replica, and needs "confirm": true`)
	}
	return scope, nil
}
