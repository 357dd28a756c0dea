package iam

import (
	"context"
	"net/http"
	"strings"
	"time"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
	"github.com/lockstep-cache/lockstep/internal/decision/bearer"
	"github.com/lockstep-cache/lockstep/internal/decision/policy"
	"github.com/lockstep-cache/lockstep/internal/operation/ops"
)

const (
	// expiredGrace is how long an expired credential is kept, so that its holder
	// hears ExpiredToken and not that the key is unknown.
	expiredGrace = time.Hour

	// These keys of a session's context pass to the sessions that it starts.
	keySourceIdentity   = "aws:sourceidentity"
	transitiveTagPrefix = "lockstep:transitivetag/"
)

// Credentials are a temporary credential of any kind.
type Credentials struct {
	AccessKeyID                   string `aws:"AccessKeyId"`
	SecretAccessKey, SessionToken string
	Expiration                    time.Time
}

func (x *call) issue(session catalog.Session, seconds int) (Credentials, error) {
	session.Duration = time.Duration(seconds) * time.Second
	if x.caller.TokenID == "" {
		session.ParentID = x.caller.CredentialID()
	}
	issued, err := x.db.CreateSession(x.ctx, session)
	x.note("access_key_id", issued.AccessKeyID)
	return Credentials{issued.AccessKeyID, issued.Secret, issued.Token, issued.ExpiresAt}, err
}

// becomeParent makes a service token or an operator's password the parent of the
// credentials that tx issues. An access key already is.
func (c Caller) becomeParent(ctx context.Context, tx catalog.Queries, class ops.Class) error {
	switch {
	case c.Kind == auth.KindServiceAccount: // Its lineage also leads to what it has changed.
		return tx.AskedByToken(ctx, c.ID, c.TokenID, c.String(), bearer.ErrRevoked)
	case c.Kind == auth.KindOperator && class == ops.Issuing:
		return tx.AskedByOperator(ctx, c.Name, c.PasswordHash())
	}
	return nil
}

// SessionLabels are what a session carries for conditions to test.
type SessionLabels struct {
	SourceIdentity    string `is:"SessionName"`
	Tags              []NewTag
	TransitiveTagKeys []string `is:"TagKey"`
}

func invalidParameter(format string, args ...any) error {
	return apierr.New(http.StatusBadRequest, "InvalidParameterValue", format, args...)
}

// label gives a session those labels and the ones that the calling session passes
// on, and adds the permissions that they need.
func (x *call) label(in SessionLabels, session *catalog.Session) {
	session.Tags = map[string]string{}
	for _, t := range x.requestTags(in.Tags) {
		session.Tags[strings.ToLower(t.Key)] = t.Value
	}
	if len(in.TransitiveTagKeys) > quotaTags.most {
		x.failed(apierr.Invalid("A call takes at most %d transitive tag keys.", quotaTags.most))
	}
	for _, key := range in.TransitiveTagKeys {
		value, given := session.Tags[strings.ToLower(key)]
		if !given {
			x.failed(invalidParameter("The transitive tag key %s is not among the tags.", key))
		}
		session.Context[transitiveTagPrefix+strings.ToLower(key)] = []string{value}
		x.keys["sts:transitivetagkeys"] = in.TransitiveTagKeys
	}
	for name, values := range x.caller.Keys {
		if key, inherited := strings.CutPrefix(name, transitiveTagPrefix); inherited && len(values) == 1 {
			if _, given := session.Tags[key]; given {
				x.failed(invalidParameter("The tag %s is inherited from the calling session and cannot be set.", key))
			}
			session.Tags[key], session.Context[name] = values[0], values
		}
	}
	if len(session.Tags) > 0 {
		x.failed(packed(quotaTags.allows(len(session.Tags), nil)))
		x.also("sts:TagSession")
	}
	x.sourceIdentity(in.SourceIdentity, session)
}

func (x *call) sourceIdentity(name string, session *catalog.Session) {
	if inherited := x.caller.Keys[keySourceIdentity]; len(inherited) > 0 {
		if name != "" && name != inherited[0] {
			x.failed(apierr.Denied("The calling session has a source identity, which cannot be changed."))
		}
		name = inherited[0]
	}
	if name != "" {
		session.Context[keySourceIdentity] = []string{name}
		x.key("sts:sourceidentity", name)
		x.note("source_identity", name)
		x.also("sts:SetSourceIdentity")
	}
}

// SessionPolicies narrow a session.
type SessionPolicies struct {
	// Policy is a pointer so that an empty one is refused, and not taken for none.
	Policy     *Document
	PolicyARNs []SessionPolicy `aws:"PolicyArns"`
}

// SessionPolicy names a managed policy of the session's account, or of AWS.
type SessionPolicy struct {
	ARN string `aws:"arn,required" is:"PolicyArn"`
}

// packed gives the error of a quota the code that STS has for it.
func packed(err error) error {
	if apierr.Is(err, codeLimitExceeded) {
		return apierr.New(http.StatusBadRequest, "PackedPolicyTooLarge", "%s", apierr.From(err).Message)
	}
	return err
}

// narrow gives a session its policies. It returns PackedPolicySize, which here is
// the percentage, rounded up, of whichever of the session's quotas is fullest.
func (x *call) narrow(in SessionPolicies, session *catalog.Session) (percent int, err error) {
	if in.Policy != nil {
		session.Policy, _, err = accept(*in.Policy, quotaSessionSize, x.parser(policy.Inline))
	}
	if err = quotaSessionPolicies.allows(len(in.PolicyARNs), err); err != nil {
		return 0, packed(err)
	}
	for _, wanted := range in.PolicyARNs {
		p, err := x.lookUpPolicy(wanted.ARN)
		if apierr.Is(err, apierr.CodeNoSuchEntity) {
			return 0, malformed("%s", apierr.From(err).Message)
		} else if err != nil {
			return 0, err
		}
		session.PolicyIDs = append(session.PolicyIDs, p.ID)
	}
	share := func(q quota, n int) int { return (100*n + q.most - 1) / q.most }
	return max(share(quotaSessionSize, size(session.Policy)), share(quotaSessionPolicies, len(in.PolicyARNs)), share(quotaTags, len(session.Tags))), nil
}

// PruneSessions deletes the temporary credentials that expired a while ago, and
// returns how many. It also forgets the last uses of what has been deleted.
func (s *Service) PruneSessions(ctx context.Context) (int64, error) {
	n, err := s.run.Catalog.PruneRoleSessions(ctx, expiredGrace)
	if err == nil {
		err = s.run.Catalog.PruneUses(ctx)
	}
	return n, err
}
