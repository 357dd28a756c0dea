package witness

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/json"
	"time"
)

// These have room for a full board: a request names its notices, and a reply may hold them.
const maxRequestBytes, maxReplyBytes = 96 << 10, 12 << 20

// A request asks a witness for the notices that the client lacks, and perhaps for a vouch.
// Its client and serial are never used together again, so they are the nonce of the reply,
// and show up a replayed request for a vouch.
type request struct {
	Client int64  `json:"client"`
	Serial uint64 `json:"serial"`
	Expiry Expiry `json:"expiry"`
	// Length is that of the vouch, or zero if none is wanted.
	Length time.Duration `json:"length,omitempty"`
	// Held names the notices that are in force at the client.
	Held []string `json:"held,omitempty"`
	// Lodge is a notice for the witness to keep.
	Lodge []byte `json:"lodge,omitempty"`
}

type reply struct {
	// Length is that of the vouch, or zero for none.
	Length  time.Duration `json:"length,omitempty"`
	Notices [][]byte      `json:"notices,omitempty"`
	// Lodged says that the witness has the request's notice, and Holders which clients have told it that they do.
	Lodged  bool    `json:"lodged,omitempty"`
	Holders []int64 `json:"holders,omitempty"`
}

// A signer signs the messages to and from one witness, with that witness's key. A message is
// JSON followed by its signature, which for a reply also covers the request.
type signer struct {
	url string
	key []byte
}

func (s signer) sign(asked, text []byte) []byte {
	mac, digest := hmac.New(sha256.New, s.key), sha256.Sum256(asked)
	mac.Write(digest[:])
	mac.Write([]byte(s.url + " "))
	mac.Write(text)
	return mac.Sum(nil)
}

// seal takes the sealed request that a reply answers, or nil for a request.
func seal[M request | reply](s signer, asked []byte, message M) []byte {
	text, _ := json.Marshal(message) // which has no field that could fail
	return append(text, s.sign(asked, text)...)
}

func open[M request | reply](s signer, asked, sealed []byte) (message M, ok bool) {
	n := len(sealed) - sha256.Size
	ok = len(s.key) > 0 && n >= 0 && hmac.Equal(sealed[n:], s.sign(asked, sealed[:n])) && json.Unmarshal(sealed[:n], &message) == nil
	return message, ok
}
