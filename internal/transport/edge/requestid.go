package edge

import (
	"encoding/binary"
	"encoding/hex"
	"math/rand/v2"
	"net/http"
)

// HeaderRequestID names a request in its reply, in the upstream's request and in the log.
const HeaderRequestID = "X-Request-Id"

const maxRequestID = 128

// RequestID returns r's id. The first call takes that from r or makes one, and puts it
// in the reply. r stays as it is, since its headers may be signed.
func RequestID(w http.ResponseWriter, r *http.Request) string {
	reply := w.Header()
	id := reply[HeaderRequestID]
	if len(id) == 0 {
		if id = r.Header[HeaderRequestID]; len(id) != 1 || !validRequestID(id[0]) {
			id = []string{newRequestID()}
		}
		reply[HeaderRequestID] = id[:1:1]
	}
	return id[0]
}

// validRequestID takes what balancers and tracers make, and nothing that a log would have to quote.
func validRequestID(id string) bool {
	for i := range len(id) {
		if c := id[i]; c <= ' ' || c > '~' || c == '"' || c == '\\' {
			return false
		}
	}
	return id != "" && len(id) <= maxRequestID
}

func newRequestID() string {
	var random [12]byte
	var text [2 * len(random)]byte
	binary.LittleEndian.PutUint64(random[:], rand.Uint64())
	binary.LittleEndian.PutUint32(random[8:], rand.Uint32())
	hex.Encode(text[:], random[:])
	return string(text[:])
}
