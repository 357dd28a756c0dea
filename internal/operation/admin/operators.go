package admin

import (
	"context"
	"net/http"
	"slices"
	"strings"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/base/password"
	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
	"github.com/lockstep-cache/lockstep/internal/operation/ops"
)

// FirstOperator is the name of the operator that Init creates.
const FirstOperator = "admin"

// Installation is what Init creates. Its secrets are shown once.
type Installation struct {
	AdminUser       string `json:"admin_user"`
	AdminPassword   string `json:"admin_password"`
	AccountID       string `json:"account_id"`
	AccessKeyID     string `json:"access_key_id"`
	SecretAccessKey string `json:"secret_access_key"`
}

// Init creates the first operator and the default account in a migrated
// database. On a database that has had them it fails with EntityAlreadyExists.
func Init(ctx context.Context, db *catalog.Catalog, account NewAccount) (Installation, error) {
	secret := password.Generate()
	hash, err := password.NewHasher().Hash(ctx, secret)
	if err != nil {
		return Installation{}, err
	}
	return InitWithPassword(ctx, db, account, secret, hash)
}

// InitWithPassword is Init for a password that has been chosen and hashed already.
func InitWithPassword(ctx context.Context, db *catalog.Catalog, account NewAccount, secret, hash string) (Installation, error) {
	var key AdminKey
	account.AccountID = accountIDOrRandom(account.AccountID)
	err := db.Write(ctx, func(ctx context.Context, tx catalog.Queries) (err error) {
		if err := tx.InitDefaultAccount(ctx, account.AccountID); err != nil {
			return err
		}
		if key, err = createAccount(ctx, tx, account); err != nil {
			return err
		}
		if err := tx.CreateOperator(ctx, catalog.Operator{Name: FirstOperator, PasswordHash: hash}); err != nil {
			return err
		}
		return tx.AppendAudit(ctx, catalog.AuditEntry{Actor: "system:init", Action: "Init", AccountID: key.AccountID})
	})
	return Installation{FirstOperator, secret, key.AccountID, key.AccessKeyID, key.SecretAccessKey}, err
}

// NewOperator describes an operator to create.
type NewOperator struct {
	Name     string `json:"name"`
	Password string `json:"password"`
}

// OperatorRef names an operator.
type OperatorRef struct {
	Name string `json:"name" path:"name"`
}

// PasswordChange is an operator's new password.
type PasswordChange struct {
	Name     string `json:"-" path:"name"`
	Password string `json:"password"`
}

// Operators lists the operators.
func (s *Service) Operators(ctx context.Context, c *auth.Caller, _ ops.None) (ops.List[catalog.ListedOperator], error) {
	return ops.Inspect(ctx, s.run, c, func(ctx context.Context, q catalog.Queries) (out ops.List[catalog.ListedOperator], err error) {
		out.Data, err = q.ListOperators(ctx)
		return out, err
	})
}

// CreateOperator adds an operator. A token may not, whatever its scope: it would
// gain a password, and with it all that tokens are denied.
func (s *Service) CreateOperator(ctx context.Context, c *auth.Caller, in NewOperator) (OperatorRef, error) {
	if err := c.RequirePassword(); err != nil {
		return OperatorRef{}, err
	}
	// A name of dots alone could not be a segment of a URL.
	if !auth.ValidOperatorName(in.Name) || strings.Trim(in.Name, ".") == "" {
		return OperatorRef{}, apierr.Invalid("name must be 1 to 64 letters, digits and _+=,.@- and not only dots")
	}
	return OperatorRef{in.Name}, s.storePassword(ctx, c, &ops.Record{Action: "CreateOperator", Target: in.Name}, in.Password, catalog.Queries.CreateOperator)
}

// ChangePassword sets an operator's password. A token may not, whatever its scope.
func (s *Service) ChangePassword(ctx context.Context, c *auth.Caller, in PasswordChange) (ops.None, error) {
	if err := c.RequirePassword(); err != nil {
		return ops.None{}, err
	}
	rec := ops.Record{Action: "ChangePassword", Class: ops.Revoking, Target: in.Name}
	return ops.None{}, s.storePassword(ctx, c, &rec, in.Password, catalog.Queries.SetPassword)
}

func (s *Service) storePassword(ctx context.Context, c *auth.Caller, rec *ops.Record, secret string,
	store func(catalog.Queries, context.Context, catalog.Operator) error,
) error {
	hash, err := s.run.Auth.Hasher.Hash(ctx, secret)
	if err != nil {
		return err
	}
	return s.run.Mutate(ctx, c, rec, func(ctx context.Context, tx catalog.Queries) error {
		if _, err := lockOperators(ctx, tx, c); err != nil {
			return err
		}
		return store(tx, ctx, catalog.Operator{Name: rec.Target, PasswordHash: hash})
	})
}

// DeleteOperator ends an operator's console sessions and password, unless it is the last.
func (s *Service) DeleteOperator(ctx context.Context, c *auth.Caller, in OperatorRef) (ops.None, error) {
	if err := c.RequirePassword(); err != nil {
		return ops.None{}, err
	}
	return ops.None{}, s.run.Mutate(ctx, c, &ops.Record{Action: "DeleteOperator", Class: ops.Revoking, Target: in.Name}, func(ctx context.Context, tx catalog.Queries) error {
		names, err := lockOperators(ctx, tx, c)
		if err != nil {
			return err
		}
		if slices.Equal(names, []string{in.Name}) {
			return apierr.New(http.StatusConflict, "DeleteConflict", "%s is the last operator. Create another first.", in.Name)
		}
		return tx.DeleteOperator(ctx, in.Name)
	})
}

// lockOperators fails if c is no longer among them: a request that was under way
// when its operator was deleted must not leave a way back in.
func lockOperators(ctx context.Context, tx catalog.Queries, c *auth.Caller) ([]string, error) {
	names, err := tx.LockOperators(ctx)
	if err == nil && !slices.Contains(names, c.Name) {
		err = apierr.Unauthenticated(apierr.CodeBadPassword, "The operator %s has been deleted.", c.Name)
	}
	return names, err
}

// ResetPassword gives an operator a new random password, on the authority of
// whoever holds the database's URL. Replicas notice within a lease.
func ResetPassword(ctx context.Context, db *catalog.Catalog, name string) (string, error) {
	secret := password.Generate()
	hash, err := password.NewHasher().Hash(ctx, secret)
	if err != nil {
		return "", err
	}
	return secret, db.Write(ctx, func(ctx context.Context, tx catalog.Queries) error {
		names, err := tx.LockOperators(ctx)
		if err != nil {
			return err
		}
		if len(names) > 0 && !slices.Contains(names, name) {
			return apierr.NotFound("The operator %s cannot be found. Give --operator one of: %s", name, strings.Join(names, ", "))
		}
		if err := tx.SetPassword(ctx, catalog.Operator{Name: name, PasswordHash: hash}); err != nil {
			return err
		}
		return tx.AppendAudit(ctx, catalog.AuditEntry{Actor: "system:reset-password", Action: "ChangePassword", Target: name})
	})
}
