package iam

import (
	"context"
	"regexp"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/catalog"
)

// Boundary is the managed policy that limits a user or a role.
type Boundary struct {
	Type string `aws:"PermissionsBoundaryType"`
	ARN  string `aws:"PermissionsBoundaryArn"`
}

// BoundaryChange gives a user or a role a permissions boundary.
type BoundaryChange struct {
	Who
	PermissionsBoundary string `aws:",required" is:"PolicyArn"`
}

// seesBoundary matches the actions for which AWS sets keyBoundary to the target's boundary.
var seesBoundary = regexp.MustCompile(`^iam:((Attach|Detach|Put|Delete)(User|Role)(Policy|PermissionsBoundary)|(Get|Update|Delete)Role|UpdateRoleDescription|UpdateAssumeRolePolicy)$`)

// boundaryInPlace sets keyBoundary to the target's boundary, for the actions that have that key on AWS.
func (x *call) boundaryInPlace(policyARN string) {
	if policyARN != "" && seesBoundary.MatchString(x.action) {
		x.key(keyBoundary, policyARN)
	}
}

// newBoundary looks up the boundary that a call would set.
func (x *call) newBoundary(policyARN string) catalog.Policy {
	boundary := x.findPolicy(policyARN)
	x.key(keyBoundary, boundary.ARN())
	x.note("permissions_boundary", boundary.ARN())
	return boundary
}

// PutBoundary sets or replaces a permissions boundary.
func (s *Service) PutBoundary(ctx context.Context, c Caller, in BoundaryChange) (None, error) {
	return change(ctx, s, c, "iam:Put{Kind}PermissionsBoundary", in, func(x *call) work[None] {
		target := x.identity(in.Who)
		target.BoundaryID = x.newBoundary(in.PermissionsBoundary).ID
		return func() (None, error) { return None{}, x.db.UpdateIdentity(x.ctx, target.Identity) }
	})
}

// DeleteBoundary removes a permissions boundary.
func (s *Service) DeleteBoundary(ctx context.Context, c Caller, in Who) (None, error) {
	return change(ctx, s, c, "iam:Delete{Kind}PermissionsBoundary", in, func(x *call) work[None] {
		target := x.identity(in)
		return func() (None, error) {
			if target.BoundaryID == "" {
				return None{}, apierr.NotFound("The %s %s has no permissions boundary.", target.Kind, target.Name)
			}
			target.BoundaryID = ""
			return None{}, x.db.UpdateIdentity(x.ctx, target.Identity)
		}
	})
}
