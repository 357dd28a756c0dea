package iam

import (
	"context"
	"maps"

	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
	"github.com/lockstep-cache/lockstep/internal/decision/policy"
	"github.com/lockstep-cache/lockstep/internal/operation/iam/shape"
	"github.com/lockstep-cache/lockstep/internal/operation/ops"
)

// WebIdentityRequest is the input of AssumeRoleWithWebIdentity.
type WebIdentityRequest struct {
	SessionRequest
	WebIdentityToken string `aws:",required" is:"Token"`
}

// WebIdentitySession is the output of AssumeRoleWithWebIdentity.
type WebIdentitySession struct {
	Session
	Subject            string `aws:"SubjectFromWebIdentityToken"`
	Provider, Audience string
}

// AssumeRoleWithWebIdentity exchanges a token for a temporary credential. Only
// the token and the role's trust policy count, whoever makes the call.
func (s *Service) AssumeRoleWithWebIdentity(ctx context.Context, c Caller, in WebIdentityRequest) (out WebIdentitySession, err error) {
	if err := shape.Check(in, rules); err != nil {
		return out, err
	}
	request := c.Unsigned
	if c.Caller != nil {
		request = c.Request()
	}
	web, err := s.run.Bearer.WebIdentity(ctx, in.WebIdentityToken, in.accountID())
	if err != nil {
		return out, err
	}
	holder := &auth.Principal{Kind: auth.KindOIDC, ID: web.Subject, Name: web.Issuer + "#" + web.Subject}
	c = Caller{Caller: auth.Admitted(holder, request, ""), AccountID: in.accountID(), Unsigned: request, web: &web}
	session, err := changeCredential(ctx, s, c, ops.Issuing, "sts:AssumeRoleWithWebIdentity", in, func(x *call) work[Session] {
		session := &catalog.Session{Context: maps.Clone(web.Keys), Web: web.Origin}
		issue := x.assume(in.SessionRequest, session)
		x.heedClaims(web.Claims, in.RoleARN, session)
		return func() (Session, error) {
			out, err := issue()
			if err != nil {
				return out, err
			}
			return out, web.Recheck(x.ctx, x.db)
		}
	})
	return WebIdentitySession{session, web.Subject, web.Issuer, web.Audience}, err
}

// webContext is the condition keys of a request that has a token and no IAM principal.
type webContext struct {
	caller Caller
	keys   policy.Values
}

func (c webContext) Lookup(key string) []string {
	for _, keys := range [...]policy.Values{c.keys, c.caller.web.Keys} {
		if values := keys[key]; values != nil {
			return values
		}
	}
	if key == "aws:resourceaccount" {
		return []string{c.caller.AccountID}
	}
	return c.caller.Unsigned.Lookup(key)
}
