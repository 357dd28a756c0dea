package iam

import (
	"cmp"
	"context"
	"time"

	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/decision/policy"
)

// Policy is a managed policy, without its documents. In a list it has no tags.
type Policy struct {
	Name                          string `aws:"PolicyName"`
	ID                            string `aws:"PolicyId"`
	ARN                           string `aws:"Arn"`
	Path                          string
	DefaultVersionID              string `aws:"DefaultVersionId"`
	AttachmentCount               int
	PermissionsBoundaryUsageCount int
	IsAttachable                  bool
	Description                   string `aws:",omitempty"`
	CreateDate, UpdateDate        time.Time
	Tags                          []Tag `aws:",omitnil"`
}

// PolicyReply is one managed policy.
type PolicyReply struct{ Policy Policy }

func viewPolicy(p catalog.UsedPolicy) Policy {
	return Policy{
		Name: p.Name, ID: p.ID, ARN: p.ARN(), Path: p.Path, DefaultVersionID: versionID(p.DefaultVersion),
		AttachmentCount: p.Attachments, PermissionsBoundaryUsageCount: p.Boundaries, IsAttachable: true,
		Description: p.Description, CreateDate: p.CreatedAt, UpdateDate: p.UpdatedAt,
	}
}

// NewPolicy describes a managed policy to create.
type NewPolicy struct {
	PolicyName     string   `aws:",required" is:"PolicyName"`
	PolicyDocument Document `aws:",required"`
	Path           string   `is:"Path"`
	Description    string   `is:"Description"`
	Tags           []NewTag
}

// CreatePolicy creates a managed policy whose document is its version v1.
func (s *Service) CreatePolicy(ctx context.Context, c Caller, in NewPolicy) (PolicyReply, error) {
	return change(ctx, s, c, "iam:CreatePolicy", in, func(x *call) work[PolicyReply] {
		wanted := catalog.Policy{AccountID: c.AccountID, Name: in.PolicyName, Path: cmp.Or(in.Path, "/"), Description: in.Description}
		x.need(wanted.ARN(), wanted.ARN())
		tags := x.requestTags(in.Tags)
		if len(tags) > 0 {
			x.also("iam:TagPolicy")
			if c.AccountID == catalog.AWSAccount {
				x.failed(invalidInput("An AWS managed policy cannot have tags."))
			}
		}
		return func() (out PolicyReply, err error) {
			text, _, err := accept(in.PolicyDocument, quotaManagedSize, x.parser(policy.Managed))
			if err != nil {
				return out, err
			}
			created, err := x.db.CreatePolicy(x.ctx, wanted, text)
			if err != nil {
				return out, err
			}
			out.Policy = viewPolicy(catalog.UsedPolicy{Policy: created})
			if c.wantsAWSFields() {
				out.Policy.Description = ""
			}
			if len(tags) > 0 {
				out.Policy.Tags = tags
				if err := x.tagsOf(created.ARN())(tags); err != nil {
					return out, err
				}
			}
			return out, quotaPolicies.allows(x.db.CountPolicies(x.ctx, c.AccountID))
		}
	})
}

// PolicyRef names a managed policy.
type PolicyRef struct {
	PolicyARN string `aws:"PolicyArn,required" is:"PolicyArn"`
}

// GetPolicy returns a managed policy.
func (s *Service) GetPolicy(ctx context.Context, c Caller, in PolicyRef) (PolicyReply, error) {
	return read(ctx, s, c, "iam:GetPolicy", in, func(x *call) work[PolicyReply] {
		p := x.policy(in.PolicyARN)
		return func() (PolicyReply, error) {
			used, err := x.db.PolicyUse(x.ctx, c.AccountID, p.ID)
			out := viewPolicy(used)
			out.Tags = append([]Tag{}, p.tags...)
			return PolicyReply{out}, err
		}
	})
}

// PolicyQuery asks for an account's managed policies.
type PolicyQuery struct {
	Scope             string `is:"Scope"`
	OnlyAttached      bool
	PathPrefix        string `is:"PathPrefix"`
	PolicyUsageFilter string `is:"Usage"`
	Paging
}

// PolicyList is a page of managed policies, by name, with AWS's last.
type PolicyList struct {
	Policies []Policy
	Page
}

// usage reads a PolicyUsageFilter; an empty one means any use.
func usage(filter string) catalog.Usage {
	return catalog.Usage{Attached: filter != "PermissionsBoundary", Boundary: filter != "PermissionsPolicy"}
}

// ListPolicies lists managed policies.
func (s *Service) ListPolicies(ctx context.Context, c Caller, in PolicyQuery) (PolicyList, error) {
	return read(ctx, s, c, "iam:ListPolicies", in, func(x *call) work[PolicyList] {
		under := catalog.Policy{AccountID: c.AccountID, Path: cmp.Or(in.PathPrefix, "/")}.ARN()
		x.need(under, under)
		return func() (PolicyList, error) {
			var used catalog.Usage
			if in.OnlyAttached || in.PolicyUsageFilter != "" {
				used = usage(in.PolicyUsageFilter)
			}
			var found []catalog.UsedPolicy
			for _, owner := range owners(c.AccountID, in.Scope) {
				more, err := x.db.Policies(x.ctx, c.AccountID, owner, used, in.window(in.PathPrefix))
				if err != nil {
					return PolicyList{}, err
				}
				found = append(found, more...)
			}
			if c.wantsAWSFields() {
				for i := range found {
					found[i].Description = ""
				}
			}
			found, page := cut(in.Paging, found, catalog.UsedPolicy.Key)
			return PolicyList{each(found, viewPolicy), page}, nil
		}
	})
}

// DeletePolicy deletes a managed policy that is not in use and has one version left.
func (s *Service) DeletePolicy(ctx context.Context, c Caller, in PolicyRef) (None, error) {
	return change(ctx, s, c, "iam:DeletePolicy", in, func(x *call) work[None] {
		x.mayChange(in.PolicyARN)
		p := x.policy(in.PolicyARN)
		return func() (None, error) {
			used, err := x.db.PolicyUse(x.ctx, c.AccountID, p.ID)
			if err != nil {
				return None{}, err
			}
			switch versions, err := x.db.PolicyVersions(x.ctx, p.ID); {
			case err != nil:
				return None{}, err
			case used.Attachments > 0:
				return None{}, deleteConflict("Cannot delete the policy %s while it is attached to a user, group or role.", p.Name)
			case used.Boundaries > 0:
				return None{}, deleteConflict("Cannot delete the policy %s while it is a permissions boundary.", p.Name)
			case len(versions) > 1:
				return None{}, deleteConflict("Cannot delete the policy %s while it has versions other than the default.", p.Name)
			}
			return None{}, x.db.DeletePolicy(x.ctx, p.Policy)
		}
	})
}
