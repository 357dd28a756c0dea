package bearer

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"
	"unsafe"

	"github.com/lockstep-cache/lockstep/cache"
	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
	"github.com/lockstep-cache/lockstep/internal/decision/caches"
	"github.com/lockstep-cache/lockstep/internal/decision/policy"
)

// standing is a token that is on record and not revoked. What it may do comes
// from the catalog, never from its claims.
type standing struct {
	principal *auth.Principal
	keyID     string
	expiresAt time.Time
	digest    uint64 // of its row
	bytes     int
	powers    Powers
	// mandate is nil unless its scope issues tokens.
	mandate *Mandate
}

func (v *Verifier) declareStandings(set *caches.Set) *cache.Cache[string, *standing] {
	return caches.Add(set, cache.Config[string, *standing]{
		Name:    "service_token",
		Tags:    caches.Tagged(catalog.ServiceTokenTag),
		Preload: caches.Listed(v.catalog.LiveTokenIDs, catalog.ServiceTokenTag),
		LoadMany: func(ctx context.Context, ids []string, b *cache.Batch[string, *standing]) error {
			rows, err := v.catalog.TokenStandings(ctx, ids)
			for _, row := range rows {
				tags := []string{
					catalog.ServiceAccountTag(row.ServiceAccountID), catalog.AccountTag(row.AccountID),
					catalog.SigningKeysTag, catalog.TokenScopeTag(row.Scope),
				}
				if row.UserID != "" {
					tags = append(tags, catalog.IdentityTag(row.UserID))
				}
				if st, err := newStanding(row, &set.Policies); err != nil {
					b.Fail(row.TokenID, err, tags...)
				} else {
					b.Put(row.TokenID, st, tags...)
				}
			}
			return err
		},
		Equal: func(a, b *standing) bool { return a.digest == b.digest },
		Size:  func(_ string, st *standing) int { return st.bytes },
	})
}

func newStanding(row catalog.TokenStanding, policies *caches.Policies) (*standing, error) {
	scope, known := BuiltIn(row.Scope)
	if row.AddedScope {
		scope, known = catalog.TokenScope{Name: row.Scope, Policy: json.RawMessage(row.ScopePolicy)}, true
	}
	if !row.Live || !known || row.Scope == ScopeUser && row.UserName == "" {
		return nil, cache.ErrNotFound
	}
	p, policyBytes, err := principal(row, scope, policies)
	if err != nil {
		// With %v, since a stored value that is bad is not the caller's fault.
		return nil, fmt.Errorf("service account %s: %v", row.ServiceAccountID, err) //nolint:errorlint // See above.
	}
	p.Token = &auth.Token{Use: auth.TokenUse(row.TokenID, row.ServiceAccountID), Expires: row.ExpiresAt, Ancestors: strings.Fields(row.Ancestors), ExecutorID: row.ExecutorID}
	st := &standing{principal: p, keyID: row.KeyID, expiresAt: row.ExpiresAt, digest: caches.Digest(row)}
	st.powers.Executes = row.Scope == ScopeExecutor
	if row.AddedScope {
		st.powers = Powers{Introspects: Names(row.ScopePolicy, ActionIntrospectToken), Executes: Names(row.ScopePolicy, ActionIssueExecutionToken)}
	}
	st.bytes = int(unsafe.Sizeof(*st)+unsafe.Sizeof(*p)+unsafe.Sizeof(*p.Token)+unsafe.Sizeof(*p.Token.Use)) + p.Size() + policyBytes + 2*len(row.TokenID) + len(row.KeyID) + 2*len(row.Ancestors)
	if row.Issues != "" {
		st.mandate, err = newMandate(row)
		st.bytes += len(row.Issues) + 2*len(row.Metadata)
	}
	return st, err
}

func principal(row catalog.TokenStanding, scope catalog.TokenScope, policies *caches.Policies) (p *auth.Principal, policyBytes int, err error) {
	meta, err := ReadMetadata(json.RawMessage(row.Metadata), row.Scope)
	if err != nil {
		return nil, 0, err
	}
	if row.Scope == ScopeUser {
		p = auth.IdentityPrincipal(catalog.Ref{ID: row.UserID, AccountID: row.UserAccountID, Kind: catalog.User, Name: row.UserName, Path: row.UserPath})
		p.Keys = policy.Values{}
	} else {
		p = &auth.Principal{AccountID: row.AccountID, ARN: "arn:aws:iam::" + row.AccountID + ":service-account/" + row.Name}
		p.Keys = policy.Values{
			"aws:principalarn": {p.ARN}, "aws:principalaccount": {row.AccountID}, "aws:userid": {row.ServiceAccountID}, "aws:principaltype": {"ServiceAccount"},
		}
		p.Policies = []policy.Named{{Name: "scope/" + row.Scope}}
		if p.Policies[0].Policy, policyBytes, err = policies.Compile(string(policyFor(scope, meta)), row.TokenID); err != nil {
			return nil, 0, err
		}
	}
	p.Kind, p.ID, p.Name, p.TokenID = auth.KindServiceAccount, row.ServiceAccountID, row.Name, row.TokenID
	p.Scope, p.Permissions = row.Scope, []string{row.Scope}
	p.Keys["lockstep:scope"], p.Keys["lockstep:serviceaccount"] = []string{row.Scope}, []string{row.Name}
	maps.Copy(p.Keys, meta.keys)
	if meta.paths != nil || meta.networks != nil {
		p.Limit = meta.limit
	}
	return p, policyBytes, nil
}

// RecallServiceAccount returns the id of the service account that memory has under an id or a
// name. It is empty if there is none.
func (v *Verifier) RecallServiceAccount(ref string) string {
	for _, st := range v.standing.All() {
		if p := st.principal; ref == p.ID || strings.EqualFold(ref, p.Name) {
			return p.ID
		}
	}
	return ""
}

// RecallAccountOfToken is RecallServiceAccount by the jti of a token, or of an expired one that another descends from.
func (v *Verifier) RecallAccountOfToken(jti string) string {
	for id, st := range v.standing.All() {
		switch p := st.principal; {
		case id == jti:
			return p.ID
		case slices.Contains(p.Token.Ancestors, jti):
			return cmp.Or(p.Token.ExecutorID, p.ID)
		}
	}
	return ""
}

// Powers are the actions that a scope has only if it names them.
type Powers struct{ Introspects, Executes bool }

// Powers returns those of p's service token. Any other credential has none.
func (v *Verifier) Powers(ctx context.Context, p *auth.Principal) (Powers, error) {
	if p.Kind != auth.KindServiceAccount {
		return Powers{}, nil
	}
	st, err := v.standing.Get(ctx, p.TokenID)
	switch {
	case errors.Is(err, cache.ErrNotFound):
		return Powers{}, ErrRevoked
	case err != nil:
		return Powers{}, err
	}
	return st.powers, nil
}
