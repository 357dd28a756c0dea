package iam

import (
	"cmp"
	"context"
	"slices"
	"strings"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
	"github.com/lockstep-cache/lockstep/internal/decision/policy"
	"github.com/lockstep-cache/lockstep/internal/operation/ops"
)

// stsRows are STS's part of the table.
func stsRows() []Operation {
	return slices.Concat(
		reads("sts:GetCallerIdentity", "Show who is calling", (*Service).GetCallerIdentity),
		reads("sts:GetAccessKeyInfo", "Show which account an access key is in", (*Service).GetAccessKeyInfo),
		writes("sts:AssumeRole", "Get a temporary credential for a role", (*Service).AssumeRole),
		unsigned(writes("sts:AssumeRoleWithWebIdentity", "Exchange an OIDC token for a temporary credential", (*Service).AssumeRoleWithWebIdentity)),
		writes(actionGetSessionToken, "Get a temporary credential of the user who signs the call", (*Service).GetSessionToken),
		writes("sts:GetFederationToken", "Get one with part of the access of the user who signs the call", (*Service).GetFederationToken),
	)
}

const (
	defaultSessionSeconds = 3600
	// maxChainedSeconds bounds a session that another role's session asked for.
	maxChainedSeconds = 3600
)

// CallerIdentity says who made a call.
type CallerIdentity struct {
	UserID  string `aws:"UserId"`
	Account string
	ARN     string `aws:"Arn,omitempty"`
}

// GetCallerIdentity needs no permission, and makes no query.
func (s *Service) GetCallerIdentity(_ context.Context, c Caller, _ None) (CallerIdentity, error) {
	return CallerIdentity{c.ID, c.AccountID, c.ARN}, nil
}

// AnyKey names an access key of any kind and account.
type AnyKey struct {
	AccessKeyID string `aws:"AccessKeyId,required" is:"AccessKeyId"`
}

// KeyInfo is the output of GetAccessKeyInfo.
type KeyInfo struct{ Account string }

// GetAccessKeyInfo names a key's account, also if that is not the caller's, and
// does not say whether the key works.
func (s *Service) GetAccessKeyInfo(ctx context.Context, c Caller, in AnyKey) (KeyInfo, error) {
	return read(ctx, s, c, "sts:GetAccessKeyInfo", in, func(x *call) work[KeyInfo] {
		x.need("*", "*")
		return func() (KeyInfo, error) {
			account, err := x.db.AccountOfKey(x.ctx, in.AccessKeyID)
			if apierr.Is(err, apierr.CodeNoSuchEntity) {
				err = apierr.Invalid("The access key id %s is in no account.", in.AccessKeyID)
			}
			return KeyInfo{account}, err
		}
	})
}

// SessionRequest is what both ways of assuming a role ask for.
type SessionRequest struct {
	RoleARN         string `aws:"RoleArn,required" is:"RoleArn"`
	RoleSessionName string `aws:",required" is:"SessionName"`
	DurationSeconds int    `is:"Duration"`
	SessionPolicies
}

// accountID is the role's, if the ARN turns out to be valid.
func (in SessionRequest) accountID() string {
	id, _, _ := strings.Cut(strings.TrimPrefix(in.RoleARN, "arn:aws:iam::"), ":")
	return id
}

// Session is a role's temporary credential.
type Session struct {
	Credentials     Credentials
	AssumedRoleUser struct {
		ID  string `aws:"AssumedRoleId"`
		ARN string `aws:"Arn"`
	}
	PackedPolicySize int    `aws:",omitempty"`
	SourceIdentity   string `aws:",omitempty"`
}

// RoleRequest is the input of AssumeRole.
type RoleRequest struct {
	SessionRequest
	ExternalID string `aws:"ExternalId" is:"ExternalId"`
	SessionLabels
}

// AssumeRole issues a temporary credential if the role's trust policy allows it,
// and the caller's policies do too or need not. The role may be in any account.
func (s *Service) AssumeRole(ctx context.Context, c Caller, in RoleRequest) (Session, error) {
	if !c.IsOperator() {
		c.AccountID = in.accountID()
	}
	return changeCredential(ctx, s, c, ops.Issuing, "sts:AssumeRole", in, func(x *call) work[Session] {
		session := &catalog.Session{Context: policy.Values{}}
		issue := x.assume(in.SessionRequest, session)
		x.trust.suffices = c.Principal.AccountID == c.AccountID
		x.key("sts:externalid", in.ExternalID)
		x.label(in.SessionLabels, session)
		return issue
	})
}

// assume asks for permission on the role, and returns the work of issuing
// session. A role that does not exist trusts nobody, so it is denied like any other.
func (x *call) assume(in SessionRequest, session *catalog.Session) work[Session] {
	role := x.identityAt(in.RoleARN)
	x.trust = trustOf(role.Identity)
	x.key("sts:rolesessionname", in.RoleSessionName)
	x.note("session_name", in.RoleSessionName)
	return func() (out Session, err error) {
		seconds := cmp.Or(in.DurationSeconds, defaultSessionSeconds)
		if x.caller.Kind == auth.KindRole && seconds > maxChainedSeconds {
			return out, apierr.Invalid("DurationSeconds exceeds the limit of %d for a role that is assumed by another role's session.", maxChainedSeconds)
		}
		if seconds > role.MaxSessionSeconds {
			return out, apierr.Invalid("DurationSeconds exceeds the role's MaxSessionDuration of %d.", role.MaxSessionSeconds)
		}
		if out.PackedPolicySize, err = x.narrow(in.SessionPolicies, session); err != nil {
			return out, err
		}
		session.OwnerID, session.Name = role.ID, in.RoleSessionName
		principal := auth.SessionPrincipal(role.Ref, session.Name)
		out.AssumedRoleUser.ID, out.AssumedRoleUser.ARN = principal.ID, principal.ARN
		out.SourceIdentity = cmp.Or(session.Context[keySourceIdentity]...)
		out.Credentials, err = x.issue(*session, seconds)
		return out, err
	}
}
