// Package seal encrypts secrets for storage under the master key.
//
// A sealed value is a key id, then AES-256-GCM's nonce, ciphertext and tag. The key id
// is a format byte and 8 bytes derived from the key. The key id and the caller's binding
// are authenticated with the value, so that it opens only in the row it was made for.
package seal

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"strings"
)

const (
	// KeySize is the length of a master key in bytes.
	KeySize = 32
	// KeyIDSize is the length of the prefix that names a sealed value's format and key.
	KeyIDSize = 9

	format = 1
)

type keyID [KeyIDSize]byte

// Keyring seals under one key and opens under any that it holds. It is safe
// for concurrent use.
type Keyring struct {
	current keyID
	ciphers map[keyID]cipher.AEAD
}

// GenerateKey returns a new master key in base64.
func GenerateKey() string {
	key := make([]byte, KeySize)
	rand.Read(key)
	return base64.StdEncoding.EncodeToString(key)
}

// ParseKey decodes a master key from base64. Its errors never quote the key.
func ParseKey(text string) ([]byte, error) {
	text = strings.TrimRight(strings.TrimSpace(text), "=")
	key, err := base64.RawStdEncoding.DecodeString(text)
	switch {
	case err == nil && len(key) == KeySize:
		return key, nil
	case err == nil:
		return nil, fmt.Errorf("has %d bytes and needs %d, in base64; `lockstep keygen` makes a key", len(key), KeySize)
	case strings.ContainsAny(text, `"'`):
		return nil, errors.New("has quotation marks in its value; take them out")
	case strings.ContainsAny(text, "=, \n") && len(text) > base64.StdEncoding.EncodedLen(KeySize):
		return nil, errors.New("holds more than the key, such as a name, a comment or a second key")
	}
	return nil, errors.New("is not base64; `lockstep keygen` makes a key")
}

// NewKeyring returns a keyring that seals under current and also opens what
// was sealed under others.
func NewKeyring(current []byte, others ...[]byte) (*Keyring, error) {
	k := &Keyring{current: idOf(current), ciphers: map[keyID]cipher.AEAD{}}
	for _, key := range append([][]byte{current}, others...) {
		if len(key) != KeySize {
			return nil, fmt.Errorf("a master key has %d bytes and needs %d", len(key), KeySize)
		}
		block, err := aes.NewCipher(key)
		if err != nil {
			return nil, err
		}
		if k.ciphers[idOf(key)], err = cipher.NewGCMWithRandomNonce(block); err != nil {
			return nil, err
		}
	}
	return k, nil
}

func idOf(key []byte) keyID {
	mac := hmac.New(sha256.New, key)
	mac.Write([]byte("lockstep key id"))
	id := keyID{format}
	copy(id[1:], mac.Sum(nil))
	return id
}

// KeyID returns the prefix of every value that Seal makes.
func (k *Keyring) KeyID() []byte {
	id := k.current
	return id[:]
}

// KeyIDs returns the prefix of the values under each key that the keyring holds. A
// key id is a one-way function of its key, and so is no secret.
func (k *Keyring) KeyIDs() (ids [][]byte) {
	for id := range k.ciphers {
		ids = append(ids, id[:])
	}
	return ids
}

// Seal encrypts plaintext for the place that binding names.
func (k *Keyring) Seal(plaintext []byte, binding string) []byte {
	return k.ciphers[k.current].Seal(k.KeyID(), nil, plaintext, append(k.KeyID(), binding...))
}

// Open reverses Seal.
func (k *Keyring) Open(sealed []byte, binding string) ([]byte, error) {
	if err := k.Holds(sealed); err != nil {
		return nil, err
	}
	id := keyID(sealed)
	plaintext, err := k.ciphers[id].Open(nil, nil, sealed[KeyIDSize:], append(id[:], binding...))
	if err != nil {
		return nil, errors.New("the sealed value was altered, or belongs to another row")
	}
	return plaintext, nil
}

// Holds reports why the keyring has no key for a value that starts with sealed,
// or nil if it has one.
func (k *Keyring) Holds(sealed []byte) error {
	if len(sealed) < KeyIDSize || sealed[0] != format {
		return errors.New("the value is not sealed in a format that this version knows")
	}
	if k.ciphers[keyID(sealed)] == nil {
		return fmt.Errorf("sealed under master key %x, but the key given is %x", sealed[1:KeyIDSize], k.current[1:])
	}
	return nil
}
