package jwt

import (
	"crypto/sha256"
	"encoding/binary"
	"math/rand/v2"
	"sync/atomic"
	"time"
	"unsafe"
)

// ways is how many slots a token may occupy, and so how many a lookup reads.
const ways = 8

// A Digest stands for a token, which is itself never kept.
type Digest [sha256.Size]byte

// Sum returns the digest of a token.
func Sum(token string) Digest { return sha256.Sum256(readOnly(token)) }

// readOnly lends a string's bytes to a function that neither changes nor keeps
// them, sparing each request a copy of its token.
func readOnly(s string) []byte { return unsafe.Slice(unsafe.StringData(s), len(s)) }

// A Memo remembers what verifying a token found. It has a fixed size and takes
// no lock. It says only that a signature was once good: the caller checks the
// time on each hit, and that the key is still accepted.
type Memo[V any] struct {
	slots []atomic.Pointer[memoEntry[V]]
}

type memoEntry[V any] struct {
	digest  Digest
	expires time.Time
	value   V
}

// NewMemo returns a memo for at most size tokens. With a size of zero or less
// it remembers nothing.
func NewMemo[V any](size int) *Memo[V] {
	return &Memo[V]{slots: make([]atomic.Pointer[memoEntry[V]], max(size, 0))}
}

func (m *Memo[V]) bucket(d Digest) []atomic.Pointer[memoEntry[V]] {
	if len(m.slots) <= ways {
		return m.slots
	}
	start := binary.LittleEndian.Uint64(d[:]) % uint64(len(m.slots)-ways+1)
	return m.slots[start : start+ways]
}

// Get returns the value remembered for a token, or nil. The value is shared.
func (m *Memo[V]) Get(d Digest) *V {
	bucket := m.bucket(d)
	for i := range bucket {
		e := bucket[i].Load()
		if e == nil {
			break // slots fill from the front and are never emptied
		}
		if e.digest == d {
			return &e.value
		}
	}
	return nil
}

// Put remembers a value, in place of an expired token if it finds one and
// otherwise of one picked at random.
func (m *Memo[V]) Put(d Digest, value V, expires time.Time) {
	bucket := m.bucket(d)
	if len(bucket) == 0 {
		return
	}
	now, victim := time.Now(), rand.IntN(len(bucket))
	for i := range bucket {
		e := bucket[i].Load()
		if e == nil || e.digest == d {
			victim = i
			break
		}
		if e.expires.Before(now) {
			victim = i
		}
	}
	bucket[victim].Store(&memoEntry[V]{digest: d, expires: expires, value: value})
}
