package gateway

import (
	"crypto/x509"
	"time"

	"github.com/lockstep-cache/lockstep/internal/decision/auth"
	"github.com/lockstep-cache/lockstep/internal/decision/route"
)

// Rules are the settings that can change while a gateway runs.
type Rules struct {
	Routes []route.Rule
	Tokens auth.TokenRule
	// Origins are those whose pages may call the gateway, or "*".
	Origins []string
}

// Config describes a gateway whose settings have been checked.
type Config struct {
	Name string
	// AccountID is the account that it admits; empty means the default one.
	AccountID string
	// ExternalHost is the host that clients sign, where a balancer rewrites it.
	ExternalHost string
	// TrustForwardedHost takes that host from a trusted proxy's X-Forwarded-Host.
	TrustForwardedHost bool

	Rules
	// Service is the only SigV4 signing name; empty takes Name, or the route's service.
	Service              string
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
	// Region is that of a DynamoDB gateway's tables, or of the resources that name none.
	Region string
}
