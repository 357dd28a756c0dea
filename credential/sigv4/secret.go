package sigv4

import (
	"crypto/sha256"
	"strings"
	"sync/atomic"
	"unique"
)

// Secret is a secret access key. It remembers the signing keys of the last few
// scopes (day, region and service) that verified, so keep one per key and share
// it: it is safe for concurrent use and takes no lock. Printing it shows no secret.
type Secret struct {
	seed   func() []byte // a function, which no formatter looks inside
	recent [8]atomic.Pointer[signingKey]
	next   atomic.Uint32
}

type signingKey struct {
	scope string
	key   [sha256.Size]byte
}

// NewSecret wraps a secret access key.
func NewSecret(secretAccessKey string) *Secret {
	return &Secret{seed: func() []byte { return []byte("AWS4" + secretAccessKey) }}
}

// String returns a placeholder.
func (*Secret) String() string { return "[secret access key]" }

// signingKey returns the key for a scope, and whether it was remembered.
func (s *Secret) signingKey(scope string) (*signingKey, bool) {
	for i := range s.recent {
		if k := s.recent[i].Load(); k != nil && k.scope == scope {
			return k, true
		}
	}
	k := &signingKey{scope: scope}
	key := s.seed()
	for part := range strings.SplitSeq(scope, "/") {
		k.key = hmacSHA256(key, []byte(part))
		key = k.key[:]
	}
	return k, false
}

// remember is called only for a key that verified a request, so that someone
// who does not hold the secret cannot push the useful ones out.
func (s *Secret) remember(k *signingKey) {
	k.scope = unique.Make(k.scope).Value() // a copy that many secrets share, and no slice of the request
	s.recent[s.next.Add(1)%uint32(len(s.recent))].Store(k)
}

// hmacSHA256 is RFC 2104 on the stack. crypto/hmac allocates several times for
// each key, which would be most of the cost of verifying.
func hmacSHA256(key, message []byte) [sha256.Size]byte {
	if len(key) > sha256.BlockSize {
		sum := sha256.Sum256(key)
		key = sum[:]
	}
	var space [sha256.BlockSize + 256]byte
	pad := space[:sha256.BlockSize]
	copy(pad, key)
	for i := range pad {
		pad[i] ^= 0x36
	}
	inner := sha256.Sum256(append(pad, message...))
	for i := range pad {
		pad[i] ^= 0x36 ^ 0x5c
	}
	return sha256.Sum256(append(pad, inner[:]...))
}
