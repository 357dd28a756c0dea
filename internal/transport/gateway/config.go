package gateway

import (
	"crypto/x509"
	"time"
)

// Config is what a replica's own file says of a gateway, other than its rules. It has been checked.
type Config struct {
	Name string
	// ExternalHost is the host that clients sign, where a balancer rewrites it.
	ExternalHost string
	// TrustForwardedHost takes that host from a trusted proxy's X-Forwarded-Host.
	TrustForwardedHost   bool
	AllowUnsignedPayload bool

	Upstream        string
	UpstreamTimeout time.Duration
	// UpstreamRoots verify the upstream's certificate; nil means the system's.
	UpstreamRoots *x509.CertPool
	// SignedBodyLimit is the largest body that a proxy holds in order to check its signature.
	SignedBodyLimit              int64
	PassCredential, PreserveHost bool
	// Connection names the source of a proxy's token in the log.
	Connection string
	// Region is that of a DynamoDB gateway's tables.
	Region string
}
