package auth

import (
	"net/http"
	"net/netip"
)

// Request is the one description of a request to decide on: one that this process
// received, or one that a service or a proxy reports.
type Request struct {
	// HTTP gives the method, URL, host and headers. Its body is not read.
	HTTP *http.Request
	// Service is the SigV4 signing name to insist on; empty takes any.
	Service string
	// AllowPassword also accepts an operator's password. Only the routes that manage the
	// fleet do, so that a guarded service is no place to guess one or to collect one.
	AllowPassword bool

	// PayloadSHA256 is the body's hash in hex; empty means an empty body.
	PayloadSHA256 string
	// BodyUnread says that there is a body whose hash is not known yet. A signature
	// that may cover it, and is not wrong on its face, then fails with a NeedsBody.
	BodyUnread bool
	// BodyDoubt, if set, says why there may be a body whose hash will never be known.
	// Every signature then fails.
	BodyDoubt string
	// AllowUnsignedPayload also accepts a signature that covers no body.
	AllowUnsignedPayload bool

	// SourceIP is aws:SourceIp; the zero value leaves that key missing.
	SourceIP netip.Addr
	// SourceDoubt, if set, says why SourceIP may not be the client's. It is then only
	// logged: a Deny on addresses applies, and no Allow or ip_whitelist admits it.
	SourceDoubt string
	// Sender is where this replica got the request from. Unlike the SourceIP of a
	// request that was described to it, that is not the sender's to choose.
	Sender netip.Addr
	// Secure is aws:SecureTransport.
	Secure bool
	// Region is the service's, if its settings state one.
	Region string

	grounds *grounds // nil unless it is being decided again
}
