package witness

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
	"time"
)

const (
	epochSize   = 36 // a uuid as text
	requestSize = epochSize + 4*8 + sha256.Size
	replySize   = 8 + sha256.Size
)

// A request asks for a vouch. Its client and serial are never used together
// again, so they are the nonce of the reply, and show up a replayed request.
type request struct {
	expiry Expiry
	length time.Duration
	client int64
	serial uint64
}

// A signer signs the messages to and from one witness, with that witness's key.
type signer struct {
	url string
	key []byte
}

func (s signer) sign(purpose string, parts ...[]byte) []byte {
	mac := hmac.New(sha256.New, s.key)
	mac.Write([]byte(purpose + " " + s.url + " "))
	for _, part := range parts {
		mac.Write(part)
	}
	return mac.Sum(nil)
}

func (s signer) sealRequest(r request) []byte {
	b := make([]byte, epochSize, requestSize)
	copy(b, r.expiry.Epoch)
	for _, n := range []uint64{uint64(r.expiry.At), uint64(r.length), uint64(r.client), r.serial} {
		b = binary.BigEndian.AppendUint64(b, n)
	}
	return append(b, s.sign("request", b)...)
}

func (s signer) openRequest(b []byte) (r request, ok bool) {
	const signed = requestSize - sha256.Size
	if len(s.key) == 0 || len(b) != requestSize || !hmac.Equal(b[signed:], s.sign("request", b[:signed])) {
		return r, false
	}
	field := func(i int) uint64 { return binary.BigEndian.Uint64(b[epochSize+8*i:]) }
	return request{Expiry{string(b[:epochSize]), DBTime(field(0))}, time.Duration(field(1)), int64(field(2)), field(3)}, true
}

func (s signer) sealReply(asked []byte, length time.Duration) []byte {
	b := binary.BigEndian.AppendUint64(make([]byte, 0, replySize), uint64(length))
	return append(b, s.sign("reply", asked, b)...)
}

func (s signer) openReply(asked, b []byte) (length time.Duration, ok bool) {
	if len(b) != replySize || !hmac.Equal(b[8:], s.sign("reply", asked, b[:8])) {
		return 0, false
	}
	return time.Duration(binary.BigEndian.Uint64(b)), true
}
