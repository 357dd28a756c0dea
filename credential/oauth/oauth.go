// Package oauth keeps a fleet's OAuth 2.0 connections alive: client credentials,
// and authorization code with PKCE. Each token is refreshed ahead of expiry by
// one replica, so a provider that rotates refresh tokens never sees one twice.
// What happens to a connection is recorded in package history's Postgres store.
//
// It needs the schema that migrations.Connections installs.
//
// Methods that change a connection take the caller's pool or transaction. The
// change reaches connected replicas milliseconds after it commits; call the
// fanout node's Confirm to know that it is in force on all of them.
//
// # Refreshing
//
// The schedule is that of [credential.Policy], applied to the access token's
// lifetime or to the refresh token's if that is shorter. [Manager.Refused] and
// [Manager.Refresh] bring a refresh forward. Replicas take turns as in package
// shared. A provider's reply, in JSON or form-encoded, is read as follows:
//
//   - invalid_grant, bad_refresh_token or invalid_refresh_token in answer to a
//     refresh token deletes the token. Someone must connect again. So does a code
//     that asks for a person, such as interaction_required, and a code or description
//     which says that the refresh token is invalid, expired, revoked or already used.
//   - A reply with the status 408, 429 or 5xx, or one that also blames the client's
//     credentials or a rate limit, keeps the grant and is retried, as is any other
//     error. So are HTML, an empty body, a body
//     over 1 MiB, a timeout and a redirect, which is never followed.
//   - A token_type of DPoP, PoP, MAC or N_A is such an error. Any other is taken
//     for Bearer.
//   - Without a refresh_token, the old one is kept.
//   - expires_in may be a string. If it is absent or negative, the connection's
//     default lifetime applies, or else [Config.DefaultLifetime].
//   - An expires_in of 0 means expired: callers wait while the provider is asked
//     again. It counts as absent once it has lasted 3 seconds (15 for a token that
//     had a lifetime) or has come with two different tokens, and at once if the
//     token cannot be renewed.
//   - If the same token comes back with no later expiry, it is asked for again only
//     RefreshFloor before that, and when it has expired.
//   - A refresh_expires_in of 0 means that the expiry is unknown.
//
// A refresh that is retried, and a flow that fails, are logged at WARN.
package oauth

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"go.opentelemetry.io/otel/metric"

	"github.com/lockstep-cache/lockstep/credential"
	"github.com/lockstep-cache/lockstep/credential/history"
	"github.com/lockstep-cache/lockstep/credential/internal/keeper"
	"github.com/lockstep-cache/lockstep/credential/internal/pace"
	"github.com/lockstep-cache/lockstep/fanout"
)

var (
	// ErrInvalid means bad input. The message names the field.
	ErrInvalid = errors.New("invalid connection")
	// ErrNotFound means that no connection has the key.
	ErrNotFound = keeper.ErrNotFound
	// ErrWrongOwner means that the connection is not the given owner's.
	ErrWrongOwner = keeper.ErrWrongOwner
	// ErrNotConnected means that a person has to authorize the connection: it
	// never had a grant, or the grant has ended.
	ErrNotConnected = keeper.ErrNotConnected
	// ErrRefreshFailed means that a new token was needed and the provider gave
	// none. The grant is kept. The error is also [credential.ErrBreakerOpen]
	// while the breaker is.
	ErrRefreshFailed = keeper.ErrMintFailed
	// ErrUnchanged means that [Manager.Refresh] could get no other token.
	ErrUnchanged = errors.New("the token is unchanged")
	// ErrInvalidState means that a callback belongs to no flow in progress.
	ErrInvalidState = errors.New("the state is unknown, used or expired: connect again")
	// ErrNotAuthorized means that the provider ended a flow without a grant.
	ErrNotAuthorized = errors.New("the provider did not authorize the connection")
)

// DB is a *pgxpool.Pool, a *pgx.Conn or a pgx.Tx.
type DB interface {
	Begin(ctx context.Context) (pgx.Tx, error)
}

// Config configures a [Manager]. The zero value is usable. Give every replica
// the same one.
type Config struct {
	// Policy says when tokens are refreshed. Its MintTimeout bounds each call
	// to a provider.
	credential.Policy
	// DefaultLifetime is assumed of a token whose provider states none. Zero
	// means an hour. A token that could not be renewed is instead kept for ever.
	DefaultLifetime time.Duration
	// StateLifetime is how long a person has to authorize. Zero means 10 minutes.
	StateLifetime time.Duration
	// Transport reaches the providers. Nil means one that honours the proxy
	// variables and dials afresh for each call.
	Transport http.RoundTripper
	// Logger hears of failures. Nil discards them.
	Logger *slog.Logger
	// MeterProvider receives the metrics, which cover all connections together.
	// Nil means none.
	MeterProvider metric.MeterProvider
}

// Manager is one replica's access to the connections, and its share in keeping
// them alive.
type Manager struct {
	cfg    Config
	policy pace.Policy
	pool   *pgxpool.Pool
	sealer credential.Sealer
	keeper *keeper.Keeper
}

// Start begins the keep-alive. Call Close before closing the node and the pool.
func Start(pool *pgxpool.Pool, node *fanout.Node, sealer credential.Sealer, cfg Config) (*Manager, error) {
	policy, err := pace.Policy(cfg.Policy).Resolve()
	if err != nil {
		return nil, fmt.Errorf("oauth: %w", err)
	}
	if cfg.DefaultLifetime < 0 || cfg.StateLifetime < 0 {
		return nil, errors.New("oauth: DefaultLifetime and StateLifetime must not be negative")
	}
	cfg.DefaultLifetime = cmp.Or(cfg.DefaultLifetime, time.Hour)
	cfg.StateLifetime = cmp.Or(cfg.StateLifetime, 10*time.Minute)
	cfg.Logger = cmp.Or(cfg.Logger, slog.New(slog.DiscardHandler))
	if cfg.Transport == nil {
		// On a reused connection that the provider has just closed, there is no
		// telling whether a refresh token was spent.
		cfg.Transport = &http.Transport{
			Proxy: http.ProxyFromEnvironment, DisableKeepAlives: true, MaxResponseHeaderBytes: 64 << 10,
			TLSHandshakeTimeout: policy.MintTimeout,
		}
	}
	m := &Manager{cfg: cfg, policy: policy, pool: pool, sealer: sealer}
	m.keeper, err = keeper.Start(keeper.Config{
		Pool: pool, Node: node, Sealer: sealer, Name: "oauth", Policy: policy, Mint: m.refresh,
		Logger: cfg.Logger, MeterProvider: cfg.MeterProvider,
	})
	if err != nil {
		return nil, err
	}
	return m, nil
}

// Close waits for the refreshes that this replica has sent to finish and be stored.
func (m *Manager) Close() { m.keeper.Close() }

// Token returns a connection's access token. While that is valid and the node
// holds its lease, Token reads only memory and does not allocate; without the
// lease it reads Postgres. If the keep-alive has let the token expire, Token
// refreshes it or waits for the replica that does. A refresh outlives ctx.
func (m *Manager) Token(ctx context.Context, key Key) (credential.Token, error) {
	return m.token(ctx, key, keeper.Owner{})
}

// OwnedToken is Token for a connection that must belong to owner. One that does
// not is never refreshed on this caller's behalf.
func (m *Manager) OwnedToken(ctx context.Context, key Key, owner string) (credential.Token, error) {
	return m.token(ctx, key, keeper.Owner{Check: true, ID: owner})
}

func (m *Manager) token(ctx context.Context, key Key, owner keeper.Owner) (credential.Token, error) {
	if err := key.Validate(); err != nil {
		return credential.Token{}, err
	}
	return m.keeper.Token(ctx, keeper.Key(key), owner)
}

// Source presents one connection as a source, which is [credential.Refusable].
// The connection need not exist yet.
func (m *Manager) Source(key Key) credential.Source { return source{m, key} }

type source struct {
	manager *Manager
	key     Key
}

func (s source) Token(ctx context.Context) (credential.Token, error) {
	return s.manager.Token(ctx, s.key)
}

func (s source) Refused(ctx context.Context, value string) (credential.Token, error) {
	return s.manager.Refused(ctx, "", s.key, value)
}

// record writes an event through db. A failure is only logged.
func (m *Manager) record(ctx context.Context, db history.DB, e history.Event) {
	(&history.Writer{Store: history.NewPostgres(db), Logger: m.cfg.Logger}).Record(ctx, e)
}
