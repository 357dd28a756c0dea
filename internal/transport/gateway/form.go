package gateway

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"errors"
	"io"
	"net/http"
	"slices"
	"strings"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/decision/route"
	"github.com/lockstep-cache/lockstep/internal/transport/edge"
)

// smallFormBytes is the largest plain form that is read before any of it goes upstream.
// The budget does not count a body of this size.
const smallFormBytes = 16 << 10

var (
	errCoding = errors.New("this route depends on the method, so a form or JSON must be sent plain or as gzip; another Content-Encoding could hide a method override")
	errGzip   = errors.New("the body must be exactly one gzip stream, as anything else could hide a method override")
)

// checkForm has the request pass as each method that its body names as an override.
// A plain body that is neither held nor small is left to be checked as it streams.
func (x *exchange) checkForm() error {
	routes := x.rules.Table
	scanners, err := routes.Scanners(x.r)
	if err != nil {
		return ambiguous(err, http.StatusBadRequest)
	}
	if len(scanners) == 0 {
		return nil
	}
	switch strings.ToLower(strings.Join(x.r.Header["Content-Encoding"], ",")) {
	case "", "identity", "utf-8": // Some clients put their charset here.
		if x.body.Bytes() == nil && (x.r.ContentLength < 0 || x.r.ContentLength > smallFormBytes) {
			x.scanners = scanners
			return nil
		}
		return x.checkHeld(scanners, smallFormBytes)
	case "gzip", "x-gzip":
		limit := x.cfg.SignedBodyLimit
		if x.caller == nil {
			limit = min(limit, edge.MaxBody) // A few bytes of a stranger's could take long to inflate.
		}
		if err := x.checkHeld(scanners, limit); err != nil { // A service may ignore the header.
			return err
		}
		scanners, _ = routes.Scanners(x.r) // The first ones are spent, and showed that this cannot fail.
		return x.checkInflated(scanners, limit)
	}
	return ambiguous(errCoding, http.StatusBadRequest)
}

// checkHeld takes the body into memory, and scans it.
func (x *exchange) checkHeld(scanners []route.Scanner, limit int64) (err error) {
	if x.body.Bytes() == nil {
		if _, err = edge.ReadBody(x.body.Attach(x.r), limit); err != nil {
			return err
		}
		if err = x.checkAgain(); err != nil {
			return err
		}
	}
	_, err = io.Copy(io.Discard, x.scanned(bytes.NewReader(x.body.Bytes()), scanners, x.decideHeld))
	return err
}

// checkInflated scans what the held body inflates to. Services differ over whatever
// follows the first gzip stream, so nothing may.
func (x *exchange) checkInflated(scanners []route.Scanner, limit int64) error {
	compressed := bytes.NewReader(x.body.Bytes())
	inflated, err := gzip.NewReader(compressed)
	if err != nil {
		return ambiguous(errGzip, http.StatusBadRequest)
	}
	inflated.Multistream(false)
	n, err := io.Copy(io.Discard, x.scanned(io.LimitReader(inflated, limit+1), scanners, x.decideHeld))
	switch _, refused := errors.AsType[*apierr.Error](err); {
	case refused:
		return err
	case n > limit:
		return apierr.New(http.StatusRequestEntityTooLarge, apierr.CodeTooLarge, "the body inflates to more than %d bytes; send it uncompressed", limit)
	case err != nil || compressed.Len() > 0:
		return ambiguous(errGzip, http.StatusBadRequest)
	}
	return nil
}

// decideHeld decides on the request again, once an override has been found in its held body.
func (x *exchange) decideHeld() error {
	if x.caller == nil { // The override's route may not be public.
		return x.checkAgain()
	}
	return x.decide(x.r.Context(), x.caller)
}

// checkedStream returns a body that breaks off before an override that the caller may not use.
func (x *exchange) checkedStream(body io.ReadCloser) io.ReadCloser {
	return &formStream{body, x, x.scanned(body, x.scanners, func() error { return x.decide(x.r.Context(), x.caller) })}
}

type formStream struct {
	io.Closer
	x       *exchange
	scanned io.Reader
}

func (s *formStream) Read(p []byte) (int, error) {
	n, err := s.scanned.Read(p)
	if refusal, ok := errors.AsType[*apierr.Error](err); ok {
		s.x.cancel(refusal)
	}
	return n, err
}

// scanned returns a reader of body. Before it yields an override, it adds that to the
// exchange's request and calls decide.
func (x *exchange) scanned(body io.Reader, scanners []route.Scanner, decide func() error) io.Reader {
	for _, scan := range scanners {
		pieces := bufio.NewScanner(body)
		if x.scanners != nil {
			pieces.Buffer(make([]byte, bufferBytes), bufferBytes)
		}
		pieces.Split(func(data []byte, atEOF bool) (int, []byte, error) {
			n, method, err := scan(data, atEOF)
			if err != nil {
				return 0, nil, ambiguous(err, http.StatusBadRequest)
			}
			if known := x.request().BodyMethods; method != "" && !slices.Contains(known, method) {
				x.bodyMethods.Store(new(append(slices.Clip(known), method)))
				if err := decide(); err != nil {
					return 0, nil, apierr.From(err)
				}
			}
			if n == 0 {
				return 0, nil, nil
			}
			return n, data[:n], nil
		})
		body = &pieceReader{pieces: pieces}
	}
	return body
}

// A pieceReader joins a scanner's tokens together again.
type pieceReader struct {
	pieces *bufio.Scanner
	unread []byte
}

var errLongField = errors.New("a form field that may be a method override, or the headers of a part, must be shorter than 32 KiB")

func (r *pieceReader) Read(p []byte) (int, error) {
	if len(r.unread) == 0 {
		more := r.pieces.Scan()
		switch err := r.pieces.Err(); {
		case errors.Is(err, bufio.ErrTooLong):
			return 0, ambiguous(errLongField, http.StatusBadRequest)
		case err != nil:
			return 0, err
		case !more:
			return 0, io.EOF
		}
		r.unread = r.pieces.Bytes()
	}
	n := copy(p, r.unread)
	r.unread = r.unread[n:]
	return n, nil
}
