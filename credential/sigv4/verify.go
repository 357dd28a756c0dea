package sigv4

import (
	"cmp"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/hex"
	"fmt"
	"strings"
	"time"
)

// Options say what a signature is checked against.
type Options struct {
	// Now is the server's time. Zero means time.Now.
	Now time.Time
	// Service is the signing name that the request must be scoped to. It is
	// required; to accept any, pass the signature's own.
	Service string
	// PayloadSHA256 is the hash of the body that was received, in hexadecimal.
	// Empty means the hash of the empty body. An X-Amz-Content-Sha256 header must
	// agree with it.
	PayloadSHA256 string
	// PayloadUnread says that there is a body, and that it has not been read, so that
	// a server can refuse a request before it pays for one. PayloadSHA256 is ignored.
	// Only a signature that covers no body then succeeds; one that may yet be right
	// fails with [ErrNeedsPayload].
	PayloadUnread bool
	// AllowUnsignedPayload also accepts a signature over UNSIGNED-PAYLOAD or
	// STREAMING-UNSIGNED-PAYLOAD-TRAILER, which covers no body. S3's presigned URLs
	// and uploads need it.
	AllowUnsignedPayload bool
	// Host is the host that clients sign, where a proxy rewrites it. Empty means
	// the request's Host as sent, port included.
	Host string
}

// Verify checks the signature in constant time. The error wraps [ErrMismatch],
// [ErrSkew], [ErrExpired], [ErrNeedsPayload], or [ErrMalformed]. The last is for a query
// that is badly encoded or has more than 1,024 parameters and, as at S3, for an X-Amz-*
// header that the signature does not cover.
func (s *Signature) Verify(secret *Secret, o Options) error {
	if s.request == nil {
		return ErrMissing
	}
	if s.Service != o.Service {
		return mismatch("the credential is scoped to the service %q, not %q", s.Service, o.Service)
	}
	if err := s.checkTime(o.Now); err != nil {
		return err
	}
	for name := range s.request.Header {
		if needsSigning(name) && !s.Signs(name) {
			return malformed("the header %.64q is in the request, but is not signed", name)
		}
	}
	payload, err := s.payloadHash(&o)
	if err != nil {
		return err
	}

	key, remembered := secret.signingKey(s.scope)
	host, orUnsigned := cmp.Or(o.Host, s.request.Host, s.request.URL.Host), s.Presigned && o.AllowUnsignedPayload
	if o.PayloadUnread && payload != unsignedPayload && payload != unsignedChunks {
		err = s.matchUnread(key, host, payload, orUnsigned)
	} else {
		err = s.match(key, host, payload, orUnsigned && payload != unsignedPayload)
	}
	if err == nil && !remembered {
		secret.remember(key)
	}
	return err
}

// needsSigning reports whether a header is one of those that change what an AWS request
// does. CGI-style servers read an underscore or a dot as a hyphen.
func needsSigning(name string) bool {
	switch name {
	case "X-Amz-Date", "X-Amz-Content-Sha256", "X-Amz-Security-Token": // These are checked in their own ways.
		return false
	case "X-Amz-Cf-Id", "X-Amz-User-Agent": // CloudFront and browsers' SDKs add these.
		return false
	}
	const hyphens = "-_."
	return len(name) > len("x-amz-") && name[0]|0x20 == 'x' && strings.EqualFold(name[2:5], "amz") &&
		strings.Contains(hyphens, name[1:2]) && strings.Contains(hyphens, name[5:6])
}

// matchUnread is match for a signature that may cover a body which has not been
// read. The declared hash is empty if the request has none.
func (s *Signature) matchUnread(key *signingKey, host, declared string, orUnsigned bool) error {
	if declared != "" {
		return cmp.Or(s.match(key, host, declared, orUnsigned), ErrNeedsPayload)
	}
	// Even where it cannot pass, trying finds a missing header or a bad query.
	err := s.match(key, host, unsignedPayload, false)
	if err == ErrMismatch || err == nil && !orUnsigned { //nolint:errorlint // a wrapped one names a fault that no body mends
		return ErrNeedsPayload
	}
	return err
}

func (s *Signature) checkTime(now time.Time) error {
	if now.IsZero() {
		now = time.Now()
	}
	switch age := now.Sub(s.Time); {
	case age < -maxSkew, age > maxSkew && s.expires == 0:
		return fmt.Errorf("%w: signed at %s, received at %s", ErrSkew, s.timestamp, now.UTC().Format(timeLayout))
	case age > s.expires && s.expires != 0:
		return fmt.Errorf("%w: it was valid until %s", ErrExpired, s.Time.Add(s.expires).Format(timeLayout))
	}
	return nil
}

// payloadHash returns the last line of the canonical request, or "" if that is
// the hash of a body which has not been read.
func (s *Signature) payloadHash(o *Options) (string, error) {
	actual := emptySHA256
	if o.PayloadSHA256 != "" {
		actual = strings.ToLower(o.PayloadSHA256)
	}
	declared, err := single(s.request.Header, "X-Amz-Content-Sha256")
	switch unsigned := declared == unsignedPayload || declared == unsignedChunks; {
	case err != nil:
		return "", err
	case o.PayloadUnread && (declared == "" || len(declared) == len(emptySHA256)):
		return declared, nil
	case declared == "":
		return actual, nil
	case strings.EqualFold(declared, actual), unsigned && o.AllowUnsignedPayload:
		return declared, nil
	case unsigned:
		return "", mismatch("%s is not accepted here: sign the body", declared)
	case strings.HasPrefix(declared, "STREAMING-"):
		return "", mismatch("chunked payload signing is not supported")
	default:
		return "", mismatch("X-Amz-Content-Sha256 is not the hash of the body")
	}
}

// match tries each canonical request that a signer may have meant, AWS's own
// first. A presigned URL does not say whether it covers the body, so with
// orUnsigned both readings are tried.
func (s *Signature) match(key *signingKey, host, payload string, orUnsigned bool) error {
	var space [1024]byte
	path := rawPath(s.request.URL)
	for _, pathForm := range [...]pathForm{pathNormalized, pathEncoded, pathAsSent} {
		if !pathForm.applies(path, s.Service) {
			continue
		}
		for _, queryForm := range [...]queryForm{querySorted, queryWithoutToken, queryAsSent} {
			if !queryForm.applies(s) {
				continue
			}
			b := append(append(space[:0], s.request.Method...), '\n')
			b = append(pathForm.append(b, path, s.Service), '\n')
			b, err := queryForm.append(b, s)
			if err != nil {
				return err
			}
			if b, err = s.appendHeaders(append(b, '\n'), host); err != nil {
				return err
			}
			if s.signs(key, append(b, payload...)) || orUnsigned && s.signs(key, append(b, unsignedPayload...)) {
				return nil
			}
		}
	}
	return ErrMismatch
}

func (s *Signature) signs(key *signingKey, canonicalRequest []byte) bool {
	digest := sha256.Sum256(canonicalRequest)
	var space [256]byte
	b := append(space[:0], algorithm+"\n"...)
	b = append(append(b, s.timestamp...), '\n')
	b = append(append(b, s.scope...), '\n')
	mac := hmacSHA256(key.key[:], hex.AppendEncode(b, digest[:]))
	return subtle.ConstantTimeCompare(mac[:], s.mac[:]) == 1
}
