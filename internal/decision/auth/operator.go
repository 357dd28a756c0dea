package auth

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"regexp"
	"time"
	"unsafe"

	"github.com/lockstep-cache/lockstep/cache"
	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/base/password"
	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/decision/caches"
	"github.com/lockstep-cache/lockstep/internal/decision/throttle"
)

// ValidOperatorName reports whether name could be an operator's.
var ValidOperatorName = regexp.MustCompile(`^[\w+=,.@-]{1,64}$`).MatchString

var errBadPassword = apierr.Unauthenticated(apierr.CodeBadPassword, "The operator's name or password is wrong.")

// operator is an operator as the cache holds it.
type operator struct {
	principal *Principal
	hash      string
}

func (a *Authority) declareOperators() *cache.Cache[string, operator] {
	return caches.Add(a.Caches, cache.Config[string, operator]{
		Name: "operator", Tags: caches.Tagged(catalog.OperatorTag), Preload: caches.Listed(a.Catalog.OperatorNames, catalog.OperatorTag),
		LoadMany: func(ctx context.Context, names []string, b *cache.Batch[string, operator]) error {
			found, err := a.Catalog.Operators(ctx, names)
			for _, o := range found {
				b.Put(o.Name, operator{OperatorPrincipal(o.Name), o.PasswordHash})
			}
			return err
		},
		Equal: func(a, b operator) bool { return a.hash == b.hash },
		Size:  func(name string, o operator) int { return len(name) + len(o.hash) + int(unsafe.Sizeof(*o.principal)) },
	})
}

// CheckPassword fails unless the attempt's password is the one that hash is of. An
// empty hash stands for a name that is no operator's. Every way of presenting a
// password comes here, and so shares one throttle.
func (a *Authority) CheckPassword(ctx context.Context, attempt throttle.Attempt, hash string) error {
	if !ValidOperatorName(attempt.Name) || len(attempt.Password) > password.MaxLength {
		return errBadPassword
	}
	if ok, err := a.throttle.Matches(ctx, attempt, hash); err != nil || ok {
		return err
	}
	return a.refusePassword(ctx)
}

// checkBasic authenticates c by HTTP Basic.
func (a *Authority) checkBasic(ctx context.Context, c *Caller) error {
	attempt := throttle.Attempt{Source: c.request.Sender}
	if attempt.Name, attempt.Password, _ = c.request.HTTP.BasicAuth(); !ValidOperatorName(attempt.Name) {
		return errBadPassword
	}
	op, receipt, err := a.operators.Read(ctx, attempt.Name)
	if err != nil && !errors.Is(err, cache.ErrNotFound) {
		return err
	}
	if err := a.CheckPassword(ctx, attempt, op.hash); err != nil {
		return err
	}
	c.Principal, c.passwordHash = op.principal, op.hash
	c.proof.Add(receipt)
	return nil
}

// Admitted is Trusted for a caller whose request and credential the audit trail should name.
func Admitted(p *Principal, r Request, credentialID string) *Caller {
	named := *p
	named.TokenID = credentialID
	return &Caller{Principal: &named, request: r}
}

// RecallConsoleSession returns the operator whose live console session has that
// digest, if memory alone shows it.
func (a *Authority) RecallConsoleSession(tokenSHA256 []byte) (name string, ok bool) {
	sessions, _, _ := a.consoleSessions.Peek(context.Background(), struct{}{})
	for _, s := range sessions {
		if bytes.Equal(s.TokenSHA256, tokenSHA256) {
			op, _, known := a.operators.Peek(context.Background(), s.Operator)
			hash := sha256.Sum256([]byte(op.hash))
			return s.Operator, known && bytes.Equal(s.PasswordSHA256, hash[:]) && time.Now().Before(s.ExpiresAt)
		}
	}
	return "", false
}
