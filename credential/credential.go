// Package credential keeps an outbound token fresh. You supply one function
// that mints a token; a [Provider] calls it ahead of each expiry, keeps serving
// the valid token while minting fails, and backs off behind a circuit breaker.
//
// This package needs no database. To mint once for a whole fleet, give the same
// function to package shared. Package oauth manages OAuth connections on top of
// that, and package history records what happened to them.
//
// # Failures
//
// By default a failed mint is tried again after 1, 2, 4 and 8 seconds, and then
// the breaker opens. Callers that wait on an expired token bring a retry forward
// to one second after the last failure.
//
// # Refusals
//
// An issuer may end a token early. Tell a [Refusable] source when a server refuses
// its token, as [Transport] does, and it mints another.
//
// # Metrics
//
// The attribute "credential" is [Config.Name], or "oauth" for all of package
// oauth's connections together.
//
//   - lockstep.credential.refreshes counts the mints that this process ran, by
//     "outcome": succeeded, failed, revoked or unstored.
//   - lockstep.credential.breaker.state is the number of credentials in each
//     "state": closed, open or half_open.
//   - lockstep.credential.lifetime_left is the seconds left of the token that
//     expires first.
package credential

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"go.opentelemetry.io/otel/metric"
)

var (
	// ErrUnconfigured means that a required field is missing. The message names it.
	ErrUnconfigured = errors.New("credential: unconfigured")
	// ErrBreakerOpen means that the token has expired and that minting has
	// failed too often to be tried again yet.
	ErrBreakerOpen = errors.New("credential: breaker open")
	// ErrClosed means that a mint was needed after Close.
	ErrClosed = errors.New("credential: closed")
)

// Token is a secret and its expiry. Package fmt and package slog print it
// without the secret.
type Token struct {
	Value string
	// ExpiresAt is zero for a token that never expires, and is replaced only if refused.
	ExpiresAt time.Time
}

// Valid reports whether t has a value that has not expired.
func (t Token) Valid() bool {
	// An issuer goes by the wall clock, which also runs while the host is suspended.
	return t.Value != "" && (t.ExpiresAt.IsZero() || time.Now().Before(t.ExpiresAt.Round(0)))
}

// String describes t without its value.
func (t Token) String() string {
	if t.ExpiresAt.IsZero() {
		return "token(no expiry)"
	}
	return "token(expires " + t.ExpiresAt.UTC().Format(time.RFC3339) + ")"
}

// GoString keeps the value out of %#v.
func (t Token) GoString() string { return t.String() }

// LogValue keeps the value out of logs.
func (t Token) LogValue() slog.Value { return slog.StringValue(t.String()) }

// A MintFunc obtains a new token. previous is the token being replaced, for
// credentials that renew themselves; it is zero the first time and may have
// expired. The function must return when ctx ends. Its error is logged and
// handed to callers, so it must hold no secret.
type MintFunc func(ctx context.Context, previous Token) (Token, error)

// Mint calls f, and turns a panic, an empty token or an expired one into an error.
func (f MintFunc) Mint(ctx context.Context, previous Token) (token Token, err error) {
	defer func() {
		if r := recover(); r != nil {
			token, err = Token{}, fmt.Errorf("the mint function panicked: %v", r)
		}
	}()
	switch token, err = f(ctx, previous); {
	case err != nil:
		return Token{}, err
	case token.Value == "":
		return Token{}, errors.New("the mint function returned an empty token")
	case !token.Valid():
		return Token{}, fmt.Errorf("the mint function returned an expired %v", token)
	}
	return token, nil
}

// A Source hands out a valid token. It is safe for concurrent use.
type Source interface {
	Token(ctx context.Context) (Token, error)
}

// A Refusable is a Source that can replace a token before it expires. This
// module's sources all are.
type Refusable interface {
	Source
	// Refused reports that a server refused the token with that value, and returns
	// the one to use now. If the value is still current, it waits for one mint that
	// all who report it share, and which outlives ctx. It costs no more than Token
	// for a value that has been replaced, during [Policy.RefusalCooldown], when it
	// returns the same token, and while minting fails, when it returns that error.
	//
	// A refusal alone never removes a token, since an outsider may be able to provoke one.
	Refused(ctx context.Context, value string) (Token, error)
}

// RefusalPatience is how long [Transport] holds back a 401 while its token is replaced.
const RefusalPatience = 2 * time.Second

// Policy says when to mint. The zero value is the default policy.
type Policy struct {
	// RefreshFraction is the part of a token's lifetime after which it is
	// refreshed. Zero means 0.8; other values are clamped to 0–1.
	RefreshFraction float64
	// Jitter is the largest part of that delay by which a refresh is pulled
	// earlier, drawn once per token. Zero means 0.1; negative means none.
	Jitter float64
	// MintTimeout bounds one mint. Zero means 10 seconds.
	MintTimeout time.Duration
	// BreakerFailures is how many failures in a row open the breaker. Zero means 5.
	BreakerFailures int
	// BreakerCooldown is how long it stays open before one probe. Zero means a minute.
	BreakerCooldown time.Duration
	// RefreshFloor is how long before expiry a refresh starts at the latest,
	// whatever the fractions. It takes at most half of a token's lifetime, so that
	// a short token is not minted over and over. Zero means 30 seconds.
	RefreshFloor time.Duration
	// RefusalCooldown is how long after one refusal has caused a mint no other does.
	// It doubles while refusals keep coming, up to 16 times as long. Zero means 30 seconds.
	RefusalCooldown time.Duration
}

// Config configures a [Provider]. Only Mint is required.
type Config struct {
	// Name identifies the credential in errors, logs and metrics. Empty means "default".
	Name string
	Mint MintFunc
	Policy
	Observer Observer
	// Logger hears of failures. Nil discards them.
	Logger *slog.Logger
	// MeterProvider receives the metrics. Nil means none.
	MeterProvider metric.MeterProvider
}

// BreakerState is the state of the circuit breaker around a mint function.
type BreakerState string

// The states of a breaker.
const (
	BreakerClosed   BreakerState = "closed"
	BreakerOpen     BreakerState = "open"
	BreakerHalfOpen BreakerState = "half_open" // the one probe is in flight
)

// Observer hears what a provider does. Nil functions are skipped. They are
// called in order on the goroutine that mints, and must not block.
type Observer struct {
	// OnBreaker hears each transition.
	OnBreaker func(from, to BreakerState)
	// OnMint hears each outcome, with the lifetime left of the new token or,
	// when err is not nil, of the cached one. left is zero for a token that has
	// expired or never will.
	OnMint func(left time.Duration, err error)
}
