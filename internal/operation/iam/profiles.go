package iam

import (
	"cmp"
	"context"
	"strings"
	"time"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/decision/policy"
)

// InstanceProfile is a record that tools make beside a role. No machine gets
// credentials from it. In a list it has no tags.
type InstanceProfile struct {
	Name       string `aws:"InstanceProfileName"`
	ID         string `aws:"InstanceProfileId"`
	ARN        string `aws:"Arn"`
	Path       string
	CreateDate time.Time
	Roles      []Identity
	Tags       []Tag `aws:",omitnil"`
}

// ProfileReply is one instance profile.
type ProfileReply struct{ InstanceProfile InstanceProfile }

// ProfileRef names an instance profile.
type ProfileRef struct {
	Name string `aws:"InstanceProfileName,required" is:"ProfileName"`
}

// profile looks up the instance profile that the call is about, and asks for permission on it.
func (x *call) profile(ref ProfileRef) (p catalog.InstanceProfile, tags []Tag) {
	p, err := x.db.InstanceProfile(x.ctx, x.caller.AccountID, ref.Name)
	if x.failed(err) {
		p = catalog.InstanceProfile{AccountID: x.caller.AccountID, Path: "/", Name: ref.Name}
	} else {
		tags = x.resourceTags(x.db.ResourceTags(x.ctx, p.AccountID, p.ARN()))
	}
	x.need(p.ARN(), "instance profile "+ref.Name)
	return p, tags
}

func (x *call) viewProfile(p catalog.InstanceProfile) (InstanceProfile, error) {
	out := InstanceProfile{Name: p.Name, ID: p.ID, ARN: p.ARN(), Path: p.Path, CreateDate: p.CreatedAt}
	if p.RoleName == "" {
		return out, nil
	}
	role, err := x.db.Identity(x.ctx, p.AccountID, catalog.Role, p.RoleName)
	role.Description, role.MaxSessionSeconds, role.BoundaryARN = "", 0, ""
	out.Roles = []Identity{viewIdentity(role)}
	return out, err
}

// NewProfile describes an instance profile to create.
type NewProfile struct {
	ProfileRef
	Path string `is:"Path"`
	Tags []NewTag
}

// CreateInstanceProfile creates an instance profile that has no role.
func (s *Service) CreateInstanceProfile(ctx context.Context, c Caller, in NewProfile) (ProfileReply, error) {
	return change(ctx, s, c, "iam:CreateInstanceProfile", in, func(x *call) work[ProfileReply] {
		wanted := catalog.InstanceProfile{AccountID: c.AccountID, Name: in.Name, Path: cmp.Or(in.Path, "/")}
		x.need(wanted.ARN(), wanted.ARN())
		tags := x.requestTags(in.Tags)
		if len(tags) > 0 {
			x.also("iam:TagInstanceProfile")
		}
		return func() (ProfileReply, error) {
			created, err := x.db.CreateInstanceProfile(x.ctx, wanted)
			if err == nil {
				err = quotaProfiles.allows(x.db.CountInstanceProfiles(x.ctx, c.AccountID))
			}
			if err != nil {
				return ProfileReply{}, err
			}
			out, err := x.viewProfile(created)
			if err == nil && len(tags) > 0 {
				out.Tags, err = tags, x.tagsOf(out.ARN)(tags)
			}
			return ProfileReply{out}, err
		}
	})
}

// GetInstanceProfile returns an instance profile.
func (s *Service) GetInstanceProfile(ctx context.Context, c Caller, in ProfileRef) (ProfileReply, error) {
	return read(ctx, s, c, "iam:GetInstanceProfile", in, func(x *call) work[ProfileReply] {
		p, tags := x.profile(in)
		return func() (ProfileReply, error) {
			out, err := x.viewProfile(p)
			out.Tags = append([]Tag{}, tags...)
			return ProfileReply{out}, err
		}
	})
}

// ProfileQuery asks for an account's instance profiles.
type ProfileQuery struct {
	PathPrefix string `is:"PathPrefix"`
	Paging
}

// ProfileList is a page of instance profiles, by name.
type ProfileList struct {
	InstanceProfiles []InstanceProfile
	Page
}

func (x *call) pageOfProfiles(p Paging, found []catalog.InstanceProfile, err error) (out ProfileList, _ error) {
	if err == nil {
		found, out.Page = cut(p, found, func(p catalog.InstanceProfile) string { return strings.ToLower(p.Name) })
		out.InstanceProfiles, err = tryEach(found, x.viewProfile)
	}
	return out, err
}

// ListInstanceProfiles lists instance profiles.
func (s *Service) ListInstanceProfiles(ctx context.Context, c Caller, in ProfileQuery) (ProfileList, error) {
	return read(ctx, s, c, "iam:ListInstanceProfiles", in, func(x *call) work[ProfileList] {
		under := catalog.InstanceProfile{AccountID: c.AccountID, Path: cmp.Or(in.PathPrefix, "/")}.ARN()
		x.need(under, under)
		return func() (ProfileList, error) {
			found, err := x.db.InstanceProfiles(x.ctx, c.AccountID, in.window(in.PathPrefix))
			return x.pageOfProfiles(in.Paging, found, err)
		}
	})
}

// ListInstanceProfilesForRole lists the instance profiles that hold a role.
func (s *Service) ListInstanceProfilesForRole(ctx context.Context, c Caller, in PageOf) (ProfileList, error) {
	return read(ctx, s, c, "iam:ListInstanceProfilesForRole", in, func(x *call) work[ProfileList] {
		role := x.identity(in.Who)
		return func() (ProfileList, error) {
			found, err := x.db.ProfilesOfRole(x.ctx, role.ID, in.window(""))
			return x.pageOfProfiles(in.Paging, found, err)
		}
	})
}

// ProfileRole is a role's place in an instance profile.
type ProfileRole struct {
	ProfileRef
	RoleName string `aws:",required" is:"RoleName"`
}

func (x *call) profileRole(in ProfileRole) (catalog.InstanceProfile, catalog.Ref) {
	p, _ := x.profile(in.ProfileRef)
	role := x.find(catalog.Role, in.RoleName).Ref
	x.note("role", role.ARN())
	return p, role
}

// AddRoleToInstanceProfile fills an empty instance profile. It needs iam:PassRole on the role too.
func (s *Service) AddRoleToInstanceProfile(ctx context.Context, c Caller, in ProfileRole) (None, error) {
	return change(ctx, s, c, "iam:AddRoleToInstanceProfile", in, func(x *call) work[None] {
		p, role := x.profileRole(in)
		passing := policy.Values{"iam:passedtoservice": {"ec2.amazonaws.com"}}
		tags, err := x.db.IdentityTags(x.ctx, role.ID)
		x.failed(err)
		setResourceTags(passing, tags)
		x.needs = append(x.needs, need{action: "iam:PassRole", resource: role.ARN(), asked: "role " + in.RoleName, keys: passing})
		return func() (None, error) {
			if p.RoleName != "" {
				return None{}, quotaProfileRoles.allows(2, nil)
			}
			return None{}, x.db.SetProfileRole(x.ctx, p.ID, role.ID)
		}
	})
}

// RemoveRoleFromInstanceProfile empties an instance profile.
func (s *Service) RemoveRoleFromInstanceProfile(ctx context.Context, c Caller, in ProfileRole) (None, error) {
	return change(ctx, s, c, "iam:RemoveRoleFromInstanceProfile", in, func(x *call) work[None] {
		p, role := x.profileRole(in)
		return func() (None, error) {
			if p.RoleName != role.Name {
				return None{}, apierr.NotFound("The role %s is not in the instance profile %s.", role.Name, p.Name)
			}
			return None{}, x.db.SetProfileRole(x.ctx, p.ID, "")
		}
	})
}

// DeleteInstanceProfile deletes an instance profile that has no role.
func (s *Service) DeleteInstanceProfile(ctx context.Context, c Caller, in ProfileRef) (None, error) {
	return change(ctx, s, c, "iam:DeleteInstanceProfile", in, func(x *call) work[None] {
		p, _ := x.profile(in)
		return func() (None, error) {
			if p.RoleName != "" {
				return None{}, deleteConflict("Cannot delete the instance profile %s while it holds the role %s.", p.Name, p.RoleName)
			}
			return None{}, x.db.DeleteInstanceProfile(x.ctx, p)
		}
	})
}
