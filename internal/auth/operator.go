package auth

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"errors"
	"regexp"
	"sync/atomic"
	"time"

	"github.com/lockstep-cache/lockstep/cache"
	"github.com/lockstep-cache/lockstep/internal/apierr"
	"github.com/lockstep-cache/lockstep/internal/password"
)

// hashWait bounds the wait for a turn at hashing, which a flood of wrong passwords can make long.
const hashWait = 10 * time.Second

// ValidOperatorName reports whether name could be an operator's.
var ValidOperatorName = regexp.MustCompile(`^[\w+=,.@-]{1,64}$`).MatchString

var errBadPassword = apierr.Unauthenticated(apierr.CodeBadPassword, "The operator's name or password is wrong.")

// operator is an operator as the cache holds it.
type operator struct {
	principal *Principal
	hash      string
}

// passwordMemo remembers keyed digests of the last few (hash, password) pairs
// that matched, so that argon2id runs once and not on every request. A match is
// a fact about the pair and cannot go stale: a new password has a new hash.
type passwordMemo struct {
	digests [8]atomic.Pointer[[]byte]
	next    atomic.Uint32
}

func (m *passwordMemo) has(digest []byte) bool {
	for i := range m.digests {
		if d := m.digests[i].Load(); d != nil && hmac.Equal(*d, digest) {
			return true
		}
	}
	return false
}

func (m *passwordMemo) add(digest []byte) {
	m.digests[m.next.Add(1)%uint32(len(m.digests))].Store(&digest)
}

// CheckPassword returns the operator with that name and password.
func (a *Authority) CheckPassword(ctx context.Context, name, secret string) (*Principal, error) {
	return a.checkPassword(ctx, name, secret, new(Proof))
}

func (a *Authority) checkPassword(ctx context.Context, name, secret string, proof *Proof) (*Principal, error) {
	if !ValidOperatorName(name) || len(secret) > password.MaxLength {
		return nil, errBadPassword
	}
	op, receipt, err := a.operators.Read(ctx, name)
	if err != nil && !errors.Is(err, cache.ErrNotFound) {
		return nil, err
	}
	mac := hmac.New(sha256.New, []byte(a.memoKey))
	mac.Write([]byte(op.hash + "\x00" + secret))
	if digest := mac.Sum(nil); !a.passwords.has(digest) {
		ctx, cancel := context.WithTimeout(ctx, hashWait)
		defer cancel()
		ok, err := a.Hasher.Matches(ctx, op.hash, secret)
		if err != nil {
			return nil, err
		}
		if !ok {
			return nil, errBadPassword
		}
		a.passwords.add(digest)
	}
	proof.Add(receipt)
	return op.principal, nil
}
