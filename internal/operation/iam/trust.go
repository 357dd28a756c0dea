package iam

import (
	"context"
	"encoding/json"
	"strings"

	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
	"github.com/lockstep-cache/lockstep/internal/decision/policy"
)

// trust is a role's trust policy. The zero value, that of a role which does
// not exist, admits nobody.
type trust struct {
	written string
	// pinned is written with each principal that has been renamed under its new
	// ARN, and each that has been deleted under its unique id, as AWS shows them.
	pinned string
	// suffices says that a caller whom it names by ARN needs no Allow of its own.
	suffices bool
}

func trustOf(role catalog.Identity) *trust {
	return &trust{written: role.TrustPolicy, pinned: replacePrincipals(role.TrustPolicy, role.Pins)}
}

// maxPrincipalARN is longer than the ARN of any principal that can exist.
const maxPrincipalARN = 1024

func (x *call) acceptTrust(doc Document) (string, *policy.Policy, error) {
	text, compiled, err := accept(doc, quotaTrustSize, x.parser(policy.Trust))
	if err != nil {
		return "", nil, err
	}
	for _, arn := range compiled.PrincipalARNs() {
		if len(arn) > maxPrincipalARN {
			return "", nil, malformed("The principal %.60q… is longer than %d bytes.", arn, maxPrincipalARN)
		}
	}
	missing, err := x.db.MissingPrincipals(x.ctx, compiled.PrincipalARNs())
	if err == nil && len(missing) > 0 {
		err = malformed("Invalid principal in policy: %q does not exist. Its path and letter case count.", missing[0])
	}
	return text, compiled, err
}

// decide answers one need of a question.
func (s *Service) decide(ctx context.Context, c Caller, asked question, n need) (auth.Verdict, error) {
	switch {
	case n.action == actionGetSessionToken:
		return auth.Verdict{Decision: policy.Decision{Effect: policy.Allow}}, nil
	case c.web != nil:
		request := policy.Request{Action: n.action, Resource: n.resource, Context: webContext{c, asked.keys}}
		return auth.Verdict{Decision: asked.trust.decide(c, &request)}, nil
	}
	q := auth.Query{AccountID: c.AccountID, Action: n.action, Resource: n.resource, Context: asked.keys}
	if n.keys != nil {
		q.Context = n.keys
	}
	if asked.trust != nil {
		q.CrossAccount, q.TrustSuffices = true, asked.trust.suffices
		q.Trust = func(r *policy.Request) policy.Decision { return asked.trust.decide(c, r) }
	}
	return s.run.Auth.Authorize(ctx, c.Caller, q)
}

// decide says whether the policy admits c. Only the pinned policy can allow,
// but a Deny also holds against whoever has the name that was written.
func (t *trust) decide(c Caller, r *policy.Request) policy.Decision {
	d := admits(t.pinned, c, r)
	if d.Allowed() && t.written != t.pinned {
		if byName := admits(t.written, c, r); byName.Effect == policy.ExplicitDeny {
			return byName
		}
	}
	return d
}

func admits(document string, c Caller, r *policy.Request) policy.Decision {
	d := policy.Decision{Layer: policy.TrustLayer}
	compiled, err := policy.ParseTrust([]byte(document))
	if err != nil {
		return d
	}
	if c.web == nil {
		names := []string{c.ARN}
		if c.Identity.ID != "" {
			names = append(names, c.Identity.ARN(), c.Identity.ID)
		}
		return compiled.Trusts(policy.Caller{AccountID: c.Principal.AccountID, ARNs: names}, r)
	}
	for _, provider := range c.web.Providers {
		switch next := compiled.Trusts(policy.Caller{Federated: provider, KnownTenant: c.web.KnownTenant}, r); next.Effect {
		case policy.ExplicitDeny:
			return next
		case policy.Allow:
			d = next
		}
	}
	return d
}

// replacePrincipals rewrites the strings inside a document's Principal elements
// that are keys of with. The rest, conditions included, stays byte for byte.
func replacePrincipals(document string, with map[string]string) string {
	if len(with) == 0 {
		return document
	}
	var out strings.Builder
	var previous json.Token
	copied, depth := 0, 0 // depth counts from the Principal's opening brace
	for dec := json.NewDecoder(strings.NewReader(document)); ; {
		start := int(dec.InputOffset())
		token, err := dec.Token()
		if err != nil {
			return out.String() + document[copied:]
		}
		text, _ := token.(string)
		switch {
		case token == json.Delim('{') && (depth > 0 || previous == "Principal"):
			depth++
		case token == json.Delim('}') && depth > 0:
			depth--
		case depth > 0 && with[text] != "":
			quoted, _ := json.Marshal(with[text]) // A string always encodes.
			out.WriteString(document[copied : start+strings.IndexByte(document[start:], '"')])
			out.Write(quoted)
			copied = int(dec.InputOffset())
		}
		previous = token
	}
}
