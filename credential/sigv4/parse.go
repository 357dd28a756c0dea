package sigv4

import (
	"encoding/hex"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"
)

// rawSignature holds the parts of a signature as text, from either form.
type rawSignature struct {
	algorithm, credential, signedHeaders, signature, date, expires, token string
}

// Parse reads the signature of r without verifying it. The error wraps
// [ErrMissing] or [ErrMalformed].
//
// It allows 4 KiB of Authorization header, 16 KiB of session token, 32 KiB of
// path and query, 128 signed headers, and 128 bytes each of access key id, region
// and service. Host must be among the signed headers.
func Parse(r *http.Request) (Signature, error) {
	authorization := r.Header["Authorization"]
	inHeader := false
	for _, value := range authorization {
		inHeader = inHeader || strings.HasPrefix(value, "AWS4-") || strings.HasPrefix(value, "AWS ")
	}
	inQuery := isPresigned(r.URL.RawQuery)

	var c rawSignature
	var err error
	switch {
	case !inHeader && !inQuery:
		err = ErrMissing
	case len(r.URL.Path)+len(r.URL.RawQuery) > maxTargetBytes:
		err = malformed("the path and query exceed %d bytes", maxTargetBytes)
	case len(authorization) > 1:
		err = malformed("there is more than one Authorization header")
	case inQuery && len(authorization) > 0:
		err = malformed("a presigned URL cannot also have an Authorization header")
	case inQuery:
		err = c.readQuery(r.URL.RawQuery)
	default:
		err = c.readHeaders(authorization[0], r.Header)
	}
	if err != nil {
		return Signature{}, err
	}
	s := Signature{request: r, Presigned: inQuery}
	if err := s.adopt(&c); err != nil {
		return Signature{}, err
	}
	return s, nil
}

func isPresigned(query string) bool {
	if !strings.Contains(query, "X-Amz-") {
		return false
	}
	for pair := range strings.SplitSeq(query, "&") {
		if key, _, _ := strings.Cut(pair, "="); key == "X-Amz-Algorithm" || key == "X-Amz-Signature" {
			return true
		}
	}
	return false
}

func (c *rawSignature) readHeaders(authorization string, h http.Header) error {
	if len(authorization) > maxAuthorizationBytes {
		return malformed("the Authorization header exceeds %d bytes", maxAuthorizationBytes)
	}
	var parts string
	if c.algorithm, parts, _ = strings.Cut(authorization, " "); c.algorithm != algorithm {
		return malformed("the algorithm must be %s", algorithm)
	}
	for part := range strings.SplitSeq(parts, ",") {
		switch key, value, _ := strings.Cut(strings.TrimSpace(part), "="); {
		case key == "Credential" && c.credential == "":
			c.credential = value
		case key == "SignedHeaders" && c.signedHeaders == "":
			c.signedHeaders = value
		case key == "Signature" && c.signature == "":
			c.signature = value
		default:
			return malformed("the Authorization header must have Credential, SignedHeaders and Signature, once each")
		}
	}

	var err error
	if c.token, err = single(h, "X-Amz-Security-Token"); err != nil {
		return err
	}
	if c.date, err = single(h, "X-Amz-Date"); err != nil || c.date != "" {
		return err
	}
	c.date, err = single(h, "Date")
	if t, err := http.ParseTime(c.date); err == nil {
		c.date = t.UTC().Format(timeLayout)
	}
	return err
}

// single returns the value of a header that may appear at most once.
func single(h http.Header, key string) (string, error) {
	switch values := h[key]; len(values) {
	case 0:
		return "", nil
	case 1:
		return values[0], nil
	default:
		return "", malformed("there is more than one %s header", key)
	}
}

func (c *rawSignature) readQuery(query string) error {
	for pair := range strings.SplitSeq(query, "&") {
		key, escaped, _ := strings.Cut(pair, "=")
		var field *string
		switch key {
		case "X-Amz-Algorithm":
			field = &c.algorithm
		case "X-Amz-Credential":
			field = &c.credential
		case "X-Amz-SignedHeaders":
			field = &c.signedHeaders
		case "X-Amz-Signature":
			field = &c.signature
		case "X-Amz-Date":
			field = &c.date
		case "X-Amz-Expires":
			field = &c.expires
		case "X-Amz-Security-Token":
			field = &c.token
		default:
			continue
		}
		value, err := url.QueryUnescape(escaped)
		if err != nil || value == "" || *field != "" {
			return malformed("%s must appear once, with a percent-encoded value", key)
		}
		*field = value
	}
	if c.algorithm != algorithm {
		return malformed("X-Amz-Algorithm must be %s", algorithm)
	}
	return nil
}

// adopt validates the parts and stores them.
func (s *Signature) adopt(c *rawSignature) error {
	var ok bool
	if s.Time, ok = parseTimestamp(c.date); !ok {
		return malformed("X-Amz-Date is required, in the form 20260101T120000Z")
	}
	s.timestamp = c.date
	if err := s.adoptCredential(c.credential); err != nil {
		return err
	}
	if err := checkSignedHeaders(c.signedHeaders); err != nil {
		return err
	}
	s.signedHeaders = c.signedHeaders
	if !decodeDigest(&s.mac, c.signature) {
		return malformed("the signature must be 64 hexadecimal digits")
	}
	if len(c.token) > maxTokenBytes {
		return malformed("the session token exceeds %d bytes", maxTokenBytes)
	}
	s.SessionToken = c.token
	if c.expires != "" {
		seconds, err := strconv.ParseUint(c.expires, 10, 32)
		if s.expires = time.Duration(seconds) * time.Second; err != nil || s.expires < time.Second || s.expires > maxExpires {
			return malformed("X-Amz-Expires must be from 1 to %.0f seconds", maxExpires.Seconds())
		}
	}
	return nil
}

func (s *Signature) adoptCredential(credential string) error {
	s.AccessKeyID, s.scope, _ = strings.Cut(credential, "/")
	date, rest, _ := strings.Cut(s.scope, "/")
	s.Region, rest, _ = strings.Cut(rest, "/")
	s.Service, rest, _ = strings.Cut(rest, "/")
	if rest != terminator || !isScopePart(s.AccessKeyID) || !isScopePart(s.Region) || !isScopePart(s.Service) {
		return malformed("the credential must be KEY/DATE/REGION/SERVICE/%s, each part at most %d printable bytes", terminator, maxScopePartBytes)
	}
	if date != s.timestamp[:8] {
		return malformed("the credential's date is not the day of X-Amz-Date")
	}
	return nil
}

func isScopePart(part string) bool {
	return len(part) <= maxScopePartBytes && isPrintable(part)
}

// isPrintable reports whether text is one or more visible ASCII characters.
func isPrintable(text string) bool {
	for i := range len(text) {
		if text[i] <= ' ' || text[i] > '~' {
			return false
		}
	}
	return text != ""
}

// checkSignedHeaders refuses a repeated name, which would let a small request
// have a large header hashed many times over.
func checkSignedHeaders(list string) error {
	previous, count, host := "", 0, false
	for name := range strings.SplitSeq(list, ";") {
		if name <= previous || !isPrintable(name) || name != strings.ToLower(name) {
			return malformed("the signed headers must be distinct lower-case names, in order")
		}
		previous, count, host = name, count+1, host || name == "host"
	}
	if count > maxSignedHeaders {
		return malformed("more than %d headers are signed", maxSignedHeaders)
	}
	if !host {
		return malformed("host must be a signed header")
	}
	return nil
}

func decodeDigest(digest *[32]byte, text string) bool {
	if len(text) != hex.EncodedLen(len(digest)) {
		return false
	}
	_, err := hex.Decode(digest[:], []byte(text))
	return err == nil
}

func parseTimestamp(text string) (time.Time, bool) {
	if len(text) != len(timeLayout) {
		return time.Time{}, false
	}
	t, err := time.Parse(timeLayout, text)
	return t, err == nil
}
