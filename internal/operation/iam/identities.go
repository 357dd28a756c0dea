package iam

import (
	"cmp"
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/decision/policy"
	"github.com/lockstep-cache/lockstep/internal/operation/iam/shape"
)

// Identity is a user, a group or a role. In a list it has no tags.
type Identity struct {
	Kind       catalog.Kind
	Name       string `aws:"{Kind}Name"`
	ID         string `aws:"{Kind}Id"`
	ARN        string `aws:"Arn"`
	Path       string
	CreateDate time.Time

	TrustPolicy         Document `aws:"AssumeRolePolicyDocument,omitempty"`
	Description         string   `aws:",omitempty"`
	MaxSessionDuration  int      `aws:",omitempty"`
	PermissionsBoundary *Boundary
	Tags                []Tag `aws:",omitempty"`
	RoleLastUsed        *RoleLastUsed
}

// IdentityReply is one identity.
type IdentityReply struct {
	Identity Identity `aws:"{Kind}"`
}

// IdentityList is a page of identities, by name.
type IdentityList struct {
	Identities []Identity `aws:"{Kind}s"`
	Page
}

func viewIdentity(i catalog.Identity) Identity {
	out := Identity{Kind: i.Kind, Name: i.Name, ID: i.ID, ARN: i.ARN(), Path: i.Path, CreateDate: i.CreatedAt}
	if i.Kind == catalog.Role {
		out.TrustPolicy, out.Description, out.MaxSessionDuration = Document(trustOf(i).pinned), i.Description, i.MaxSessionSeconds
	}
	if i.BoundaryARN != "" {
		out.PermissionsBoundary = &Boundary{"Policy", i.BoundaryARN}
	}
	return out
}

func (i identity) reply() (IdentityReply, error) {
	out := viewIdentity(i.Identity)
	out.Tags = i.tags
	return IdentityReply{out}, nil
}

func pageOfIdentities(p Paging, found []catalog.Identity) IdentityList {
	found, page := cut(p, found, func(i catalog.Identity) string { return strings.ToLower(i.Name) })
	return IdentityList{each(found, viewIdentity), page}
}

// NewGroup describes a group to create. Its Kind need not be set.
type NewGroup struct {
	Who
	Path string `is:"Path"`
}

// NewUser describes a user to create. Its Kind need not be set.
type NewUser struct {
	Who
	Path                string `is:"Path"`
	PermissionsBoundary string `is:"PolicyArn"`
	Tags                []NewTag
}

// NewRole describes a role to create. Its Kind need not be set.
type NewRole struct {
	Who
	TrustPolicy         Document `aws:"AssumeRolePolicyDocument,required"`
	Path                string   `is:"Path"`
	Description         string   `is:"Description"`
	MaxSessionDuration  int      `is:"MaxSessionDuration"`
	PermissionsBoundary string   `is:"PolicyArn"`
	Tags                []NewTag
}

// CreateGroup creates a group.
func (s *Service) CreateGroup(ctx context.Context, c Caller, in NewGroup) (IdentityReply, error) {
	in.Kind = catalog.Group
	return change(ctx, s, c, "iam:CreateGroup", in, create(NewRole{Who: in.Who, Path: in.Path}))
}

// CreateUser creates a user.
func (s *Service) CreateUser(ctx context.Context, c Caller, in NewUser) (IdentityReply, error) {
	in.Kind = catalog.User
	return change(ctx, s, c, "iam:CreateUser", in,
		create(NewRole{Who: in.Who, Path: in.Path, PermissionsBoundary: in.PermissionsBoundary, Tags: in.Tags}))
}

// CreateRole creates a role.
func (s *Service) CreateRole(ctx context.Context, c Caller, in NewRole) (IdentityReply, error) {
	in.Kind = catalog.Role
	return change(ctx, s, c, "iam:CreateRole", in, create(in))
}

// create takes an identity of any kind as a NewRole, which has all their fields.
func create(in NewRole) plan[IdentityReply] {
	return func(x *call) work[IdentityReply] {
		wanted := catalog.Identity{
			Ref:         x.ref(in.Kind, cmp.Or(in.Path, "/"), in.Name),
			Description: in.Description, MaxSessionSeconds: in.MaxSessionDuration,
		}
		x.need(wanted.ARN(), wanted.ARN())
		if in.PermissionsBoundary != "" {
			wanted.BoundaryID = x.newBoundary(in.PermissionsBoundary).ID
		}
		tags := x.requestTags(in.Tags)
		if len(tags) > 0 {
			x.also(shape.Expand("iam:Tag{Kind}", string(in.Kind)))
		}
		return func() (IdentityReply, error) {
			created, err := x.store(wanted, in.TrustPolicy, tags)
			if err != nil {
				return IdentityReply{}, err
			}
			if x.caller.wantsAWSFields() {
				created.Description, created.MaxSessionSeconds = "", 0
			}
			return identity{created, tags}.reply()
		}
	}
}

func (x *call) store(wanted catalog.Identity, trustPolicy Document, tags []Tag) (created catalog.Identity, err error) {
	var trusted *policy.Policy
	if wanted.Kind == catalog.Role {
		if wanted.TrustPolicy, trusted, err = x.acceptTrust(trustPolicy); err != nil {
			return created, err
		}
	}
	if created, err = x.db.CreateIdentity(x.ctx, wanted); err != nil {
		return created, err
	}
	if trusted != nil {
		err = x.db.SetTrustPolicy(x.ctx, created.ID, created.TrustPolicy, trusted.PrincipalARNs())
	}
	if err == nil && len(tags) > 0 {
		err = x.db.SetIdentityTags(x.ctx, created.ID, tags)
	}
	if err != nil {
		return created, err
	}
	return created, quotaIdentities.allows(x.db.CountIdentities(x.ctx, created.AccountID, created.Kind))
}

// UserOrCaller names a user. An empty name means the caller.
type UserOrCaller struct {
	UserName string `is:"UserName"`
}

// GetUser returns a user.
func (s *Service) GetUser(ctx context.Context, c Caller, in UserOrCaller) (IdentityReply, error) {
	return read(ctx, s, c, "iam:GetUser", in, func(x *call) work[IdentityReply] { return x.userOrCaller(in.UserName).reply })
}

// GetIdentity returns a user, a group or a role.
func (s *Service) GetIdentity(ctx context.Context, c Caller, in Who) (IdentityReply, error) {
	return read(ctx, s, c, "iam:Get{Kind}", in, func(x *call) work[IdentityReply] {
		found := x.identity(in)
		return func() (out IdentityReply, err error) {
			if out, err = found.reply(); in.Kind == catalog.Role {
				out.Identity.RoleLastUsed, err = x.roleLastUsed(found.ID)
			}
			return out, err
		}
	})
}

// IdentityQuery asks for an account's users, groups or roles.
type IdentityQuery struct {
	Kind       catalog.Kind
	PathPrefix string `is:"PathPrefix"`
	Paging
}

// ListIdentities lists users, groups or roles.
func (s *Service) ListIdentities(ctx context.Context, c Caller, in IdentityQuery) (IdentityList, error) {
	return read(ctx, s, c, "iam:List{Kind}s", in, func(x *call) work[IdentityList] {
		under := x.ref(in.Kind, cmp.Or(in.PathPrefix, "/"), "").ARN()
		x.need(under, under)
		return func() (IdentityList, error) {
			found, err := x.db.Identities(x.ctx, c.AccountID, in.Kind, in.window(in.PathPrefix))
			if c.wantsAWSFields() {
				for i := range found {
					found[i].BoundaryARN = ""
				}
			}
			return pageOfIdentities(in.Paging, found), err
		}
	})
}

// Move gives a user or a group another name, another path or both.
type Move struct {
	Who
	NewName string `aws:"New{Kind}Name" is:"{Kind}Name"`
	NewPath string `is:"Path"`
}

// MoveIdentity renames a user or a group. It needs permission on the old ARN and on the new.
func (s *Service) MoveIdentity(ctx context.Context, c Caller, in Move) (None, error) {
	if in.Kind == catalog.Role {
		return None{}, apierr.Invalid("A role cannot be renamed.")
	}
	return change(ctx, s, c, "iam:Update{Kind}", in, func(x *call) work[None] {
		target := x.identity(in.Who)
		target.Name, target.Path = cmp.Or(in.NewName, target.Name), cmp.Or(in.NewPath, target.Path)
		x.need(target.ARN(), x.needs[0].asked)
		x.note("new_arn", target.ARN())
		return func() (None, error) { return None{}, x.db.UpdateIdentity(x.ctx, target.Identity) }
	})
}

// DeleteIdentity deletes a user, group or role that has no keys, policies,
// memberships or instance profiles left. A role's sessions end with it.
func (s *Service) DeleteIdentity(ctx context.Context, c Caller, in Who) (None, error) {
	return change(ctx, s, c, "iam:Delete{Kind}", in, func(x *call) work[None] {
		target := x.identity(in)
		return func() (None, error) {
			held, err := x.db.Holdings(x.ctx, target.ID)
			if err != nil {
				return None{}, err
			}
			if held != (catalog.Holdings{}) {
				return None{}, deleteConflict("Cannot delete the %s %s while it has %s.", target.Kind, target.Name, describeHoldings(held))
			}
			return None{}, x.db.DeleteIdentity(x.ctx, target.ID)
		}
	})
}

func describeHoldings(h catalog.Holdings) string {
	var parts []string
	names := [...]string{"access keys", "inline policies", "attached policies", "groups", "members", "instance profiles"}
	for i, n := range [...]int{h.AccessKeys, h.InlinePolicies, h.AttachedPolicies, h.Groups, h.Members, h.InstanceProfiles} {
		if n > 0 {
			parts = append(parts, fmt.Sprintf("%s (%d)", names[i], n))
		}
	}
	return strings.Join(parts, ", ")
}
