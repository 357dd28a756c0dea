package oidc

import (
	"log/slog"
	"net/http"
	"time"

	"go.opentelemetry.io/otel/metric"
)

// Config configures a Verifier. Only Issuers is required.
type Config struct {
	// Issuers are the providers whose tokens are accepted.
	Issuers []Issuer
	// MaxTokenBytes limits the length of a token. Zero means 16 KiB.
	MaxTokenBytes int
	// RememberedTokens bounds how many verified tokens are remembered. Zero
	// means 65,536, and a negative number none.
	RememberedTokens int
	// Store keeps the verifiers of several replicas in step. With nil, each
	// stands alone.
	Store Store
	// HTTPClient fetches discovery documents and keys. Nil means a plain client.
	HTTPClient *http.Client
	// Logger reports rotations and failed fetches. Nil discards them.
	Logger *slog.Logger
	// MeterProvider receives the lockstep.oidc.* instruments. Nil means none.
	MeterProvider metric.MeterProvider
}

// An Issuer is one OpenID provider. URL and Audience are required.
type Issuer struct {
	// URL must equal the iss claim exactly, trailing slash included. Plain http
	// is allowed only for a loopback host.
	URL string
	// Aliases are other spellings of iss that mean this issuer, as Google has.
	Aliases []string
	// Audience lists the accepted audiences: a token needs one of them.
	Audience []string
	// AudienceClaim is the claim that has the audience. Empty means aud.
	AudienceClaim string
	// LogoutAudience lists the client ids whose logout tokens VerifyLogout
	// accepts. Nil means any client.
	LogoutAudience []string
	// JWKSURL is where the keys are. Empty means that discovery tells. Set it
	// for a provider whose discovery document does not state URL as its issuer.
	JWKSURL string
	// JWKSFile, if set, has the keys, and the provider is never asked.
	JWKSFile string
	// CAFile, if set, has the only authorities trusted for the provider, as PEM.
	CAFile string
	// BearerTokenFile, if set, has a token to send for discovery and the keys.
	// All three files are read again for each fetch.
	BearerTokenFile string
	// Algorithms narrows the allowed algorithms. Nil means RS, PS and ES at 256,
	// 384 and 512 bits, and EdDSA. Nothing else can be allowed.
	Algorithms []string
	// PermissionClaims are the claims that list permissions, as a list, a
	// string with spaces or the keys of an object. Dots lead into objects:
	// "realm_access.roles". Nil means scope, scp and permissions, unless they are objects.
	PermissionClaims []string
	// RequiredClaims maps a claim to a value that it must be or contain.
	RequiredClaims map[string]string
	// RequiredType, if set, is the typ that a token must have, such as "at+jwt".
	RequiredType string
	// ProxyChecksBinding accepts tokens that a cnf claim binds to a key. Set it only
	// if something in front has checked that the sender holds that key.
	ProxyChecksBinding bool
	// MaxLifetime, if set, refuses a token whose exp is further than that from its
	// iat, or that has no iat.
	MaxLifetime time.Duration

	// ClockSkew is the tolerance on exp, nbf and iat. Zero means 60 s, and a
	// negative duration none.
	ClockSkew time.Duration
	// KeyOverlap is how long a key is honoured after it has left the provider's
	// set. Zero means 1 h, and a negative duration not at all.
	KeyOverlap time.Duration
	// RefreshInterval is the time between routine fetches. Zero means 15 min.
	RefreshInterval time.Duration
	// MaxStale is how long keys serve after the last good fetch. Zero means 24 h.
	MaxStale time.Duration
	// KeyCooldown is the least time between two fetches asked for by the same
	// key id, be it unknown or its signature wrong. Zero means 60 s.
	KeyCooldown time.Duration
	// IssuerCooldown is the least time between two fetches asked for by any
	// key ids. One that comes sooner is put off, not lost. Zero means 3 s.
	IssuerCooldown time.Duration

	// FetchTimeout limits discovery and the fetch of the keys together. Zero
	// means 10 s.
	FetchTimeout time.Duration
	// MaxDocumentBytes limits each of the two documents. Zero means 1 MiB.
	MaxDocumentBytes int
	// MinBackoff is the wait after a failed fetch, which doubles up to
	// MaxBackoff. Zero means 50 ms and 5 s.
	MinBackoff, MaxBackoff time.Duration
	// Jitter is the fraction, below 1, by which a backoff varies either way.
	// Zero means 0.25, and a negative number none.
	Jitter float64
	// BreakerFailures is how many failures in a row open the breaker. Zero means 5.
	BreakerFailures int
	// BreakerTimeout is how long the breaker stays open before one trial. Zero
	// means 30 s.
	BreakerTimeout time.Duration
}
