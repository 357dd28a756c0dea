package tokens

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/go-jose/go-jose/v4"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
	"github.com/lockstep-cache/lockstep/internal/decision/bearer"
	"github.com/lockstep-cache/lockstep/internal/operation/ops"
)

// A signer issues tokens within one transaction. The private key is never cached.
type signer struct {
	tx     catalog.Queries
	issuer string
	key    jose.JSONWebKey
	recent bool // as in catalog.PrivateKey
}

// currentSigner makes a key if there is none. Call it before locking any row.
func (s *Service) currentSigner(ctx context.Context, tx catalog.Queries) (signer, error) {
	key, err := tx.PrivateSigningKey(ctx)
	if apierr.Is(err, apierr.CodeNoSuchEntity) {
		if err = addKey(ctx, tx); err == nil {
			key, err = tx.PrivateSigningKey(ctx)
		}
	}
	if err != nil {
		return signer{}, fmt.Errorf("signing key: %w", err)
	}
	private, err := ecdsa.ParseRawPrivateKey(elliptic.P256(), key.Secret)
	return signer{tx: tx, issuer: s.issuer, key: jose.JSONWebKey{Key: private, KeyID: key.ID}, recent: key.Recent}, err
}

func addKey(ctx context.Context, tx catalog.Queries) error {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return err
	}
	private, errPrivate := key.Bytes()
	public, errPublic := key.PublicKey.Bytes()
	if err := errors.Join(errPrivate, errPublic); err != nil {
		return err
	}
	return tx.AddSigningKey(ctx, bearer.KeyIDPrefix+"-"+rand.Text()[:16], public, private)
}

type claims struct {
	Issuer       string          `json:"iss"`
	Subject      string          `json:"sub"`
	ID           string          `json:"jti"`
	IssuedAt     int64           `json:"iat"`
	ExpiresAt    int64           `json:"exp"`
	IdentityID   string          `json:"identity_id"`
	IdentityType auth.Kind       `json:"identity_type"`
	AccountID    string          `json:"account_id"`
	Scope        string          `json:"scope"`
	Metadata     json.RawMessage `json:"metadata"`
}

// Issued is a new token. This is the only time that it is shown.
type Issued struct {
	IdentityID string    `json:"identity_id"`
	Name       string    `json:"name"`
	Scope      string    `json:"scope"`
	Token      string    `json:"token"`
	TokenID    string    `json:"jti"`
	ExpiresAt  time.Time `json:"expires_at"`
	// Warning names metadata for lack of which the token can do less than its scope.
	Warning string `json:"warning,omitempty"`
}

// issue signs and records a token of the account, and notes it in rec.
func (s signer) issue(ctx context.Context, a catalog.ServiceAccount, parentID string, rec *ops.Record) (Issued, error) {
	now := time.Now().UTC().Truncate(time.Second)
	t := catalog.ServiceToken{
		ID: rand.Text(), ServiceAccountID: a.ID, ParentID: parentID, KeyID: s.key.KeyID,
		IssuedAt: now, ExpiresAt: now.Add(time.Duration(a.TTLSeconds) * time.Second),
	}
	token, err := s.sign(claims{
		Issuer: s.issuer, Subject: a.Name, ID: t.ID, IssuedAt: now.Unix(), ExpiresAt: t.ExpiresAt.Unix(),
		IdentityID: a.ID, IdentityType: auth.KindServiceAccount, AccountID: a.AccountID, Scope: a.Scope, Metadata: a.Metadata,
	})
	if err != nil {
		return Issued{}, err
	}
	t.LastFour = token[len(token)-4:]
	describe(rec, a)
	rec.Detail["jti"] = t.ID
	return Issued{IdentityID: a.ID, Name: a.Name, Scope: a.Scope, Token: token, TokenID: t.ID, ExpiresAt: t.ExpiresAt},
		s.tx.AddServiceToken(ctx, t)
}

func (s signer) sign(c claims) (string, error) {
	payload, err := json.Marshal(c)
	if err != nil {
		return "", err
	}
	with, err := jose.NewSigner(jose.SigningKey{Algorithm: bearer.Algorithm, Key: s.key}, new(jose.SignerOptions).WithType("JWT"))
	if err != nil {
		return "", err
	}
	signed, err := with.Sign(payload)
	if err != nil {
		return "", err
	}
	return signed.CompactSerialize()
}

// SigningKeys lists the keys that verify service tokens, newest first.
func (s *Service) SigningKeys(ctx context.Context, c *auth.Caller, _ ops.None) (ops.List[catalog.SigningKey], error) {
	return ops.Inspect(ctx, s.run, c, func(ctx context.Context, q catalog.Queries) (out ops.List[catalog.SigningKey], err error) {
		out.Data, err = q.SigningKeys(ctx)
		return out, err
	})
}

// Rotation asks for a new signing key.
type Rotation struct {
	// RevokeOld also withdraws every earlier key, and revokes all existing tokens.
	RevokeOld bool   `json:"revoke_old,omitempty"`
	Reason    string `json:"reason,omitempty"`
}

// Rotated names the key that signs from now on.
type Rotated struct {
	KeyID string `json:"kid"`
	Revoked
}

// RotateSigningKey makes a new key the signer. The old one verifies until its
// last token has expired.
func (s *Service) RotateSigningKey(ctx context.Context, c *auth.Caller, in Rotation) (out Rotated, err error) {
	rec := ops.Record{Action: "RotateSigningKey", Class: ops.Revoking, Detail: map[string]string{"revoke_old": strconv.FormatBool(in.RevokeOld)}}
	err = s.run.Operate(ctx, c, &rec, func(ctx context.Context, tx catalog.Queries) (err error) {
		if err := tx.RetireSigningKey(ctx); err != nil {
			return err
		}
		if in.RevokeOld {
			out.Revoked, err = revoke(c, in.Reason, &rec, func(r catalog.Revocation) (int64, error) { return tx.RevokeRetiredSigningKeys(ctx, r) })
			if err != nil {
				return err
			}
		}
		next, err := s.currentSigner(ctx, tx)
		out.KeyID, rec.Target = next.key.KeyID, next.key.KeyID
		return err
	})
	if err == nil {
		s.knownKey.Store(new(out.KeyID))
	}
	return out, err
}
