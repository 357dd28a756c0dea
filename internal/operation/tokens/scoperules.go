package tokens

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"slices"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/decision/ruleset"
)

// ScopesOf checks the scopes of a rules file. Its error names each scope that is wrong.
func ScopesOf(rules []ruleset.Scope) (scopes []catalog.TokenScope, _ error) {
	var errs []error
	for i, rule := range rules {
		scope, err := ScopeChange{
			ScopeRef: ScopeRef{rule.Name}, Description: &rule.Description, Policy: compact(rule.Policy),
			DefaultTTLDays: rule.DefaultTTLDays, MaxTTLDays: rule.MaxTTLDays, Refreshes: &rule.Refreshes, Issues: &rule.Issues,
		}.over(catalog.TokenScope{})
		if err != nil {
			errs = append(errs, fmt.Errorf("scope %.64q: %s", rule.Name, apierr.From(err).Message))
		} else if slices.ContainsFunc(rules[:i], func(other ruleset.Scope) bool { return other.Name == rule.Name }) {
			errs = append(errs, fmt.Errorf("scope %q: another scope has this name", rule.Name))
		}
		scopes = append(scopes, scope)
	}
	for _, issuer := range scopes {
		for _, issued := range scopes {
			if issuer.Name != issued.Name && slices.Contains(issuer.Issues, issued.Name) && !issuable(issued) {
				errs = append(errs, errors.New(apierr.From(cannotIssue(issuer.Name, issued.Name)).Message))
			}
		}
	}
	return scopes, errors.Join(errs...)
}

// compact keeps a file's layout from counting against a policy's size. It leaves a
// policy that is not JSON as it is, so that the error has the file's positions.
func compact(policy string) json.RawMessage {
	var out bytes.Buffer
	if json.Compact(&out, []byte(policy)) != nil {
		return json.RawMessage(policy)
	}
	return out.Bytes()
}

// RuleOf returns a checked scope as a rules file has it. Equal scopes give equal rules.
func RuleOf(scope catalog.TokenScope) ruleset.Scope {
	var policy bytes.Buffer
	_ = json.Indent(&policy, compact(string(scope.Policy)), "", "  ") // It has been checked.
	return ruleset.Scope{
		Name: scope.Name, Description: scope.Description, Policy: policy.String() + "\n", Refreshes: scope.Refreshes, Issues: scope.Issues,
		DefaultTTLDays: new(float64(scope.DefaultTTLSeconds) / day), MaxTTLDays: new(float64(scope.MaxTTLSeconds) / day),
	}
}
