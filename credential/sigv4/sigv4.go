// Package sigv4 verifies AWS Signature Version 4 on incoming requests, in the
// Authorization header or in a presigned URL.
//
// Verification has two steps, so that the caller can look the key up between
// them: [Parse] reads the request's signature, and [Signature.Verify] checks
// it against the key's [Secret]. Neither reads the body. The caller hashes
// it, and checks that a session token belongs to the key. A presigned URL's
// X-Amz-Expires may be up to seven days.
//
// Signers differ on the path and the query. AWS's rule is tried first: the path
// is normalised and encoded a second time (except for S3) and the query is
// sorted. Signatures over a path that was not normalised (the AWS SDK for Go),
// or over the path and query exactly as sent (curl), are accepted too.
package sigv4

import (
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"strings"
	"time"
)

// Errors wrap one of these, and never hold a secret, a session token or a
// signature.
var (
	// ErrMissing means that the request carries no AWS signature at all.
	ErrMissing = errors.New("the request is not signed")
	// ErrMalformed means that the signature cannot be read, or exceeds a limit.
	ErrMalformed = errors.New("malformed signature")
	// ErrMismatch means that the signature is not this key's, for this request.
	ErrMismatch = errors.New("the signature does not match")
	// ErrSkew means that the signer's clock is more than 15 minutes off.
	ErrSkew = errors.New("the request's time is more than 15 minutes from the server's")
	// ErrExpired means that a presigned URL has outlived its X-Amz-Expires.
	ErrExpired = errors.New("the presigned URL has expired")
	// ErrNeedsPayload means that nothing is wrong so far, and that only the body
	// can tell the rest. See [Options.PayloadUnread].
	ErrNeedsPayload = errors.New("the signature cannot be checked without the body")
)

const (
	algorithm       = "AWS4-HMAC-SHA256"
	terminator      = "aws4_request"
	timeLayout      = "20060102T150405Z"
	unsignedPayload = "UNSIGNED-PAYLOAD"
	unsignedChunks  = "STREAMING-UNSIGNED-PAYLOAD-TRAILER"
	emptySHA256     = "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855"

	maxSkew    = 15 * time.Minute
	maxExpires = 7 * 24 * time.Hour

	maxAuthorizationBytes = 4 << 10
	maxTokenBytes         = 16 << 10
	maxTargetBytes        = 32 << 10
	maxScopePartBytes     = 128
	maxSignedHeaders      = 128
	maxQueryParameters    = 1024
)

// Signature is a request's signature, with its key id and scope. Nothing in it can be believed until
// [Signature.Verify] has succeeded. It refers to the request, which must not
// change before then.
type Signature struct {
	AccessKeyID string
	// SessionToken is empty unless the credentials are temporary.
	SessionToken string
	Region       string
	Service      string
	// Time is when the request was signed.
	Time time.Time
	// Presigned is set when the signature came in the query string.
	Presigned bool

	request       *http.Request
	timestamp     string // Time, in timeLayout
	scope         string // date/region/service/aws4_request
	signedHeaders string
	expires       time.Duration // zero without X-Amz-Expires
	mac           [32]byte
}

// Signs reports whether the signature covers the named header. A server should
// not act on a header that it does not cover.
func (s *Signature) Signs(header string) bool {
	for name := range strings.SplitSeq(s.signedHeaders, ";") {
		if strings.EqualFold(name, header) {
			return true
		}
	}
	return false
}

// String names the key and the scope, and leaves the session token out.
func (s Signature) String() string { return s.AccessKeyID + "/" + s.scope }

// LogValue keeps the session token out of structured logs.
func (s Signature) LogValue() slog.Value { return slog.StringValue(s.String()) }

func malformed(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrMalformed, fmt.Sprintf(format, args...))
}

func mismatch(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrMismatch, fmt.Sprintf(format, args...))
}
