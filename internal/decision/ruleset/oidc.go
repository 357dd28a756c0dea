package ruleset

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/lockstep-cache/lockstep/credential/oidc"
	"github.com/lockstep-cache/lockstep/internal/base/setting"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
	"github.com/lockstep-cache/lockstep/internal/decision/policy"
)

// OIDC is an issuer whose tokens are accepted. oidc.Issuer describes each
// setting; one that is nil takes the oidc package's default.
type OIDC struct {
	Issuer           string            `toml:"issuer"`
	Audience         []string          `toml:"audience,omitzero"`
	JWKSURL          string            `toml:"jwks_url,omitzero"`
	Algorithms       []string          `toml:"algorithms,omitzero"`
	PermissionClaims []string          `toml:"permission_claims,omitzero"`
	RequiredClaims   map[string]string `toml:"required_claims,omitzero,inline"`

	Aliases            []string `toml:"issuer_aliases,omitzero"`
	AudienceClaim      string   `toml:"audience_claim,omitzero"`
	LogoutAudience     []string `toml:"logout_audience,omitzero"`
	RequiredType       string   `toml:"required_type,omitzero"`
	ProxyChecksBinding bool     `toml:"proxy_checks_binding,omitzero"`
	JWKSFile           string   `toml:"jwks_file,omitzero"`
	CAFile             string   `toml:"ca_file,omitzero"`
	BearerTokenFile    string   `toml:"bearer_token_file,omitzero"`

	// ConditionClaims become condition keys when a token is exchanged for a role's session.
	ConditionClaims []string `toml:"condition_claims,omitzero"`
	// AccountID, when empty, is the default account.
	AccountID string `toml:"account_id,omitzero"`
	// Policy is an IAM policy document for all the issuer's principals.
	Policy string `toml:"policy,omitzero,multiline"`

	MaxLifetime      *setting.Seconds `toml:"max_lifetime_seconds,omitzero"`
	ClockSkew        *setting.Seconds `toml:"clock_skew_seconds,omitzero"`
	KeyOverlap       *setting.Seconds `toml:"key_overlap_seconds,omitzero"`
	Refresh          *setting.Seconds `toml:"refresh_seconds,omitzero"`
	MaxStale         *setting.Seconds `toml:"max_stale_seconds,omitzero"`
	KeyCooldown      *setting.Seconds `toml:"key_cooldown_seconds,omitzero"`
	IssuerCooldown   *setting.Seconds `toml:"issuer_cooldown_seconds,omitzero"`
	FetchTimeout     *setting.Seconds `toml:"fetch_timeout_seconds,omitzero"`
	MinBackoff       *setting.Seconds `toml:"min_backoff_seconds,omitzero"`
	MaxBackoff       *setting.Seconds `toml:"max_backoff_seconds,omitzero"`
	BreakerTimeout   *setting.Seconds `toml:"breaker_timeout_seconds,omitzero"`
	Jitter           *float64         `toml:"jitter,omitzero"`
	BreakerFailures  *int             `toml:"breaker_failures,omitzero"`
	MaxDocumentBytes *int             `toml:"max_document_bytes,omitzero"`
}

// Settings returns the oidc package's form of o, and its policy if it has one.
func (o OIDC) Settings() (oidc.Issuer, *policy.Policy, error) {
	var errs []error
	duration := func(name string, s *setting.Seconds) time.Duration {
		if s == nil {
			return 0
		}
		errs = append(errs, setting.Positive(name, *s))
		return s.Duration()
	}
	// The library spells "none" as a negative value, since its zero is the default.
	durationOrNone := func(name string, s *setting.Seconds) time.Duration {
		if s != nil && *s == 0 {
			return -1
		}
		return duration(name, s)
	}
	count := func(name string, n *int) int {
		if n == nil {
			return 0
		}
		if *n < 1 || *n > 1<<30 {
			errs = append(errs, fmt.Errorf("%s must be from 1 to %d, not %d", name, 1<<30, *n))
		}
		return *n
	}
	issuer := oidc.Issuer{
		URL: o.Issuer, Audience: o.Audience, JWKSURL: o.JWKSURL, Algorithms: o.Algorithms,
		PermissionClaims: o.PermissionClaims, RequiredClaims: o.RequiredClaims,
		Aliases: o.Aliases, AudienceClaim: o.AudienceClaim, LogoutAudience: o.LogoutAudience,
		RequiredType: o.RequiredType, ProxyChecksBinding: o.ProxyChecksBinding,
		JWKSFile: o.JWKSFile, CAFile: o.CAFile, BearerTokenFile: o.BearerTokenFile,
		MaxLifetime:      duration("max_lifetime_seconds", o.MaxLifetime),
		ClockSkew:        durationOrNone("clock_skew_seconds", o.ClockSkew),
		KeyOverlap:       durationOrNone("key_overlap_seconds", o.KeyOverlap),
		RefreshInterval:  duration("refresh_seconds", o.Refresh),
		MaxStale:         duration("max_stale_seconds", o.MaxStale),
		KeyCooldown:      duration("key_cooldown_seconds", o.KeyCooldown),
		IssuerCooldown:   duration("issuer_cooldown_seconds", o.IssuerCooldown),
		FetchTimeout:     duration("fetch_timeout_seconds", o.FetchTimeout),
		MinBackoff:       duration("min_backoff_seconds", o.MinBackoff),
		MaxBackoff:       duration("max_backoff_seconds", o.MaxBackoff),
		BreakerTimeout:   duration("breaker_timeout_seconds", o.BreakerTimeout),
		BreakerFailures:  count("breaker_failures", o.BreakerFailures),
		MaxDocumentBytes: count("max_document_bytes", o.MaxDocumentBytes),
	}
	if o.Jitter != nil {
		if issuer.Jitter = *o.Jitter; issuer.Jitter < 0 {
			errs = append(errs, errors.New("jitter must not be negative"))
		} else if issuer.Jitter == 0 {
			issuer.Jitter = -1
		}
	}
	if o.AccountID != "" && !auth.ValidAccountID(o.AccountID) {
		errs = append(errs, errors.New("account_id must be 12 digits"))
	}
	if slices.Contains(o.ConditionClaims, "") {
		errs = append(errs, errors.New("condition_claims has an empty name"))
	}
	var compiled *policy.Policy
	if o.Policy != "" {
		var err error
		_, name, _ := strings.Cut(strings.ToLower(o.Issuer), "://")
		reviewer := policy.Reviewer{Holder: policy.IssuerHolder, Providers: policy.Providers{name: nil, strings.TrimSuffix(name, "/"): nil}}
		if compiled, err = reviewer.Accept([]byte(o.Policy)); err != nil {
			errs = append(errs, fmt.Errorf("policy: %w", err))
		}
	}
	if err := errors.Join(errs...); err != nil {
		return issuer, nil, fmt.Errorf("oidc: issuer %q: %w", o.Issuer, err)
	}
	return issuer, compiled, issuer.Validate()
}

func (o OIDC) sharesName(other OIDC) bool {
	return slices.ContainsFunc(append([]string{o.Issuer}, o.Aliases...), func(name string) bool {
		return name == other.Issuer || slices.Contains(other.Aliases, name)
	})
}

func validateOIDC(issuers []OIDC) error {
	var errs []error
	for i, o := range issuers {
		_, _, err := o.Settings()
		if err == nil && slices.ContainsFunc(issuers[:i], o.sharesName) {
			err = fmt.Errorf("oidc: issuer %q is configured twice", o.Issuer)
		}
		if err != nil {
			errs = append(errs, fmt.Errorf("auth.%w", err))
		}
	}
	return errors.Join(errs...)
}
