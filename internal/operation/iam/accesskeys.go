package iam

import (
	"context"
	"time"

	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/operation/ops"
)

// The states of an access key.
const (
	Active   = "Active"
	Inactive = "Inactive"
)

// AccessKey is a user's long-lived key. Only CreateAccessKey gives its secret.
type AccessKey struct {
	UserName   string
	ID         string `aws:"AccessKeyId"`
	Secret     string `aws:"SecretAccessKey,omitempty"`
	Status     string
	CreateDate time.Time
}

func (i identity) viewKey(k catalog.AccessKey) AccessKey {
	out := AccessKey{UserName: i.Name, ID: k.ID, Status: Inactive, CreateDate: k.CreatedAt}
	if k.Active {
		out.Status = Active
	}
	return out
}

// AccessKeyReply is a new key.
type AccessKeyReply struct{ AccessKey AccessKey }

// CreateAccessKey gives a user a new key.
func (s *Service) CreateAccessKey(ctx context.Context, c Caller, in UserOrCaller) (AccessKeyReply, error) {
	return changeCredential(ctx, s, c, ops.Issuing, "iam:CreateAccessKey", in, func(x *call) work[AccessKeyReply] {
		user := x.userOrCaller(in.UserName)
		return func() (out AccessKeyReply, err error) {
			if err := x.db.LockKeysOf(x.ctx, user.ID); err != nil {
				return out, err
			}
			held, err := x.db.Holdings(x.ctx, user.ID)
			if err := quotaAccessKeys.allows(held.AccessKeys+1, err); err != nil {
				return out, err
			}
			key, secret, err := x.db.CreateAccessKey(x.ctx, user.ID)
			x.note("access_key_id", key.ID)
			out.AccessKey = user.viewKey(key)
			out.AccessKey.Secret = secret
			return out, err
		}
	})
}

// UserPage asks for a page of something that a user, or else the caller, has.
type UserPage struct {
	UserName string `is:"UserName"`
	Paging
}

// AccessKeyList is a page of keys, by id.
type AccessKeyList struct {
	Keys []AccessKey `aws:"AccessKeyMetadata"`
	Page
}

// ListAccessKeys lists a user's keys.
func (s *Service) ListAccessKeys(ctx context.Context, c Caller, in UserPage) (AccessKeyList, error) {
	return read(ctx, s, c, "iam:ListAccessKeys", in, func(x *call) work[AccessKeyList] {
		user := x.userOrCaller(in.UserName)
		return func() (AccessKeyList, error) {
			keys, err := x.db.AccessKeys(x.ctx, user.ID)
			keys, page := cut(in.Paging, keys, func(k catalog.AccessKey) string { return k.ID })
			return AccessKeyList{each(keys, user.viewKey), page}, err
		}
	})
}

// KeyRef names a key of a user, or else of the caller.
type KeyRef struct {
	UserName    string `is:"UserName"`
	AccessKeyID string `aws:"AccessKeyId,required" is:"AccessKeyId"`
}

// KeyStatus is a key's new state: Active or Inactive.
type KeyStatus struct {
	KeyRef
	Status string `aws:",required" is:"Status"`
}

// UpdateAccessKey turns a key on or off.
func (s *Service) UpdateAccessKey(ctx context.Context, c Caller, in KeyStatus) (None, error) {
	return changeCredential(ctx, s, c, ops.Revoking, "iam:UpdateAccessKey", in, func(x *call) work[None] {
		user := x.userOrCaller(in.UserName)
		x.note("access_key_id", in.AccessKeyID)
		x.note("status", in.Status)
		return func() (None, error) {
			return None{}, x.db.SetAccessKeyActive(x.ctx, user.ID, in.AccessKeyID, in.Status == Active)
		}
	})
}

// DeleteAccessKey deletes a key.
func (s *Service) DeleteAccessKey(ctx context.Context, c Caller, in KeyRef) (None, error) {
	return changeCredential(ctx, s, c, ops.Revoking, "iam:DeleteAccessKey", in, func(x *call) work[None] {
		user := x.userOrCaller(in.UserName)
		x.note("access_key_id", in.AccessKeyID)
		return func() (None, error) { return None{}, x.db.DeleteAccessKey(x.ctx, user.ID, in.AccessKeyID) }
	})
}
