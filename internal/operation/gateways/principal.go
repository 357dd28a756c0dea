package gateways

import (
	"bytes"
	"context"
	"encoding/json"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
	"github.com/lockstep-cache/lockstep/internal/decision/bearer"
	"github.com/lockstep-cache/lockstep/internal/decision/policy"
)

var errPrincipal = apierr.Invalid("the principal must be a user, a role, a role's session or a service account; for a caller of an OIDC issuer, give its token")

// An authenticator stands in for Authority.Authenticate.
type authenticator = func(auth.Request) (*auth.Caller, error)

// presume returns the authenticator of a principal that has a good credential, if it can have one.
func (s *Service) presume(ctx context.Context, text string) (_ authenticator, err error) {
	var accountID string
	if parts := strings.SplitN(text, ":", 6); len(parts) == 6 && parts[0] == "arn" {
		accountID, text = parts[4], parts[5]
	} else if accountID, err = s.run.Auth.DefaultAccount(ctx); err != nil {
		return nil, err
	}
	kind, name, hasKind := strings.Cut(text, "/")
	if !hasKind {
		kind, name = string(catalog.User), text
	}

	var p *auth.Principal
	var refusal error
	err = s.run.Catalog.Read(ctx, func(ctx context.Context, q catalog.Queries) error {
		switch kind {
		case string(catalog.User), string(catalog.Role):
			found, err := q.Identity(ctx, accountID, catalog.Kind(kind), path.Base(name))
			p = auth.IdentityPrincipal(found.Ref)
			if err == nil && strings.Contains(name, "/") && !strings.HasSuffix(strings.ToLower(p.ARN), ":"+strings.ToLower(text)) {
				return apierr.NotFound("%.128q cannot be found; the %s of that name is %s.", text, kind, p.ARN)
			}
			return err
		case "assumed-role":
			role, session, _ := strings.Cut(name, "/")
			found, err := q.Identity(ctx, accountID, catalog.Role, role)
			p = auth.SessionPrincipal(found.Ref, session)
			return err
		case "service-account":
			account, err := q.FindServiceAccount(ctx, name)
			if err != nil {
				return err
			}
			if account.AccountID != accountID {
				return apierr.NotFound("The service account %s is in account %s, not in %.64q.", account.Name, account.AccountID, accountID)
			}
			p, refusal = s.bearerOf(ctx, q, account)
			return nil
		}
		return errPrincipal
	})
	return func(r auth.Request) (*auth.Caller, error) {
		if refusal != nil {
			return nil, refusal
		}
		return auth.Presume(p, r)
	}, err
}

// bearerOf returns the principal of one of a service account's tokens, or else their refusal.
func (s *Service) bearerOf(ctx context.Context, q catalog.Queries, account catalog.ServiceAccount) (*auth.Principal, error) {
	const lookedAt = 1000
	tokens, err := q.ServiceTokens(ctx, account.ID, lookedAt)
	if err != nil {
		return nil, err
	}
	i := slices.IndexFunc(tokens, func(t catalog.ServiceToken) bool { return t.RevokedAt == nil && time.Now().Before(t.ExpiresAt) })
	switch {
	case account.RevokedAt != nil:
		return nil, apierr.Unauthenticated(apierr.CodeInvalidToken, "the service account has been revoked")
	case i < 0:
		return nil, apierr.Unauthenticated(apierr.CodeInvalidToken, "every token of the service account has expired or been revoked")
	}
	return s.run.Bearer.Reread(ctx, q, &auth.Principal{Kind: auth.KindServiceAccount, TokenID: tokens[i].ID})
}

// statement returns the statement that made a decision about p, laid out. It is empty if
// there is none, or if its policy cannot be read now.
func (s *Service) statement(ctx context.Context, p *auth.Principal, d policy.Decision) string {
	if d.Statement == 0 || d.TooCostly {
		return ""
	}
	var document struct{ Statement json.RawMessage }
	if json.Unmarshal([]byte(s.document(ctx, p, d.Policy)), &document) != nil {
		return ""
	}
	var list []json.RawMessage
	if json.Unmarshal(document.Statement, &list) != nil {
		list = []json.RawMessage{document.Statement}
	}
	if d.Statement > len(list) {
		return ""
	}
	var text bytes.Buffer
	_ = json.Indent(&text, list[d.Statement-1], "", "  ") // It has just been decoded.
	return text.String()
}

// document returns the text of one of p's policies, given its name in a decision.
func (s *Service) document(ctx context.Context, p *auth.Principal, name string) string {
	ctx, cancel := context.WithTimeout(ctx, s.run.Catalog.Patience)
	defer cancel()
	switch {
	case p.Identity.ID != "":
		holders, _ := s.run.Catalog.Holders(ctx, []string{p.Identity.ID})
		for _, h := range holders {
			for _, grant := range slices.Concat(h.Grants, h.Boundary) {
				if grant.Name == name {
					return grant.Document
				}
			}
		}
	case p.Kind == auth.KindOIDC:
		for _, o := range s.book.Latest().Set.Auth.OIDC {
			if o.Issuer == name {
				return o.Policy
			}
		}
	default:
		scope, builtIn := bearer.BuiltIn(p.Scope)
		if !builtIn {
			scope, _ = s.run.Catalog.TokenScope(ctx, p.Scope)
		}
		return string(scope.Policy)
	}
	return ""
}
