package config

import (
	"cmp"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/url"
	"os"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/lockstep-cache/lockstep/internal/base/setting"
	"github.com/lockstep-cache/lockstep/internal/decision/route"
)

// KindDynamoDB is the kind of gateway that works out its own routes.
const KindDynamoDB = "dynamodb"

// Gateway guards one service. docs/gateways.md describes each setting.
type Gateway struct {
	Name string `toml:"name"`
	// Kind is "http", the default, or KindDynamoDB.
	Kind string `toml:"kind"`
	// Listen and Upstream make it a reverse proxy. Without them it serves
	// forward-auth only.
	Listen   string `toml:"listen"`
	Upstream string `toml:"upstream"`
	// UpstreamCAFile, when empty, means the system's authorities.
	UpstreamCAFile string `toml:"upstream_ca_file"`
	// AccountID, when empty, is the default account.
	AccountID string `toml:"account_id"`
	// ExternalHost is the host that clients sign, where a balancer rewrites it.
	ExternalHost string `toml:"external_host"`
	// TrustForwardedHost takes that host from a trusted proxy's X-Forwarded-Host.
	TrustForwardedHost bool     `toml:"trust_forwarded_host"`
	Timeout            *Seconds `toml:"timeout_seconds"`
	// Issuers and Audience are an auth.TokenRule.
	Issuers  []string `toml:"issuers"`
	Audience []string `toml:"audience"`

	Routes      []route.Rule `toml:"route"`
	CORSOrigins []string     `toml:"cors_origins"`
	PassClaims  []string     `toml:"pass_claims"`
	// Service is the only SigV4 signing name; empty takes Name, or the route's service.
	Service              string `toml:"service"`
	AllowUnsignedPayload bool   `toml:"allow_unsigned_payload"`
	MaxSignedBodyBytes   *int   `toml:"max_signed_body_bytes"`
	PassCredential       bool   `toml:"pass_credential"`
	PreserveHost         bool   `toml:"preserve_host"`
	// Connection is the kind/name of a connection whose token goes upstream.
	Connection string `toml:"connection"`

	// Region is that of the resources that name none. A DynamoDB gateway's defaults to AWS_REGION.
	Region string `toml:"region"`
}

// UpstreamTimeout is how long the upstream may take to accept or to answer a request.
func (g Gateway) UpstreamTimeout() time.Duration {
	return cmp.Or(g.Timeout, new(Seconds(30))).Duration()
}

// UpstreamRoots returns the authorities that may vouch for the upstream, or nil for the system's.
func (g Gateway) UpstreamRoots() (*x509.CertPool, error) {
	return readRoots("upstream_ca_file", g.UpstreamCAFile)
}

// ResolvedRegion is Region, with a DynamoDB gateway's default filled in.
func (g Gateway) ResolvedRegion() string {
	if g.Kind != KindDynamoDB {
		return g.Region
	}
	return cmp.Or(g.Region, os.Getenv("AWS_REGION"), os.Getenv("AWS_DEFAULT_REGION"), "us-east-1")
}

// mayShareTablesWith reports whether a table behind either gateway could have the ARN,
// and so the policies and tags, of one behind the other. Any account can become the default.
func (g Gateway) mayShareTablesWith(other Gateway) bool {
	return g.Kind == KindDynamoDB && other.Kind == KindDynamoDB && g.ResolvedRegion() == other.ResolvedRegion() &&
		(g.AccountID == other.AccountID || g.AccountID == "" || other.AccountID == "")
}

// SignedBodyLimit is the largest body that is held in memory to check its signature.
func (g Gateway) SignedBodyLimit() int64 { return int64(*cmp.Or(g.MaxSignedBodyBytes, new(8<<20))) }

// BodyBudget is the bytes that all held bodies may take. It is enough for the largest
// that a gateway, or one of the further limits, allows.
func (c Config) BodyBudget(limits ...int64) int64 {
	for _, g := range c.Gateways {
		if g.MaxSignedBodyBytes != nil {
			limits = append(limits, g.SignedBodyLimit())
		}
	}
	size := int64(c.BodyBudgetMB) << 20
	for _, limit := range limits {
		size = max(size, 4*min(limit, maxBodyBudgetMB<<20))
	}
	return size
}

const minBodyBudgetMB, maxBodyBudgetMB = 16, 1 << 20

var connectionKey = regexp.MustCompile(`^([\w.@+-]+/[\w.@+-]+)?$`)

// validateGateways checks what the rules leave to each replica.
func (c Config) validateGateways() error {
	var errs []error
	if c.BodyBudgetMB < minBodyBudgetMB || c.BodyBudgetMB > maxBodyBudgetMB {
		errs = append(errs, fmt.Errorf("body_budget_mb must be from %d to %d, not %d", minBodyBudgetMB, maxBodyBudgetMB, c.BodyBudgetMB))
	}
	for i, g := range c.Gateways {
		faults := g.faults()
		if g.TrustForwardedHost && len(c.TrustedProxies) == 0 {
			faults = append(faults, errors.New("trust_forwarded_host needs trusted_proxies"))
		}
		if j := slices.IndexFunc(c.Gateways[:i], g.mayShareTablesWith); j >= 0 {
			faults = append(faults, fmt.Errorf(`its tables would share ARNs and tags with those of gateway %q; `+
				`add a line such as region = "eu-west-1" with a region other than %s, or give each gateway its own account_id`, c.Gateways[j].Name, g.ResolvedRegion()))
		}
		for _, fault := range faults {
			errs = append(errs, fmt.Errorf("gateway %q: %w", g.Name, fault))
		}
	}
	return errors.Join(errs...)
}

func (g Gateway) faults() (errs []error) {
	check := func(ok bool, format string, args ...any) {
		if !ok {
			errs = append(errs, fmt.Errorf(format, args...))
		}
	}
	check((g.Listen == "") == (g.Upstream == ""), "listen and upstream must be set together")
	_, _, err := net.SplitHostPort(g.Listen)
	check(g.Listen == "" || err == nil, "listen must be host:port, not %q", g.Listen)
	u, err := url.Parse(g.Upstream)
	check(err == nil && u.RawQuery == "" && u.User == nil && (g.Upstream == "" || isBaseURL(u.Scheme+"://"+u.Host)),
		"upstream must look like http://host:port, perhaps with a path")
	check(g.UpstreamCAFile == "" || strings.HasPrefix(g.Upstream, "https://"), "upstream_ca_file needs an https upstream")
	if g.Timeout != nil {
		err := setting.Positive("timeout_seconds", *g.Timeout)
		check(err == nil, "%w", err)
	}
	check(!g.TrustForwardedHost || g.Upstream != "" && g.ExternalHost == "", "trust_forwarded_host needs an upstream, and excludes external_host")
	forProxy := g.MaxSignedBodyBytes != nil || g.PassCredential || g.PreserveHost || g.Connection != ""

	switch g.Kind {
	case KindDynamoDB:
		check(g.Listen != "" || g.Upstream != "", "a dynamodb gateway needs listen and upstream")
		check(!forProxy && g.Service == "" && !g.AllowUnsignedPayload,
			"a dynamodb gateway takes none of service, allow_unsigned_payload, max_signed_body_bytes, pass_credential, preserve_host and connection")
	case "", "http":
		check(!forProxy || g.Upstream != "", "max_signed_body_bytes, pass_credential, preserve_host and connection need an upstream")
		check(g.SignedBodyLimit() > 0, "max_signed_body_bytes must be more than zero")
		check(connectionKey.MatchString(g.Connection), "connection must be kind/name, not %q", g.Connection)
		check(g.Connection == "" || !g.PassCredential, "connection and pass_credential both set the Authorization header; keep one")
	default:
		check(false, "kind must be http or dynamodb, not %q", g.Kind)
	}
	return errs
}
