package iam

import (
	"context"
	"fmt"
	"math"
	"strconv"
	"time"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/decision/policy"
)

// PolicyVersion is a version of a managed policy. ListPolicyVersions leaves its document out.
type PolicyVersion struct {
	ID               string `aws:"VersionId"`
	IsDefaultVersion bool
	CreateDate       time.Time
	Document         Document `aws:",omitempty"`
}

// VersionReply is one version.
type VersionReply struct{ PolicyVersion PolicyVersion }

func versionID(number int) string { return "v" + strconv.Itoa(number) }

func (p managed) viewVersion(v catalog.PolicyVersion) PolicyVersion {
	return PolicyVersion{ID: versionID(v.Number), IsDefaultVersion: v.Number == p.DefaultVersion, CreateDate: v.CreatedAt}
}

func (p managed) viewDocument(v catalog.PolicyVersion) PolicyVersion {
	out := p.viewVersion(v)
	out.Document = Document(v.Document)
	return out
}

// NewVersion describes a version to add.
type NewVersion struct {
	PolicyRef
	PolicyDocument Document `aws:",required"`
	SetAsDefault   bool
}

// CreatePolicyVersion adds a version to a managed policy.
func (s *Service) CreatePolicyVersion(ctx context.Context, c Caller, in NewVersion) (VersionReply, error) {
	return change(ctx, s, c, "iam:CreatePolicyVersion", in, func(x *call) work[VersionReply] {
		x.mayChange(in.PolicyARN)
		p := x.policy(in.PolicyARN)
		return func() (out VersionReply, err error) {
			text, _, err := accept(in.PolicyDocument, quotaManagedSize, x.parser(policy.Managed))
			if err != nil {
				return out, err
			}
			versions, err := x.db.PolicyVersions(x.ctx, p.ID)
			if err := quotaVersions.allows(len(versions)+1, err); err != nil {
				return out, err
			}
			created, err := x.db.CreatePolicyVersion(x.ctx, p.ID, text, in.SetAsDefault)
			if in.SetAsDefault {
				p.DefaultVersion = created.Number
			}
			x.note("version", versionID(created.Number))
			x.note("default_version", versionID(p.DefaultVersion))
			return VersionReply{p.viewVersion(created)}, err
		}
	})
}

// VersionRef names a version.
type VersionRef struct {
	PolicyRef
	VersionID string `aws:"VersionId,required" is:"VersionId"`
}

// version looks up the version that the call is about, and asks for permission on its policy.
func (x *call) version(in VersionRef) (managed, catalog.PolicyVersion) {
	p := x.policy(in.PolicyARN)
	x.note("version", in.VersionID)
	versions, err := x.db.PolicyVersions(x.ctx, p.ID)
	x.failed(err)
	for _, v := range versions {
		if versionID(v.Number) == in.VersionID {
			return p, v
		}
	}
	x.failed(apierr.NotFound("The policy %s has no version %s.", p.ARN(), in.VersionID))
	return p, catalog.PolicyVersion{}
}

// GetPolicyVersion returns a version with its document.
func (s *Service) GetPolicyVersion(ctx context.Context, c Caller, in VersionRef) (VersionReply, error) {
	return read(ctx, s, c, "iam:GetPolicyVersion", in, func(x *call) work[VersionReply] {
		p, v := x.version(in)
		return func() (VersionReply, error) { return VersionReply{p.viewDocument(v)}, nil }
	})
}

// SetDefaultPolicyVersion puts a version in force.
func (s *Service) SetDefaultPolicyVersion(ctx context.Context, c Caller, in VersionRef) (None, error) {
	return change(ctx, s, c, "iam:SetDefaultPolicyVersion", in, func(x *call) work[None] {
		x.mayChange(in.PolicyARN)
		p, v := x.version(in)
		return func() (None, error) { return None{}, x.db.SetDefaultPolicyVersion(x.ctx, p.ID, v.Number) }
	})
}

// DeletePolicyVersion deletes a version that is not in force.
func (s *Service) DeletePolicyVersion(ctx context.Context, c Caller, in VersionRef) (None, error) {
	return change(ctx, s, c, "iam:DeletePolicyVersion", in, func(x *call) work[None] {
		x.mayChange(in.PolicyARN)
		p, v := x.version(in)
		return func() (None, error) {
			if v.Number == p.DefaultVersion {
				return None{}, deleteConflict("Cannot delete the default version of a policy.")
			}
			return None{}, x.db.DeletePolicyVersion(x.ctx, p.ID, v.Number)
		}
	})
}

// PolicyPage asks for a page of something that a managed policy has.
type PolicyPage struct {
	PolicyRef
	Paging
}

// VersionList is a page of versions, newest first.
type VersionList struct {
	Versions []PolicyVersion
	Page
}

// ListPolicyVersions lists a managed policy's versions.
func (s *Service) ListPolicyVersions(ctx context.Context, c Caller, in PolicyPage) (VersionList, error) {
	return read(ctx, s, c, "iam:ListPolicyVersions", in, func(x *call) work[VersionList] {
		p := x.policy(in.PolicyARN)
		return func() (VersionList, error) {
			versions, err := x.db.PolicyVersions(x.ctx, p.ID)
			versions, page := cut(in.Paging, versions, func(v catalog.PolicyVersion) string {
				return fmt.Sprintf("%010d", math.MaxInt32-v.Number)
			})
			return VersionList{each(versions, p.viewVersion), page}, err
		}
	})
}
