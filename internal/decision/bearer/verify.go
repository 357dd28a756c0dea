package bearer

import (
	"context"
	"errors"
	"time"

	"github.com/lockstep-cache/lockstep/cache"
	"github.com/lockstep-cache/lockstep/internal/base/jwt"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
)

// ErrRevoked is the refusal of a genuine token that has been revoked.
var ErrRevoked = refuse("it has been revoked")

var (
	errExpired    = refuse("it has expired")
	errUnknownKey = refuse("its signing key is unknown")
	errSignature  = refuse(jwt.ErrSignature)
)

// signedToken is what is remembered of a token whose signature was good. That
// cannot go stale; all that can is in its standing.
type signedToken struct {
	id, keyID string
	expiresAt time.Time
}

func (v *Verifier) verifyOwn(ctx context.Context, raw string, proof *auth.Proof) (*auth.Principal, error) {
	token, err := v.signed(ctx, raw)
	if err != nil {
		return nil, err
	}
	now := time.Now()
	if !now.Before(token.expiresAt) {
		return nil, errExpired
	}
	denials := v.denylist.Now()
	st, receipt, err := v.standing.Read(ctx, token.id)
	switch {
	case errors.Is(err, cache.ErrNotFound):
		return nil, ErrRevoked
	case err != nil:
		return nil, err
	case st.keyID != token.keyID:
		return nil, errUnknownKey
	case !now.Before(st.expiresAt):
		return nil, errExpired
	case denials.RefuseToken(st.principal):
		return nil, ErrRevoked
	}
	proof.Add(receipt)
	return st.principal, nil
}

// signed checks a token's form and signature, so that a forgery costs no query.
func (v *Verifier) signed(ctx context.Context, raw string) (*signedToken, error) {
	var digest jwt.Digest
	if len(raw) <= jwt.MaxBytes {
		digest = jwt.Sum(raw)
		if seen := v.memo.Get(digest); seen != nil {
			return seen, nil
		}
	}
	token, err := jwt.Parse(raw, jwt.MaxBytes)
	if err != nil {
		return nil, refuse(err)
	}
	members, err := token.Claims()
	if err != nil {
		return nil, refuse(err)
	}
	if token.Algorithm != Algorithm {
		return nil, refuse(jwt.ErrAlgorithm)
	}
	keys, err := v.keys.Get(ctx, struct{}{})
	if err != nil {
		return nil, err
	}
	key := keys.byID[token.KeyID]
	if key == nil {
		return nil, errUnknownKey
	}
	if key.Verify(token) != nil {
		return nil, errSignature
	}
	id, errID := members.Text("jti")
	expiresAt, errTime := members.Time("exp")
	if err := errors.Join(errID, errTime); err != nil {
		return nil, refuse(err)
	}
	found := signedToken{id: id, keyID: key.ID, expiresAt: expiresAt}
	v.memo.Put(digest, found, expiresAt)
	return &found, nil
}
