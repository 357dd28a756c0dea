// Package password hashes operators' passwords with argon2id.
package password

import (
	"context"
	"crypto/rand"
	"crypto/subtle"
	"encoding/base64"
	"errors"
	"fmt"
	"strings"
	"unicode/utf8"

	"golang.org/x/crypto/argon2"

	"github.com/lockstep-cache/lockstep/internal/apierr"
)

// The bounds of a password: the least in characters, the most in bytes.
const (
	MinLength = 12
	MaxLength = 256
)

// Hashes are PHC strings, so that these costs can rise without a migration.
const (
	memoryKiB = 19 * 1024
	passes    = 2
	header    = "$argon2id$v=19$"
	costs     = "m=%d,t=%d,p=%d"
)

// Hasher runs one hash at a time. A flood of wrong passwords therefore costs
// one core and one hash's memory, however many arrive at once.
type Hasher struct{ turn chan struct{} }

// NewHasher returns a Hasher.
func NewHasher() *Hasher { return &Hasher{turn: make(chan struct{}, 1)} }

// Generate returns a random password.
func Generate() string { return strings.ToLower(rand.Text()) }

// Hash returns the string to store for a new password.
func (h *Hasher) Hash(ctx context.Context, password string) (string, error) {
	if utf8.RuneCountInString(password) < MinLength || len(password) > MaxLength {
		return "", apierr.Invalid("a password needs at least %d characters and at most %d bytes", MinLength, MaxLength)
	}
	salt := make([]byte, 16)
	rand.Read(salt)
	sum, err := h.derive(ctx, password, salt, passes, memoryKiB, 1)
	if err != nil {
		return "", err
	}
	b64 := base64.RawStdEncoding.EncodeToString
	return header + fmt.Sprintf(costs, memoryKiB, passes, 1) + "$" + b64(salt) + "$" + b64(sum), nil
}

// Matches reports whether hash is of password. An empty hash matches nothing
// but takes as long, which hides whether an operator exists.
func (h *Hasher) Matches(ctx context.Context, hash, password string) (bool, error) {
	if hash == "" {
		_, err := h.derive(ctx, password, make([]byte, 16), passes, memoryKiB, 1)
		return false, err
	}
	rest, ok := strings.CutPrefix(hash, header)
	parts := strings.Split(rest, "$")
	if !ok || len(parts) != 3 {
		return false, errMalformed
	}
	var memory, time uint32
	var threads uint8
	_, errCosts := fmt.Sscanf(parts[0], costs, &memory, &time, &threads)
	salt, errSalt := base64.RawStdEncoding.DecodeString(parts[1])
	want, errSum := base64.RawStdEncoding.DecodeString(parts[2])
	if errors.Join(errCosts, errSalt, errSum) != nil || time == 0 || threads == 0 || memory > 1<<20 {
		return false, errMalformed
	}
	got, err := h.derive(ctx, password, salt, time, memory, threads)
	return err == nil && subtle.ConstantTimeCompare(got, want) == 1, err
}

var errMalformed = errors.New("the stored password hash is not an argon2id PHC string")

func (h *Hasher) derive(ctx context.Context, password string, salt []byte, time, memory uint32, threads uint8) ([]byte, error) {
	select {
	case h.turn <- struct{}{}:
		defer func() { <-h.turn }()
		return argon2.IDKey([]byte(password), salt, time, memory, threads, 32), nil
	case <-ctx.Done():
		return nil, fmt.Errorf("too many passwords are being checked: %w", ctx.Err())
	}
}
