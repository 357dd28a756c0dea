package bearer

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"maps"
	"slices"
	"strings"

	"github.com/lockstep-cache/lockstep/cache"
	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/base/jwt"
	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
)

// A Mandate says which service accounts a token may create, issue tokens for and revoke.
// They are those of its own account, of the scopes that its scope issues, and with its own metadata.
type Mandate struct {
	AccountID string
	Scopes    []string
	// metadata leaves out the members that only confine the token's own requests.
	metadata jwt.Object
}

func newMandate(row catalog.TokenStanding) (*Mandate, error) {
	members, err := MetadataMembers(json.RawMessage(row.Metadata))
	maps.DeleteFunc(members, func(name string, value json.RawMessage) bool {
		return strings.EqualFold(name, keyAllowedPaths) || strings.EqualFold(name, keyIPWhitelist) || string(value) == "null"
	})
	return &Mandate{AccountID: row.AccountID, Scopes: strings.Fields(row.Issues), metadata: members}, err
}

// Mandate returns that of p's token, or nil if it has none.
func (v *Verifier) Mandate(ctx context.Context, p *auth.Principal) (*Mandate, error) {
	if p.Kind != auth.KindServiceAccount {
		return nil, nil
	}
	st, err := v.standing.Get(ctx, p.TokenID)
	switch {
	case errors.Is(err, cache.ErrNotFound):
		return nil, ErrRevoked
	case err != nil:
		return nil, err
	}
	return st.mandate, nil
}

// Covers reports whether a service account is within the mandate.
func (m *Mandate) Covers(a catalog.ServiceAccount) bool {
	members, err := MetadataMembers(a.Metadata)
	if err != nil || a.AccountID != m.AccountID || !slices.Contains(m.Scopes, a.Scope) {
		return false
	}
	missing, err := m.lackedBy(members)
	return err == nil && len(missing) == 0
}

// PassOn returns the metadata of a new service account with the mandate's own added.
func (m *Mandate) PassOn(metadata json.RawMessage) (json.RawMessage, error) {
	members, err := MetadataMembers(metadata)
	if err != nil {
		return nil, err
	}
	missing, err := m.lackedBy(members)
	if err != nil {
		return nil, err
	}
	maps.Copy(members, missing)
	return json.Marshal(members)
}

// lackedBy returns those of the mandate's members that are missing, and fails if one has
// another value. Names ignore letter case, as they do in policies.
func (m *Mandate) lackedBy(members jwt.Object) (missing jwt.Object, _ error) {
	missing = maps.Clone(m.metadata)
	for own, want := range m.metadata {
		for name, value := range members {
			if strings.HasPrefix(strings.ToLower(name), strings.ToLower(own)+".") { // It would be passed on as a claim inside own.
				return nil, apierr.Denied("metadata.%.128s must be left out, because metadata.%s is that of the token which asks", name, own)
			}
			if strings.ToLower(name) != strings.ToLower(own) { //nolint:staticcheck // Condition keys are folded in just this way.
				continue
			}
			if given, err := json.Marshal(value); err != nil || !bytes.Equal(given, want) { // Stored metadata is in that form.
				return nil, apierr.Denied("metadata.%s must be left out, or be that of the token which asks: %s", own, want)
			}
			delete(missing, own)
		}
	}
	return missing, nil
}
