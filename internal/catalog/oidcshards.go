package catalog

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"sort"
	"time"
)

// OIDCKind says what the value of an OIDCKey is.
type OIDCKind string

// The ways in which a revocation names tokens.
const (
	BySubject OIDCKind = "subject"
	ByClient  OIDCKind = "client"
	BySession OIDCKind = "session"
	// BySessionless names those of a subject's tokens that have no session id.
	BySessionless OIDCKind = "sessionless"
	// ByToken names one token, by the SHA-256 of its claims in hex.
	ByToken OIDCKind = "token"
)

// An OIDCKey names some of an issuer's tokens.
type OIDCKey struct {
	Issuer string   `json:"issuer"`
	Kind   OIDCKind `json:"kind"`
	Value  string   `json:"value"`
}

// An OIDCDigest stands for a key. It is too long for anyone to choose a subject
// whose revocation would hit another.
type OIDCDigest [16]byte

// Digest is the SQL function lockstep_iam.oidc_digest.
func (k OIDCKey) Digest() OIDCDigest {
	sum := sha256.Sum256([]byte(k.Issuer + "\n" + string(k.Kind) + "\n" + k.Value))
	return OIDCDigest(sum[:])
}

// OIDCShards is how many shards the revocations are in.
const OIDCShards = 256

// Shard returns the number of the shard that would hold d.
func (d OIDCDigest) Shard() int { return int(d[0]) }

// OIDCShardTag, with a shard's number after it, covers that shard.
const OIDCShardTag = "oidc-revocations:"

// An OIDCShard is records in the order of their digests, each followed by its
// IssuedUntil in microseconds. As one string, it gives the collector nothing to scan.
type OIDCShard string

const (
	digestBytes = len(OIDCDigest{})
	recordBytes = digestBytes + 8
)

// Refuses reports whether a record for d covers a token issued at that time, which
// is zero if the token does not say.
func (s OIDCShard) Refuses(d *OIDCDigest, issuedAt time.Time) bool {
	// The first bytes, as a number, nearly always settle it.
	head := func(i int) uint64 { return binary.BigEndian.Uint64([]byte(s[i*recordBytes:][:8])) }
	n, want := len(s)/recordBytes, binary.BigEndian.Uint64(d[:])
	for i := sort.Search(n, func(i int) bool { return head(i) >= want }); i < n && head(i) == want; i++ {
		if record := s[i*recordBytes:]; string(record[:digestBytes]) == string(d[:]) {
			return issuedAt.UnixMicro() <= int64(binary.BigEndian.Uint64([]byte(record[digestBytes:recordBytes])))
		}
	}
	return false
}

// OIDCShards returns the shards with those numbers, in the same order.
func (q Queries) OIDCShards(ctx context.Context, numbers []int) ([]OIDCShard, error) {
	rows, err := list[struct{ Records []byte }](ctx, q, `
		SELECT (SELECT string_agg(digest || int8send(lockstep.micros(issued_until)), '' ORDER BY digest)
			FROM lockstep_iam.oidc_revocations WHERE shard = number)
		FROM unnest($1::int[]) WITH ORDINALITY wanted (number, place) ORDER BY place`, numbers)
	shards := make([]OIDCShard, len(rows))
	for i, row := range rows {
		shards[i] = OIDCShard(row.Records)
	}
	return shards, err
}
