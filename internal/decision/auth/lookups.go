package auth

import (
	"context"
	"slices"
	"strings"

	"github.com/lockstep-cache/lockstep/cache"
	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/decision/caches"
	"github.com/lockstep-cache/lockstep/internal/decision/policy"
)

// The caches' names, as the metrics and the invalidation replies show them. One
// entry of CacheUsers or CacheRoles holds an identity's policies, those of its
// groups, its boundary and its tags.
const (
	CacheCredential   = "credential"
	CacheSessions     = "session_credential"
	CacheUsers        = "user_policies"
	CacheRoles        = "role_policies"
	CacheSessionData  = "session_data"
	CacheResourceTags = "resource_tags"
)

// lookups are the caches behind Authenticate and Authorize.
type lookups struct {
	keys, sessionKeys *cache.Cache[string, *credential]
	operators         *cache.Cache[string, operator]

	users, roles source[string] // by the identity's id
	sessions     source[string] // by access key id
	resources    source[catalog.Resource]
	tagged       *cache.Cache[struct{}, tagged]

	defaultAccount  *cache.Cache[struct{}, catalog.DefaultAccountState]
	consoleSessions *cache.Cache[struct{}, []catalog.LiveConsoleSession]

	uses *uses
}

func (a *Authority) declareLookups() {
	// Any user can make any number of sessions, so their two caches get a quarter of the memory at most.
	sessionTags, memory := caches.Tagged(catalog.KeyTag, catalog.SessionTag), a.Caches.Domain.Usage().MaxBytes
	a.keys = a.declareCredentials(false, cache.Config[string, *credential]{
		Name: CacheCredential, Tags: caches.Tagged(catalog.KeyTag), Preload: caches.Listed(a.Catalog.AccessKeyIDs, catalog.KeyTag),
	})
	a.sessionKeys = a.declareCredentials(true, cache.Config[string, *credential]{
		Name: CacheSessions, MaxBytes: memory * 3 / 16, Tags: sessionTags, Preload: caches.Listed(a.Catalog.SessionIDs, catalog.SessionTag),
	})
	a.operators = a.declareOperators()
	a.tagged = a.declareTagged()
	a.startUses()
	a.defaultAccount = a.declareDefaultAccount()
	a.consoleSessions = caches.Single(a.Caches, "console_sessions", catalog.ConsoleSessionsTag, a.Catalog.LiveConsoleSessions)
	a.users = a.declareIdentities(catalog.User, CacheUsers)
	a.roles = a.declareIdentities(catalog.Role, CacheRoles)
	a.sessions = declare(a, cache.Config[string, *facts]{
		Name: CacheSessionData, MaxBytes: memory / 16, Tags: sessionTags, Preload: caches.Listed(a.Catalog.SessionIDs, catalog.SessionTag),
	}, a.loadSessions, endedSession)
	a.resources = declare(a, cache.Config[catalog.Resource, *facts]{
		Name: CacheResourceTags,
		Tags: func(r catalog.Resource) []string {
			return []string{catalog.AccountTag(r.AccountID), catalog.ResourceTag(r.ARN), r.CacheTag()}
		},
		Preload: &cache.Preload[catalog.Resource]{List: a.Catalog.TaggedResources, KeyOf: func(tag string) (catalog.Resource, bool) {
			arn, ok := strings.CutPrefix(tag, catalog.ResourceTag(""))
			if account, rest, _ := strings.Cut(arn, "/"); ok && ValidAccountID(account) {
				return catalog.Resource{AccountID: account, ARN: rest}, true
			}
			return catalog.Resource{AccountID: accountInARN(arn), ARN: arn}, ok && accountInARN(arn) != ""
		}},
	}, a.loadResources, noFacts)
}

func (a *Authority) declareIdentities(kind catalog.Kind, name string) source[string] {
	tags := []func(string) string{catalog.IdentityTag, catalog.GrantsTag, catalog.GroupsTag, catalog.TagsTag}
	return declare(a, cache.Config[string, *facts]{
		Name: name, Tags: caches.Tagged(tags...), Preload: caches.Listed(a.Catalog.IdentityIDs(kind), tags...),
	}, a.identityLoader(kind), noFacts)
}

func (a *Authority) builder() *builder {
	return &builder{policies: &a.Caches.Policies, shared: map[catalog.Grant]*policy.Policy{}}
}

func byName(grants []catalog.Grant) []catalog.Grant {
	slices.SortFunc(grants, func(a, b catalog.Grant) int { return strings.Compare(a.Name, b.Name) })
	return grants
}

func (a *Authority) identityLoader(kind catalog.Kind) loader[string] {
	return func(ctx context.Context, db catalog.Queries, ids []string, to results[string]) error {
		holders, err := db.Holders(ctx, ids)
		if err != nil {
			return err
		}
		b := a.builder()
		for _, id := range ids {
			h := holders[id]
			if h == nil || h.Kind != kind {
				continue
			}
			tags := []string{catalog.AccountTag(h.AccountID)}
			var inherited []catalog.Grant
			for _, group := range h.Groups {
				tags = append(tags, catalog.IdentityTag(group), catalog.GrantsTag(group)) // also if it has no policy yet
				if g := holders[group]; g != nil && kind == catalog.User {
					inherited = append(inherited, g.Grants...)
				}
			}
			if f, managed, err := b.build(id, layers{byName(h.Grants), byName(inherited), h.Boundary}, h.Tags); err != nil {
				to.Fail(id, err, append(tags, managed...)...)
			} else {
				to.Put(id, f, append(tags, managed...)...)
			}
		}
		return nil
	}
}

// A session policy that no longer exists denies everything, and so does a session
// that has gone. Leaving either out would widen the session.
const (
	deletedPolicy = "deleted session policy"
	denyAll       = `{"Statement": {"Effect": "Deny", "Action": "*", "Resource": "*"}}`
)

var endedSession = &facts{policies: builtIn(deletedPolicy, denyAll), groupsFrom: 1, boundaryAt: 1}

func builtIn(name, document string) []policy.Named {
	p, _ := policy.Parse([]byte(document)) // It is well-formed.
	return []policy.Named{{Name: name, Policy: p}}
}

func (a *Authority) loadSessions(ctx context.Context, db catalog.Queries, ids []string, to results[string]) error {
	sessions, err := db.SessionData(ctx, ids)
	b := a.builder()
	for _, s := range sessions {
		for i, g := range s.Policies {
			if g.Document == "" {
				s.Policies[i].Name, s.Policies[i].Document = deletedPolicy, denyAll
			}
		}
		var tags []catalog.Tag
		for key, value := range s.Tags {
			tags = append(tags, catalog.Tag{Key: key, Value: value})
		}
		if f, managed, err := b.build(s.AccessKeyID, layers{own: s.Policies}, tags); err != nil {
			to.Fail(s.AccessKeyID, err, append(tagsOf(s.Ref), managed...)...)
		} else {
			to.Put(s.AccessKeyID, f, append(tagsOf(s.Ref), managed...)...)
		}
	}
	return err
}

// loadResources gives every resource a value: having no tags is the usual case.
func (a *Authority) loadResources(ctx context.Context, db catalog.Queries, resources []catalog.Resource, to results[catalog.Resource]) error {
	found, err := db.TagsOfResources(ctx, resources)
	b := a.builder()
	for i, tagged := range found {
		r := resources[i]
		var tags []string
		if kind, name := r.Identity(); kind != "" {
			tags = append(tags, catalog.NameTag(r.AccountID, kind, name))
		}
		if id := tagged.IdentityID; id != "" {
			tags = append(tags, catalog.IdentityTag(id), catalog.TagsTag(id))
		}
		f, _, _ := b.build(r.ARN, layers{}, tagged.Tags) // Only a policy can fail.
		to.Put(r, f, tags...)
	}
	return err
}
