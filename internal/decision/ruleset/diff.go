package ruleset

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"maps"
	"slices"
	"strings"
)

// A Change is an issuer, a gateway, a route or a scope that differs between two sets.
type Change struct {
	Subject string     `json:"subject"`
	Kind    ChangeKind `json:"kind"`
	// Before and After are the lines of TOML that differ.
	Before []string `json:"before,omitempty"`
	After  []string `json:"after,omitempty"`
}

// A ChangeKind says what becomes of a subject.
type ChangeKind string

// The kinds of change.
const (
	Added   ChangeKind = "added"
	Changed ChangeKind = "changed"
	Removed ChangeKind = "removed"
)

// Diff returns what next changes, ordered by subject. The order within a set plays no part.
func (s Set) Diff(next Set) []Change {
	changes, old, all := []Change{}, s.subjects(), next.subjects()
	for subject := range old {
		if all[subject] == nil {
			changes = append(changes, Change{Subject: subject, Kind: Removed, Before: old[subject][1:]})
		}
	}
	for subject, after := range all {
		switch before := old[subject]; {
		case before == nil:
			changes = append(changes, Change{Subject: subject, Kind: Added, After: after[1:]})
		case !slices.Equal(before, after):
			before, after = withoutCommonEnds(before, after)
			changes = append(changes, Change{subject, Changed, before, after})
		}
	}
	slices.SortFunc(changes, func(a, b Change) int { return strings.Compare(a.Subject, b.Subject) })
	return changes
}

func withoutCommonEnds(a, b []string) ([]string, []string) {
	for len(a) > 0 && len(b) > 0 && a[0] == b[0] {
		a, b = a[1:], b[1:]
	}
	for len(a) > 0 && len(b) > 0 && a[len(a)-1] == b[len(b)-1] {
		a, b = a[:len(a)-1], b[:len(b)-1]
	}
	return a, b
}

// subjects returns the lines of each subject. The first line is the one that names it.
func (s Set) subjects() map[string][]string {
	all := map[string][]string{}
	add := func(subject, text string) { all[subject] = strings.Split(strings.TrimSpace(text), "\n") }
	for _, o := range s.Auth.OIDC {
		add("issuer "+o.Issuer, encode(o))
	}
	for _, g := range s.Gateways {
		for _, r := range g.Routes {
			add(fmt.Sprintf("gateway %s, route %q", g.Name, r.Match), encode(r))
		}
		g.Routes = nil
		add("gateway "+g.Name, encode(g))
	}
	for _, scope := range s.Scopes {
		add("scope "+scope.Name, encode(scope))
	}
	return all
}

// Digest is the same for two sets that do not differ.
func (s Set) Digest() string {
	sum, all := sha256.New(), s.subjects()
	for _, subject := range slices.Sorted(maps.Keys(all)) {
		fmt.Fprintf(sum, "%q%q", subject, all[subject])
	}
	return hex.EncodeToString(sum.Sum(nil)[:8])
}
