package sigv4

import (
	"cmp"
	"net/url"
	"path"
	"slices"
	"strconv"
	"strings"
)

// rawPath returns the path as it was on the wire. EscapedPath alone would encode
// afresh one that holds a byte which should have been escaped.
func rawPath(u *url.URL) string {
	if u.RawPath != "" {
		if decoded, err := url.PathUnescape(u.RawPath); err == nil && decoded == u.Path {
			return u.RawPath
		}
	}
	return cmp.Or(u.EscapedPath(), "/")
}

// A pathForm is one way in which signers write the canonical path.
type pathForm int

const (
	pathNormalized pathForm = iota // dot segments and doubled slashes resolved, then encoded
	pathEncoded                    // encoded only; for S3, escapes are left as they are
	pathAsSent
)

func isS3(service string) bool {
	return service == "s3" || service == "s3express" || strings.HasPrefix(service, "s3-")
}

// applies reports whether the form is allowed and adds to the others.
func (f pathForm) applies(raw, service string) bool {
	switch f {
	case pathNormalized:
		return !isS3(service) && (strings.Contains(raw, "//") || strings.Contains(raw, "/."))
	case pathAsSent:
		// "/a%2520b" as sent reads the same as "/a%20b" encoded twice, and a
		// signature for one must not open the other.
		return needsEncoding(raw, "/") && (isS3(service) || !strings.Contains(raw, "%25"))
	default:
		return true
	}
}

func (f pathForm) append(b []byte, raw, service string) []byte {
	switch {
	case f == pathAsSent:
		return append(b, raw...)
	case isS3(service):
		return appendEncoded(b, raw, "/%")
	case f == pathNormalized:
		clean := path.Clean(raw)
		if clean != "/" && strings.HasSuffix(raw, "/") {
			clean += "/"
		}
		return appendEncoded(b, clean, "/")
	default:
		return appendEncoded(b, raw, "/")
	}
}

// A queryForm is one way in which signers write the canonical query.
type queryForm int

const (
	querySorted       queryForm = iota
	queryWithoutToken           // some services add the session token after presigning
	queryAsSent
)

func (f queryForm) applies(s *Signature) bool {
	switch f {
	case queryWithoutToken:
		return s.Presigned && s.SessionToken != ""
	case queryAsSent:
		return !s.Presigned && s.request.URL.RawQuery != ""
	default:
		return true
	}
}

func (f queryForm) append(b []byte, s *Signature) ([]byte, error) {
	query := s.request.URL.RawQuery
	if f == queryAsSent || query == "" {
		return append(b, query...), nil
	}
	type parameter struct{ key, value string }
	parameters := make([]parameter, 0, 16)
	for pair := range strings.SplitSeq(query, "&") {
		key, value, _ := strings.Cut(pair, "=")
		if pair == "" || s.Presigned && key == "X-Amz-Signature" || f == queryWithoutToken && key == "X-Amz-Security-Token" {
			continue
		}
		key, keyOK := reencode(key)
		value, valueOK := reencode(value)
		if !keyOK || !valueOK {
			return nil, malformed("the query has a bad percent-escape")
		}
		if parameters = append(parameters, parameter{key, value}); len(parameters) > maxQueryParameters {
			return nil, malformed("the query has more than %d parameters", maxQueryParameters)
		}
	}
	slices.SortFunc(parameters, func(a, b parameter) int {
		return cmp.Or(strings.Compare(a.key, b.key), strings.Compare(a.value, b.value))
	})
	for i, p := range parameters {
		if i > 0 {
			b = append(b, '&')
		}
		b = append(append(append(b, p.key...), '='), p.value...)
	}
	return b, nil
}

// reencode puts a query's key or value into AWS's encoding. A plus is a space.
func reencode(text string) (string, bool) {
	if !needsEncoding(text, "") {
		return text, true
	}
	decoded, err := url.QueryUnescape(text)
	var space [128]byte
	return string(appendEncoded(space[:0], decoded, "")), err == nil
}

func isKept(c byte, keep string) bool {
	return 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z' || '0' <= c && c <= '9' ||
		c == '-' || c == '.' || c == '_' || c == '~' || strings.IndexByte(keep, c) >= 0
}

func needsEncoding(text, keep string) bool {
	for i := range len(text) {
		if !isKept(text[i], keep) {
			return true
		}
	}
	return false
}

// appendEncoded percent-encodes all but the unreserved bytes and those in keep.
func appendEncoded(b []byte, text, keep string) []byte {
	const digits = "0123456789ABCDEF"
	for i := range len(text) {
		if c := text[i]; isKept(c, keep) {
			b = append(b, c)
		} else {
			b = append(b, '%', digits[c>>4], digits[c&15])
		}
	}
	return b
}

// appendHeaders writes the canonical headers and the line that lists them.
func (s *Signature) appendHeaders(b []byte, host string) ([]byte, error) {
	r := s.request
	var space [64]byte
	for name := range strings.SplitSeq(s.signedHeaders, ";") {
		b = append(append(b, name...), ':')
		if name == "host" {
			b = append(append(b, host...), '\n')
			continue
		}
		// Servers and proxies consume some headers before a handler sees them.
		switch values := r.Header[string(appendHeaderKey(space[:0], name))]; {
		case len(values) > 0:
			b = appendValues(b, values)
		case name == "content-length" && r.ContentLength >= 0:
			b = strconv.AppendInt(b, r.ContentLength, 10)
		case name == "transfer-encoding" && len(r.TransferEncoding) > 0:
			b = appendValues(b, r.TransferEncoding)
		case name == "expect":
			b = append(b, "100-continue"...)
		default:
			return nil, mismatch("the signed header %q is not in the request", name)
		}
		b = append(b, '\n')
	}
	return append(append(append(b, '\n'), s.signedHeaders...), '\n'), nil
}

// appendHeaderKey is http.CanonicalHeaderKey for a lower-case name, without the
// allocation.
func appendHeaderKey(b []byte, name string) []byte {
	b = append(b, name...)
	for i, c := range b {
		if 'a' <= c && c <= 'z' && (i == 0 || b[i-1] == '-') {
			b[i] = c - 'a' + 'A'
		}
	}
	return b
}

// appendValues joins a header's values in arrival order, each trimmed and with
// its runs of white space made one space.
func appendValues(b []byte, values []string) []byte {
	for i, value := range values {
		if i > 0 {
			b = append(b, ',')
		}
		start, gap := len(b), false
		for j := range len(value) {
			switch c := value[j]; {
			case c == ' ' || c == '\t' || c == '\r' || c == '\n':
				gap = len(b) > start
			case gap:
				b, gap = append(b, ' ', c), false
			default:
				b = append(b, c)
			}
		}
	}
	return b
}
