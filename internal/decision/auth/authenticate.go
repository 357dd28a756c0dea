package auth

import (
	"cmp"
	"context"
	"errors"
	"net/netip"
	"strings"
	"time"

	"github.com/lockstep-cache/lockstep/cache"
	"github.com/lockstep-cache/lockstep/credential/sigv4"
	"github.com/lockstep-cache/lockstep/internal/base/apierr"
)

// NeedsBody is the error for a request that names a live key, and whose signature
// only its body can prove or disprove.
type NeedsBody struct {
	AccessKeyID string
	Presigned   bool
}

func (NeedsBody) Error() string { return sigv4.ErrNeedsPayload.Error() }

// Caller is a principal together with the request that it made.
type Caller struct {
	*Principal
	// SigningName is the service name that the caller chose, if it signed the request.
	SigningName string
	// SignedHost is set if the signature is for the fleet's external host, and not the request's.
	SignedHost string

	request Request
	proof   Proof
	keyID   string // a slice of the request's header, if that was signed
	// passwordHash is what an operator's password was checked against.
	passwordHash string

	defaultAccount heldAccount // zero unless the request relies on it
	attempt        *attempt    // nil outside Together
}

// Trusted returns a caller whose credential was checked elsewhere, as the
// console checks its own sign-ins.
func Trusted(p *Principal) *Caller { return &Caller{Principal: p} }

// Request returns the request that c made.
func (c *Caller) Request() Request { return c.request }

// CredentialID returns the access key id or the token's jti, if c presented either.
func (c *Caller) CredentialID() string { return cmp.Or(c.keyID, c.TokenID) }

// PasswordHash returns the stored hash of the password that c presented, if it did.
func (c *Caller) PasswordHash() string { return c.passwordHash }

// Authenticate checks a request's credential: a SigV4 signature, a bearer
// token or an operator's password.
func (a *Authority) Authenticate(ctx context.Context, r Request) (*Caller, error) {
	c := &Caller{request: r}
	if err := a.identify(ctx, c); err != nil {
		if _, undecided := errors.AsType[NeedsBody](err); !undecided && !r.Again() {
			a.decisions.countFailure(err)
		}
		return nil, err
	}
	if r.Again() {
		r.grounds.addCaller(c)
	}
	return c, nil
}

func (a *Authority) identify(ctx context.Context, c *Caller) (err error) {
	r := c.request.HTTP
	var scheme, rest string
	switch values := r.Header["Authorization"]; len(values) {
	case 0:
	case 1:
		scheme, rest, _ = strings.Cut(values[0], " ")
	default:
		return apierr.Unauthenticated(apierr.CodeIncompleteSignature, "the request has more than one Authorization header")
	}
	switch {
	case strings.EqualFold(scheme, "Bearer"):
		if c.Principal, err = a.Tokens.VerifyToken(ctx, strings.TrimSpace(rest), &c.proof); err == nil && !c.request.Again() {
			a.NoteTokenUse(c.Principal)
		}
	case strings.EqualFold(scheme, "Basic") && !c.request.AllowPassword:
		err = errPassword
	case strings.EqualFold(scheme, "Basic"):
		err = a.checkBasic(ctx, c)
	default:
		err = a.checkSignature(ctx, c)
	}
	if err == nil && c.Limit != nil {
		err = c.checkLimit()
	}
	return err
}

func (c *Caller) checkLimit() error {
	r := &c.request
	if r.SourceDoubt == "" {
		return c.Limit(r.HTTP.URL.Path, r.SourceIP)
	}
	if err := c.Limit(r.HTTP.URL.Path, netip.Addr{}); err != nil {
		return apierr.Denied("%s; %s", apierr.From(err).Message, r.addressInDoubt())
	}
	return nil
}

var (
	errPassword     = apierr.Unauthenticated(apierr.CodeBadPassword, "a guarded service takes a bearer token or an AWS signature, never a password")
	errNoCredential = apierr.Unauthenticated(apierr.CodeNoCredential, "The request carries no credential.")
	errUnknownKey   = unknownKey("the access key does not exist, has been deactivated or revoked, or is temporary and lacks its session token")
	errSessionToken = unknownKey("no session has this access key and this session token: it has ended or been revoked, or the two do not go together")
	errExpired      = apierr.Unauthenticated(apierr.CodeExpiredToken, "The security token included in the request is expired.")
)

// unknownKey tells the log what AWS does not tell a client.
func unknownKey(cause string) *apierr.Error {
	e := apierr.Unauthenticated(apierr.CodeUnknownKey, "The security token included in the request is invalid.")
	e.Cause = errors.New(cause)
	return e
}

func (a *Authority) checkSignature(ctx context.Context, c *Caller) error {
	sig, err := sigv4.Parse(c.request.HTTP)
	if errors.Is(err, sigv4.ErrMissing) {
		return errNoCredential
	}
	if err != nil {
		return apierr.Unauthenticated(apierr.CodeIncompleteSignature, "%v", err)
	}
	if doubt := c.request.BodyDoubt; doubt != "" {
		return apierr.Unauthenticated(apierr.CodeBadSignature, "the signature cannot be checked against the body: %s", doubt)
	}
	if !ValidAccessKeyID(sig.AccessKeyID) {
		return errUnknownKey
	}
	keys, unknown := a.keys, errUnknownKey
	if sig.SessionToken != "" {
		keys, unknown = a.sessionKeys, errSessionToken
	}
	denials := a.Denylist.Now()
	// The id is a slice of the request's header. As a cache key it would keep all of that alive.
	cred, receipt, ok := keys.Peek(ctx, sig.AccessKeyID)
	if !ok {
		if cred, receipt, err = keys.Read(ctx, strings.Clone(sig.AccessKeyID)); errors.Is(err, cache.ErrNotFound) {
			return unknown
		} else if err != nil {
			return err
		}
	}
	if cred == nil || !cred.takesToken(sig.SessionToken) || denials.refuseKey(sig.AccessKeyID, cred.principal.session) {
		return unknown
	}

	now := time.Now()
	opts := sigv4.Options{
		Now: now, Service: cmp.Or(c.request.Service, sig.Service),
		PayloadSHA256: c.request.PayloadSHA256, PayloadUnread: c.request.BodyUnread, AllowUnsignedPayload: c.request.AllowUnsignedPayload,
	}
	if c.request.Again() {
		opts.Now = sig.Time
	}
	err = sig.Verify(cred.secret, opts)
	if a.ExternalHost != "" && (errors.Is(err, sigv4.ErrMismatch) || errors.Is(err, sigv4.ErrNeedsPayload)) {
		opts.Host, c.SignedHost = a.ExternalHost, a.ExternalHost
		err = sig.Verify(cred.secret, opts)
	}
	if errors.Is(err, sigv4.ErrMalformed) {
		return apierr.Unauthenticated(apierr.CodeIncompleteSignature, "%v", err)
	}
	if err != nil && !errors.Is(err, sigv4.ErrNeedsPayload) {
		return apierr.Unauthenticated(apierr.CodeBadSignature, "%v", err)
	}
	if s := cred.principal.session; s != nil && !now.Before(s.expiresAt) {
		return errExpired
	}
	if err != nil {
		return NeedsBody{sig.AccessKeyID, sig.Presigned}
	}
	c.Principal, c.keyID = &cred.principal, sig.AccessKeyID
	c.SigningName = sig.Service
	c.proof.Add(receipt)
	if !c.request.Again() {
		a.uses.note(&cred.use, now, sig.Service, sig.Region)
	}
	return nil
}

// ValidAccessKeyID reports whether id could be an access key's: 3 to 128
// letters, digits and underscores. Others cost no lookup.
func ValidAccessKeyID(id string) bool {
	for i := range len(id) {
		if c := id[i]; c != '_' && (c < '0' || c > '9') && (c|0x20 < 'a' || c|0x20 > 'z') {
			return false
		}
	}
	return len(id) >= 3 && len(id) <= 128
}

// ValidAccountID reports whether id is 12 digits.
func ValidAccountID(id string) bool {
	return len(id) == 12 && strings.Trim(id, "0123456789") == ""
}
