package iam

import (
	"cmp"
	"context"
	"unicode/utf8"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
	"github.com/lockstep-cache/lockstep/internal/operation/ops"
)

const (
	// actionGetSessionToken is not for policies to decide, as on AWS.
	actionGetSessionToken = "sts:GetSessionToken"

	defaultTokenSeconds = 43200
	// maxFederationPolicy counts characters, white space included.
	maxFederationPolicy = 2048
)

// tokenOwner returns the calling user, who alone can get a token of its own.
func (x *call) tokenOwner() catalog.Ref {
	if !x.caller.HasLongLivedKey() {
		x.failed(apierr.Denied("%s must be signed with a user's access key, and not with a temporary credential or an operator's.", x.rec.Action))
	}
	return x.caller.Identity
}

// TokenRequest is the input of GetSessionToken.
type TokenRequest struct {
	DurationSeconds int `is:"TokenDuration"`
}

// SessionToken is the output of GetSessionToken.
type SessionToken struct{ Credentials Credentials }

// GetSessionToken issues a temporary credential of the calling user.
func (s *Service) GetSessionToken(ctx context.Context, c Caller, in TokenRequest) (SessionToken, error) {
	return changeCredential(ctx, s, c, ops.Issuing, actionGetSessionToken, in, func(x *call) work[SessionToken] {
		user := x.tokenOwner()
		x.need("*", "*")
		x.rec.Target = user.ARN()
		return func() (SessionToken, error) {
			issued, err := x.issue(catalog.Session{OwnerID: user.ID}, cmp.Or(in.DurationSeconds, defaultTokenSeconds))
			return SessionToken{issued}, err
		}
	})
}

// FederationRequest is the input of GetFederationToken.
type FederationRequest struct {
	Name string `aws:",required" is:"FederatedName"`
	TokenRequest
	SessionPolicies
	Tags []NewTag
}

// FederationToken is the output of GetFederationToken.
type FederationToken struct {
	Credentials   Credentials
	FederatedUser struct {
		ID  string `aws:"FederatedUserId"`
		ARN string `aws:"Arn"`
	}
	PackedPolicySize int
}

// GetFederationToken issues a temporary credential that may do what both the
// calling user's policies and the given ones allow.
func (s *Service) GetFederationToken(ctx context.Context, c Caller, in FederationRequest) (FederationToken, error) {
	if in.Policy != nil && utf8.RuneCountInString(string(*in.Policy)) > maxFederationPolicy {
		return FederationToken{}, apierr.Invalid("Policy must be at most %d characters.", maxFederationPolicy)
	}
	return changeCredential(ctx, s, c, ops.Issuing, "sts:GetFederationToken", in, func(x *call) work[FederationToken] {
		session := &catalog.Session{OwnerID: x.tokenOwner().ID, Name: in.Name, Context: map[string][]string{}}
		federated := auth.SessionPrincipal(catalog.Ref{AccountID: c.AccountID}, in.Name)
		x.need(federated.ARN, federated.ARN)
		x.label(SessionLabels{Tags: in.Tags}, session)
		return func() (out FederationToken, err error) {
			if out.PackedPolicySize, err = x.narrow(in.SessionPolicies, session); err != nil {
				return out, err
			}
			out.FederatedUser.ID, out.FederatedUser.ARN = federated.ID, federated.ARN
			out.Credentials, err = x.issue(*session, cmp.Or(in.DurationSeconds, defaultTokenSeconds))
			return out, err
		}
	})
}
