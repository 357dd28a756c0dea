package edge

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"net/http"
	"slices"

	"github.com/lockstep-cache/lockstep/credential/sigv4"
	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
)

// ReadOptions say how [Edge.AuthenticateAndRead] treats a body and its sender.
type ReadOptions struct {
	// Limit is the largest body that is held.
	Limit int64
	// Stream leaves a body unread unless a signature covers it.
	Stream bool
	// Check, if set, may refuse the caller. It runs as soon as the caller is known,
	// and again once a body has been held.
	Check func(*auth.Caller) error
}

// AuthenticateAndRead authenticates a request whose body is unread. What the headers can refuse is
// refused before a byte of the body is read. A body that has been held took time to
// come, so the credential is then checked again.
func (e *Edge) AuthenticateAndRead(ctx context.Context, r auth.Request, body *Body, opts ReadOptions) (*auth.Caller, error) {
	if body == nil {
		return e.authenticate(ctx, r, opts)
	}
	early := r
	early.PayloadSHA256 = declaredHash(r.HTTP.Header)
	early.BodyUnread = early.PayloadSHA256 == ""
	c, err := e.authenticate(ctx, early, opts)
	needs, undecided := errors.AsType[auth.NeedsBody](err)
	switch {
	case undecided:
		body.share.client.trust, body.share.client.name = unverified, needs.AccessKeyID
	case err != nil:
		return nil, err
	default:
		body.setAuthenticated()
		body.share.client = clientOf(c)
		if signed := c.SigningName != ""; opts.Stream && (early.BodyUnread || !signed) {
			return c, nil
		}
	}

	if err := body.hold(opts.Limit); err != nil {
		if needs.Presigned && r.AllowUnsignedPayload && apierr.Is(err, apierr.CodeTooLarge) {
			return nil, errPresignedUpload
		}
		return nil, err
	}
	r.PayloadSHA256 = hash(body.held)
	if c, err = e.authenticate(ctx, r, opts); err != nil {
		return nil, err
	}
	return c, body.share.moveTo(clientOf(c))
}

var errPresignedUpload = apierr.Unauthenticated(apierr.CodeBadSignature,
	"the signature does not match as one over UNSIGNED-PAYLOAD, and the body is too large for one to cover it")

func (e *Edge) authenticate(ctx context.Context, r auth.Request, opts ReadOptions) (*auth.Caller, error) {
	c, err := e.Auth.Authenticate(ctx, r)
	if err == nil && opts.Check != nil {
		err = opts.Check(c)
	}
	return c, err
}

// clientOf counts all the keys and sessions of a user or role as one client.
func clientOf(c *auth.Caller) client {
	return client{trust: authenticated, name: cmp.Or(c.Identity.ID, c.ID)}
}

// declaredHash returns the hash that a request says its body has, if it says so.
func declaredHash(h http.Header) string {
	if declared := h["X-Amz-Content-Sha256"]; len(declared) == 1 && len(declared[0]) == hex.EncodedLen(sha256.Size) {
		return declared[0]
	}
	return ""
}

func hash(body []byte) string {
	sum := sha256.Sum256(body)
	return hex.EncodeToString(sum[:])
}

// Authenticate checks r's credential and reads its attached body. A
// signature must be for service, unless that is empty.
func (e *Edge) Authenticate(r *http.Request, service string) (*auth.Caller, []byte, error) {
	body := bodyOf(r)
	c, err := e.AuthenticateAndRead(r.Context(), e.Describe(r, service, nil), body, ReadOptions{
		Limit: MaxBody, Check: func(c *auth.Caller) error { return e.Auth.AdmitToken(c, auth.TokenRule{}) },
	})
	return c, body.Bytes(), err
}

// maxUnsignedBody is enough for a web identity token and a session's policies.
const maxUnsignedBody = 64 << 10

// ReadSigned is ReadBody for an API in which only the body says whether a call needs
// a signature. A body too large for any that needs none must have one, for one of
// the services. The caller still authenticates.
func (e *Edge) ReadSigned(r *http.Request, services ...string) ([]byte, error) {
	if r.ContentLength >= 0 && r.ContentLength <= freeBytes {
		return ReadBody(r, freeBytes)
	}
	service, body := services[0], bodyOf(r)
	if sig, err := sigv4.Parse(r); err == nil && slices.Contains(services, sig.Service) {
		service = sig.Service
	}
	_, err := e.AuthenticateAndRead(r.Context(), e.Describe(r, service, nil), body, ReadOptions{Limit: MaxBody})
	if unread := body.share.bytes == 0; err != nil && (!unread || body.hold(maxUnsignedBody) != nil) {
		return nil, err
	}
	return body.held, nil
}
