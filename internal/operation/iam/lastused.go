package iam

import (
	"cmp"
	"context"
	"time"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/catalog"
)

// RoleLastUsed is empty for a role whose sessions have made no request.
type RoleLastUsed struct {
	LastUsedDate time.Time `aws:",omitempty"`
	Region       string    `aws:",omitempty"`
}

func (x *call) roleLastUsed(roleID string) (*RoleLastUsed, error) {
	use, err := x.db.RoleLastUse(x.ctx, roleID)
	return &RoleLastUsed{use.At, use.Region}, err
}

// KeyID names an access key, whoever has it.
type KeyID struct {
	AccessKeyID string `aws:"AccessKeyId,required" is:"AccessKeyId"`
}

// KeyLastUsed says whose a key is, and what it last signed for.
type KeyLastUsed struct {
	UserName          string
	AccessKeyLastUsed struct {
		LastUsedDate        time.Time `aws:",omitempty"`
		ServiceName, Region string
	}
}

// GetAccessKeyLastUsed says when a key was last used. A key that is not in the
// account has no user to be allowed on, so it is denied like any other.
func (s *Service) GetAccessKeyLastUsed(ctx context.Context, c Caller, in KeyID) (KeyLastUsed, error) {
	return read(ctx, s, c, "iam:GetAccessKeyLastUsed", in, func(x *call) work[KeyLastUsed] {
		asked := "access key " + in.AccessKeyID
		user, err := x.db.UserOfKey(x.ctx, c.AccountID, in.AccessKeyID)
		if apierr.Is(err, apierr.CodeNoSuchEntity) && !c.IsOperator() {
			err = notAuthorized(c, x.action, asked)
		}
		if x.failed(err) {
			user.Ref = x.ref(catalog.User, "/", "")
		}
		x.needIdentity(user, asked)
		return func() (out KeyLastUsed, err error) {
			use, err := x.db.KeyLastUse(x.ctx, in.AccessKeyID, user.ID)
			last := &out.AccessKeyLastUsed
			out.UserName, last.LastUsedDate, last.ServiceName, last.Region = user.Name, use.At, cmp.Or(use.Service, "N/A"), cmp.Or(use.Region, "N/A")
			return out, err
		}
	})
}
