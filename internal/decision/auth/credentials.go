package auth

import (
	"context"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/json"
	"fmt"
	"strings"
	"time"
	"unsafe"

	"github.com/lockstep-cache/lockstep/cache"
	"github.com/lockstep-cache/lockstep/credential/sigv4"
	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/decision/caches"
	"github.com/lockstep-cache/lockstep/internal/decision/policy"
)

// credential is an active access key as the cache holds it.
type credential struct {
	principal Principal
	secret    *sigv4.Secret
	digest    uint64 // of its row
	use       Use
}

// session is what makes a credential temporary.
type session struct {
	accessKeyID string
	tokenSHA256 []byte
	expiresAt   time.Time
	origin      catalog.SessionOrigin
}

// takesToken reports whether token is the session token that goes with the key.
// A long-lived key goes with none.
func (c *credential) takesToken(token string) bool {
	if c.principal.session == nil {
		return token == ""
	}
	sum := sha256.Sum256([]byte(token))
	return subtle.ConstantTimeCompare(sum[:], c.principal.session.tokenSHA256) == 1
}

// declareCredentials completes the cache of the temporary credentials, or that of the others.
func (a *Authority) declareCredentials(temporary bool, cfg cache.Config[string, *credential]) *cache.Cache[string, *credential] {
	// A secret, its text, the signing key of one scope, and the rounding up of small objects.
	const secretBytes = 320
	cfg.LoadMany = func(ctx context.Context, ids []string, b *cache.Batch[string, *credential]) error {
		return a.Catalog.Credentials(ctx, ids, func(row catalog.Credential) {
			if row.Temporary != temporary {
				return
			}
			if c, err := newCredential(row); err != nil {
				b.Fail(row.AccessKeyID, err, tagsOf(row.Owner)...)
			} else {
				b.Put(row.AccessKeyID, c, tagsOf(row.Owner)...)
			}
		})
	}
	cfg.Equal = func(a, b *credential) bool { return a.digest == b.digest }
	cfg.Size = func(id string, c *credential) int {
		return len(id) + int(unsafe.Sizeof(*c)) + c.principal.Size() + secretBytes
	}
	return caches.Add(a.Caches, cfg)
}

// tagsOf returns the tags of whatever depends on who an identity is.
func tagsOf(ref catalog.Ref) []string {
	return []string{catalog.AccountTag(ref.AccountID), catalog.IdentityTag(ref.ID), catalog.NameTag(ref.AccountID, ref.Kind, ref.Name)}
}

func newCredential(row catalog.Credential) (*credential, error) {
	if row.Err != nil {
		return nil, row.Err
	}
	if !row.Active {
		return nil, cache.ErrNotFound
	}
	c := &credential{secret: sigv4.NewSecret(row.Secret), digest: caches.Digest(row)}
	c.use.init(row.AccessKeyID, row.Owner.ID, row.Owner.Kind == catalog.Role)
	if !row.Temporary {
		c.principal = *IdentityPrincipal(row.Owner)
		return c, nil
	}
	var given policy.Values
	if err := json.Unmarshal([]byte(row.Context), &given); err != nil {
		return nil, fmt.Errorf("the context of session %s: %w", row.AccessKeyID, err)
	}
	p := SessionPrincipal(row.Owner, row.SessionName)
	p.session = &session{accessKeyID: row.AccessKeyID, tokenSHA256: []byte(row.TokenSHA256), expiresAt: row.ExpiresAt}
	if err := json.Unmarshal([]byte(row.Origin), &p.session.origin); err != nil {
		return nil, fmt.Errorf("the origin of session %s: %w", row.AccessKeyID, err)
	}
	p.Keys["aws:tokenissuetime"] = []string{formatTime(row.IssuedAt)}
	for key, values := range given {
		if key = strings.ToLower(key); p.lookup(key) == nil {
			p.Keys[key] = values
		}
	}
	c.principal = *p
	return c, nil
}
