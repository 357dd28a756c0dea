package gateway

import (
	"cmp"
	"errors"
	"io"
	"net/http"
	"net/url"
	"strings"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
)

const grpcContentType = "application/grpc"

// isGRPC leaves out gRPC-Web, which is ordinary HTTP.
func isGRPC(r *http.Request) bool {
	if r.ProtoMajor != 2 {
		return false
	}
	rest, ok := strings.CutPrefix(r.Header.Get("Content-Type"), grpcContentType)
	return ok && (rest == "" || rest[0] == '+' || rest[0] == ';')
}

// newGRPCTransport speaks HTTP/2, with or without TLS. It waits for a reply for as
// long as the caller does, since a stream sends no headers until its first message.
func newGRPCTransport(cfg Config) *http.Transport {
	t := newTransport(cfg)
	t.ResponseHeaderTimeout, t.Protocols = 0, new(http.Protocols)
	t.Protocols.SetHTTP2(true)
	t.Protocols.SetUnencryptedHTTP2(true)
	return t
}

var grpcCodes = map[int]string{
	http.StatusBadRequest:            "3", // INVALID_ARGUMENT
	http.StatusRequestTimeout:        "4", // DEADLINE_EXCEEDED
	http.StatusGatewayTimeout:        "4",
	http.StatusForbidden:             "7",  // PERMISSION_DENIED
	http.StatusRequestEntityTooLarge: "8",  // RESOURCE_EXHAUSTED
	http.StatusUnauthorized:          "16", // UNAUTHENTICATED
}

const grpcUnavailable = "14"

func writeGRPCStatus(h http.Header, e *apierr.Error) {
	h.Set("Grpc-Status", cmp.Or(grpcCodes[e.Status], grpcUnavailable))
	h.Set("Grpc-Message", url.PathEscape(e.Error()))
}

// A grpcStream is a reply that ends with a status even if it is broken off.
type grpcStream struct {
	io.ReadCloser
	x     *exchange
	reply *http.Response
}

func (s *grpcStream) Read(p []byte) (int, error) {
	s.x.relaying.Store(false)
	n, err := s.ReadCloser.Read(p)
	if err == nil || errors.Is(err, io.EOF) {
		s.x.relaying.Store(true)
		return n, err
	}
	s.reply.Trailer = http.Header{}
	cause := s.x.failureCause(s.reply.Request.Context(), err)
	s.x.brokenOff(cause)
	writeGRPCStatus(s.reply.Trailer, cause)
	return n, io.EOF
}
