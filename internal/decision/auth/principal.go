package auth

import (
	"net/netip"
	"strings"
	"time"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/base/jwt"
	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/decision/policy"
)

// Kind is the sort of credential that a principal presented.
type Kind string

// The kinds of principal.
const (
	KindUser           Kind = "user"
	KindRole           Kind = "assumed_role"
	KindFederated      Kind = "federated_user"
	KindOperator       Kind = "operator"
	KindServiceAccount Kind = "service_account"
	KindOIDC           Kind = "oidc"
)

const (
	// ScopeAdmin makes a service account an operator.
	ScopeAdmin = "admin"
	// ScopeReadOnly lets a service account read the metrics.
	ScopeReadOnly = "readonly"
)

// Principal is someone who has been authenticated. It is shared between
// requests and must not be changed.
type Principal struct {
	Kind      Kind   `json:"type"`
	AccountID string `json:"account_id,omitempty"`
	// ID is unique and never reused; for IAM principals it is aws:userid.
	ID   string `json:"id"`
	Name string `json:"name"`
	ARN  string `json:"arn,omitempty"`
	// Scope is set only for a token that Lockstep issued.
	Scope string `json:"scope,omitempty"`
	// Permissions are what a route's all_permissions and any_permission test.
	Permissions []string `json:"permissions,omitempty"`

	// Identity is the user or role whose policies, boundary and tags apply.
	// Where its ID is empty, Policies apply instead.
	Identity catalog.Ref    `json:"-"`
	Policies []policy.Named `json:"-"`
	// Keys are further condition keys that describe the principal, in lower case.
	Keys policy.Values `json:"-"`
	// Limit, if set, vets each request's path and source on every route.
	Limit func(path string, source netip.Addr) error `json:"-"`
	// TokenID is a bearer token's jti.
	TokenID string `json:"-"`
	// Token is nil unless the credential is a bearer token.
	Token *Token `json:"-"`

	session *session // nil unless the credential is temporary
}

// Token describes a bearer token that has been verified.
type Token struct {
	// Expires is when it stops being accepted; zero means never.
	Expires time.Time
	// Issuer is empty for a token that Lockstep issued.
	Issuer string
	// Audience holds those of an OIDC token's audiences that its issuer's settings list.
	Audience []string
	// Anyones means that everyone shares the issuer, and no required claim names a tenant.
	Anyones bool
	// IssuedAt and Digests say which revocations would refuse an OIDC token.
	IssuedAt time.Time
	Digests  []catalog.OIDCDigest
	// Use is nil unless Lockstep issued the token.
	Use *Use
	// Ancestors and ExecutorID are as in a service token's [catalog.TokenStanding].
	Ancestors  []string
	ExecutorID string
	// Claims returns an OIDC token's claims, which are shared. It is nil for a service token.
	Claims func() jwt.Object
}

// MetadataKeyPrefix starts the condition key of each member of a service token's metadata.
const MetadataKeyPrefix = "lockstep:metadata/"

// Claim returns the values of a claim of p's OIDC token, or of a member of its service
// token's metadata. They may be shared, and are nil for any other credential.
func (p *Principal) Claim(name string) []string {
	switch p.Kind {
	case KindOIDC:
		return p.Token.Claims().List(name)
	case KindServiceAccount:
		return p.Keys[MetadataKeyPrefix+strings.ToLower(name)]
	}
	return nil
}

// String names the principal in logs, the audit trail and identity headers.
func (p *Principal) String() string {
	if p.ARN != "" {
		return p.ARN
	}
	return p.Name
}

// IsOperator reports whether p runs the fleet: an operator with a password, or
// a token of scope admin.
func (p *Principal) IsOperator() bool {
	return p.Kind == KindOperator || p.Kind == KindServiceAccount && p.Scope == ScopeAdmin
}

// HasLongLivedKey reports whether p is a user who signed with one of its access keys.
func (p *Principal) HasLongLivedKey() bool { return p.Kind == KindUser && p.session == nil }

// RequireOperator denies anyone but an operator.
func (p *Principal) RequireOperator() error {
	if !p.IsOperator() {
		return apierr.Denied("%s is not an operator; this needs an operator's password or a token of scope admin", p)
	}
	return nil
}

// RequirePassword denies anyone but an operator who signed in with a password.
func (p *Principal) RequirePassword() error {
	if p.Kind != KindOperator {
		return apierr.Denied("%s may not do this; it needs an operator's password", p)
	}
	return nil
}

// OperatorPrincipal returns the principal of an operator whose password has been checked.
func OperatorPrincipal(name string) *Principal {
	return &Principal{Kind: KindOperator, ID: name, Name: name}
}

// IdentityPrincipal returns the principal of a user, or of a role or group as
// the simulator sees it.
func IdentityPrincipal(ref catalog.Ref) *Principal {
	p := &Principal{Kind: KindUser, AccountID: ref.AccountID, ID: ref.ID, Name: ref.Name, ARN: ref.ARN(), Identity: ref}
	if ref.Kind == catalog.Role {
		p.Kind = KindRole
	}
	return p
}

// SessionPrincipal returns the principal of a temporary credential: a role's
// session, a user's federation token or, without a name, the user itself. As on
// AWS, a role session's aws:PrincipalArn is the role's.
func SessionPrincipal(owner catalog.Ref, name string) *Principal {
	p, prefix := IdentityPrincipal(owner), "arn:aws:sts::"+owner.AccountID
	switch {
	case owner.Kind == catalog.Role:
		p.ID, p.Name = owner.ID+":"+name, owner.Name+"/"+name
		p.Keys = policy.Values{"aws:principalarn": {p.ARN}, "aws:userid": {p.ID}}
		p.ARN = prefix + ":assumed-role/" + p.Name
	case name != "":
		p.Kind, p.ID, p.Name, p.ARN = KindFederated, owner.AccountID+":"+name, name, prefix+":federated-user/"+name
		p.Keys = policy.Values{"aws:userid": {p.ID}, "aws:principaltype": {"FederatedUser"}}
	default:
		p.Keys = policy.Values{}
	}
	return p
}

// lookup returns a condition key that describes the principal. Those that follow
// from its identity are not kept in Keys, where they would double a user's memory.
func (p *Principal) lookup(key string) []string {
	if values := p.Keys[key]; values != nil || p.Identity.ID == "" {
		return values
	}
	switch kind := p.Identity.Kind; {
	case key == "aws:principalarn":
		return []string{p.ARN}
	case key == "aws:principalaccount":
		return []string{p.Identity.AccountID}
	case key == "aws:userid":
		return []string{p.Identity.ID}
	case key == "aws:multifactorauthpresent" && p.session != nil:
		return isFalse
	case key == "aws:username" && kind == catalog.User && p.Kind != KindFederated:
		return []string{p.Identity.Name}
	case key == "aws:principaltype" && kind == catalog.User:
		return []string{"User"}
	case key == "aws:principaltype" && kind == catalog.Role:
		return []string{"AssumedRole"}
	}
	return nil
}

// Size estimates the bytes that p points to, other than its policies.
func (p *Principal) Size() int {
	const mapBytes, keyBytes = 300, 80
	n := len(p.AccountID) + len(p.ID) + len(p.Name) + len(p.ARN) + len(p.Identity.Path)
	if p.Keys != nil {
		n += mapBytes
	}
	if p.session != nil {
		n += keyBytes * len(p.session.origin.Ancestors)
	}
	for key, values := range p.Keys {
		n += keyBytes + len(key)
		for _, v := range values {
			n += len(v)
		}
	}
	return n
}
