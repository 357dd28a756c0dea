package admin

import (
	"cmp"
	"context"
	"fmt"
	"math/rand/v2"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
	"github.com/lockstep-cache/lockstep/internal/operation/ops"
)

// Every account starts with this user and its inline policy.
const (
	adminUser       = "admin"
	adminPolicyName = "AdministratorAccess"
	adminPolicy     = `{"Version":"2012-10-17","Statement":[{"Effect":"Allow","Action":"*","Resource":"*"}]}`
)

// NewAccount describes an account to create.
type NewAccount struct {
	// AccountID is 12 digits; empty picks them at random.
	AccountID string `json:"account_id"`
	// Name defaults to the id.
	Name string `json:"name"`
}

// AccountRef names an account in a URL.
type AccountRef struct {
	AccountID string `json:"-" path:"id"`
}

// AdminKey is a new key of an account's administrator. Its secret is shown once.
type AdminKey struct {
	AccountID       string `json:"account_id"`
	Name            string `json:"name"`
	UserName        string `json:"user_name"`
	AccessKeyID     string `json:"access_key_id"`
	SecretAccessKey string `json:"secret_access_key"`
}

// CreateAccount creates an account with its user admin, and a key for that user.
func (s *Service) CreateAccount(ctx context.Context, c *auth.Caller, in NewAccount) (key AdminKey, err error) {
	rec := ops.Record{Action: "CreateAccount"}
	err = s.run.Operate(ctx, c, &rec, func(ctx context.Context, tx catalog.Queries) (err error) {
		key, err = createAccount(ctx, tx, in)
		rec.AccountID, rec.Target = key.AccountID, key.Name
		return err
	})
	return ops.WithSecret(key, err)
}

func accountIDOrRandom(id string) string { return cmp.Or(id, fmt.Sprint(1e11+rand.Int64N(9e11))) }

func createAccount(ctx context.Context, tx catalog.Queries, in NewAccount) (AdminKey, error) {
	id := accountIDOrRandom(in.AccountID)
	if !auth.ValidAccountID(id) {
		return AdminKey{}, apierr.Invalid("account_id must be 12 digits")
	}
	if utf8.RuneCountInString(in.Name) > 128 || strings.ContainsFunc(in.Name, unicode.IsControl) {
		return AdminKey{}, apierr.Invalid("name must be at most 128 characters, with no control characters")
	}
	account, err := tx.CreateAccount(ctx, id, cmp.Or(in.Name, id))
	if err != nil {
		return AdminKey{}, err
	}
	return issueAdminKey(ctx, tx, account)
}

// issueAdminKey makes sure that the user admin exists and may do everything,
// and gives it one more key.
func issueAdminKey(ctx context.Context, tx catalog.Queries, account catalog.Account) (AdminKey, error) {
	user, err := tx.Identity(ctx, account.ID, catalog.User, adminUser)
	if apierr.Is(err, apierr.CodeNoSuchEntity) {
		user, err = tx.CreateIdentity(ctx, catalog.Identity{Ref: catalog.Ref{AccountID: account.ID, Kind: catalog.User, Name: adminUser, Path: "/"}})
	} else if err == nil {
		err = tx.StripGrants(ctx, user.ID)
	}
	if err != nil {
		return AdminKey{}, err
	}
	if err := tx.PutInlinePolicy(ctx, user.ID, adminPolicyName, adminPolicy); err != nil {
		return AdminKey{}, err
	}
	key, secret, err := tx.CreateAccessKey(ctx, user.ID)
	return AdminKey{account.ID, account.Name, user.Name, key.ID, secret}, err
}

// IssueAdminKey lets an account that locked itself out back in. It recreates
// the user admin if need be, and otherwise replaces that user's policies, groups
// and boundary with the policy it started with, since any of them may be the
// lock. The user's other keys stay, and the quota on keys does not apply.
func (s *Service) IssueAdminKey(ctx context.Context, c *auth.Caller, in AccountRef) (key AdminKey, err error) {
	rec := ops.Record{Action: "IssueAdminKey", AccountID: in.AccountID}
	err = s.run.Operate(ctx, c, &rec, func(ctx context.Context, tx catalog.Queries) error {
		if err := tx.LockAccount(ctx, in.AccountID); err != nil {
			return err
		}
		account, err := tx.Account(ctx, in.AccountID)
		if err != nil {
			return err
		}
		key, err = issueAdminKey(ctx, tx, account)
		rec.Target = key.AccessKeyID
		return err
	})
	return ops.WithSecret(key, err)
}

// Accounts lists the accounts.
func (s *Service) Accounts(ctx context.Context, c *auth.Caller, _ ops.None) (ops.List[catalog.Account], error) {
	return ops.Inspect(ctx, s.run, c, func(ctx context.Context, q catalog.Queries) (out ops.List[catalog.Account], err error) {
		out.Data, err = q.Accounts(ctx)
		return out, err
	})
}

// DeleteAccount deletes an account and everything in it.
func (s *Service) DeleteAccount(ctx context.Context, c *auth.Caller, in AccountRef) (ops.None, error) {
	rec := ops.Record{Action: "DeleteAccount", AccountID: in.AccountID, Target: in.AccountID}
	return ops.None{}, s.run.Operate(ctx, c, &rec, func(ctx context.Context, tx catalog.Queries) error {
		return tx.DeleteAccount(ctx, in.AccountID)
	})
}

// What the command line and the console say before the default account changes.
const (
	DeletingDefaultWarning = "This is the default account. Commands, gateways and OIDC providers that name no account will fail until another is made the default."
	MovingDefaultWarning   = "Commands, gateways and OIDC providers that name no account move to this one: " +
		"those gateways then admit its principals and no longer the present default's, and those providers' tokens act in it."
)

// SetDefaultAccount makes an account the one that applies where none is named.
func (s *Service) SetDefaultAccount(ctx context.Context, c *auth.Caller, in AccountRef) (ops.None, error) {
	rec := ops.Record{Action: "SetDefaultAccount", AccountID: in.AccountID, Target: in.AccountID}
	return ops.None{}, s.run.Operate(ctx, c, &rec, func(ctx context.Context, tx catalog.Queries) error {
		return tx.SetDefaultAccount(ctx, in.AccountID)
	})
}

// KeyImport is an access key that was made elsewhere, and the user to give it to.
type KeyImport struct {
	AccountRef
	UserName        string `json:"user_name"`
	AccessKeyID     string `json:"access_key_id"`
	SecretAccessKey string `json:"secret_access_key"`
}

// ImportedKey is the reply of ImportAccessKey.
type ImportedKey struct {
	AccountID   string `json:"account_id"`
	UserName    string `json:"user_name"`
	AccessKeyID string `json:"access_key_id"`
}

// ImportAccessKey gives a user a key that clients already hold.
func (s *Service) ImportAccessKey(ctx context.Context, c *auth.Caller, in KeyImport) (ImportedKey, error) {
	rec := ops.Record{Action: "ImportAccessKey", AccountID: in.AccountID, Target: in.AccessKeyID, Detail: map[string]string{"user_name": in.UserName}}
	return ImportedKey{in.AccountID, in.UserName, in.AccessKeyID}, s.run.Operate(ctx, c, &rec, func(ctx context.Context, tx catalog.Queries) error {
		if !auth.ValidAccessKeyID(in.AccessKeyID) {
			return apierr.Invalid("access_key_id must be 3 to 128 letters, digits and underscores")
		}
		if n := len(in.SecretAccessKey); n < 16 || n > 256 || strings.ContainsFunc(in.SecretAccessKey, unicode.IsSpace) {
			return apierr.Invalid("secret_access_key must be 16 to 256 bytes without white space")
		}
		if err := tx.LockAccount(ctx, in.AccountID); err != nil {
			return err
		}
		user, err := tx.Identity(ctx, in.AccountID, catalog.User, in.UserName)
		if err != nil {
			return err
		}
		_, err = tx.ImportAccessKey(ctx, user.ID, in.AccessKeyID, in.SecretAccessKey)
		return err
	})
}
