// Package shared runs a mint function once for a whole fleet. One replica
// mints and stores the sealed token in Postgres, and the fanout hands it to the
// others. They share the schedule and the breaker too.
//
// It needs the schema that migrations.Connections installs.
//
// # One mint at a time
//
// The token, its schedule and its breaker are one row of
// lockstep_credential.credentials; deleting the row forces a new mint. When a mint
// is due, one replica locks the row for the policy's MintTimeout plus a margin,
// which is a fifth of the timeout and at least a second.
//
//   - If the holder is killed or paused, another replica takes over one more
//     margin after the lock lapses: 14 seconds in all by default.
//   - A paused holder that resumes does not start its mint, and cannot overwrite
//     a newer token.
//   - If the caller leaves, or Close is called, the mint is finished and stored.
//   - If the new token cannot be stored, the holder logs at ERROR, keeps it in
//     memory and retries, renewing its lock if it can. Close waits up to 20
//     seconds for that.
//   - If the issuer is down, the fleet counts failures together and sends one probe.
//
// # Changing keys
//
// Deploy credential.NewSealer(old, new) to every replica, then NewSealer(new,
// old). Call [Reseal], and drop the old key.
package shared

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/lockstep-cache/lockstep/credential"
	"github.com/lockstep-cache/lockstep/credential/internal/keeper"
	"github.com/lockstep-cache/lockstep/credential/internal/pace"
	"github.com/lockstep-cache/lockstep/fanout"
)

// Provider is a [credential.Refusable] source whose token every replica shares.
type Provider struct {
	pool   *pgxpool.Pool
	key    keeper.Key
	keeper *keeper.Keeper
}

// New returns once the fleet has a valid token under cfg.Name, minting one if
// need be, and fails if there is none to be had. ctx covers only that.
//
// The name is required. Give every replica the same name, policy and keys. The
// observer hears of the mints that this replica runs. A mint's error reaches
// callers as text, since it may come from another replica, and is stored
// unsealed.
func New(ctx context.Context, pool *pgxpool.Pool, node *fanout.Node, sealer credential.Sealer, cfg credential.Config) (*Provider, error) {
	switch {
	case cfg.Mint == nil:
		return nil, fmt.Errorf("%w: Config.Mint is nil", credential.ErrUnconfigured)
	case cfg.Name == "":
		return nil, fmt.Errorf("%w: Config.Name is empty", credential.ErrUnconfigured)
	}
	if err := keeper.CheckName("Config.Name", cfg.Name); err != nil {
		return nil, fmt.Errorf("shared: %w", err)
	}
	policy, err := pace.Policy(cfg.Policy).Resolve()
	if err != nil {
		return nil, fmt.Errorf("shared: %w", err)
	}
	p := &Provider{pool: pool, key: keeper.Key{Name: cfg.Name}}
	p.keeper, err = keeper.Start(keeper.Config{
		Pool: pool, Node: node, Sealer: sealer, Only: cfg.Name, Name: cfg.Name, Policy: policy,
		Observer: cfg.Observer, Logger: cfg.Logger, MeterProvider: cfg.MeterProvider,
		Mint: func(ctx context.Context, job keeper.Job) keeper.Result {
			token, err := cfg.Mint.Mint(ctx, job.Current.Token())
			r := keeper.Result{Grant: keeper.Grant{Access: token.Value, ExpiresAt: token.ExpiresAt}, Err: err}
			if !token.ExpiresAt.IsZero() {
				r.RefreshAt = time.Now().Add(policy.RefreshAfter(time.Until(token.ExpiresAt)))
			}
			return r
		},
	})
	if err != nil {
		return nil, err
	}
	if _, err := p.Token(ctx); err != nil {
		p.Close()
		return nil, fmt.Errorf("shared: first token: %w", err)
	}
	return p, nil
}

// Token returns the fleet's token. While that is valid and the node holds its
// lease, Token reads only memory and does not allocate; without the lease it
// reads Postgres. Once the token has expired it waits for the next mint on any
// replica, or fails at once with [credential.ErrBreakerOpen].
func (p *Provider) Token(ctx context.Context) (credential.Token, error) {
	token, err := p.keeper.Token(ctx, p.key, keeper.Owner{})
	if err == nil || !errors.Is(err, keeper.ErrNotFound) {
		return token, err
	}
	// The first replica gets here, and any replica after the row was deleted.
	_, err = p.pool.Exec(ctx, `
		INSERT INTO lockstep_credential.credentials (kind, name, refresh_at) VALUES ('', $1, now())
		ON CONFLICT DO NOTHING`, p.key.Name)
	if err != nil {
		return credential.Token{}, fmt.Errorf("shared: register %s: %w", p.key.Name, err)
	}
	p.keeper.Forget(p.key)
	return p.keeper.Token(ctx, p.key, keeper.Owner{})
}

// Refused implements [credential.Refusable]. The mint and the cooldown are the
// fleet's, however many replicas report the token.
func (p *Provider) Refused(ctx context.Context, value string) (credential.Token, error) {
	token, err := p.keeper.Refused(ctx, p.key, "", value)
	if errors.Is(err, keeper.ErrNotFound) {
		return p.Token(ctx)
	}
	return token, err
}

// Close waits for a mint in flight on this replica to finish and be stored.
// Call it before closing the node and the pool.
func (p *Provider) Close() { p.keeper.Close() }
