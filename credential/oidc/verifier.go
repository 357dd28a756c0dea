// Package oidc verifies the bearer tokens of OpenID Connect providers, and
// offers that as net/http middleware. It needs no database.
//
// Verifying makes no network call and takes no lock. Each issuer has an
// immutable snapshot of its keys, which one background worker replaces. A token
// signed by a key that is not in the snapshot, whatever its kid, is refused at once,
// and wakes the worker.
//
// Checks run in this order: form, algorithm, key, signature, issuer and
// audience, times, type, binding, lifetime, required claims. A token that passed
// is remembered by its hash; when it comes again only the time is checked, and that
// its key is still accepted.
//
// A token must have an exp. One without a kid is accepted when exactly one
// current key fits. Keys for encryption, of unknown types, or RSA outside 2,048 to
// 8,192 bits are skipped; a set with no usable key, or with more than 256, counts
// as a failed fetch. Later fetches neither shorten nor extend a retired key's
// overlap.
//
// # Metrics
//
// Each has the attribute "issuer".
//
//   - lockstep.oidc.jwks.refreshes counts fetches, by "result": success or failure.
//   - lockstep.oidc.jwks.misses counts tokens whose key was unknown.
//   - lockstep.oidc.jwks.age is the time since the last good fetch.
//   - lockstep.oidc.jwks.keys is the number of keys honoured, by "state": current
//     or retired.
//   - lockstep.oidc.breaker.state is 0 when closed, 1 when half-open and 2 when open.
package oidc

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"

	"github.com/lockstep-cache/lockstep/internal/base/jwt"
)

// A Verifier checks tokens. It is safe for concurrent use.
type Verifier struct {
	issuers  []*issuer
	maxBytes int
	memo     *jwt.Memo[verified]
	metrics  *metrics
	stop     context.CancelFunc
	workers  sync.WaitGroup
}

// New starts a verifier, and waits until each issuer has been tried once or ctx
// is done. A provider that is down is no error: its tokens get ErrUnavailable
// until a fetch succeeds, unless the Store has its keys. Call Close to stop the
// workers.
func New(ctx context.Context, config Config) (*Verifier, error) {
	return new(Verifier).Successor(ctx, config)
}

// Successor is New for changed settings. An issuer that v has too starts with v's
// keys, so no token is refused for a provider that is down just then. v goes on
// verifying, also after Close, which is to follow at once.
func (v *Verifier) Successor(ctx context.Context, config Config) (*Verifier, error) {
	next, err := configure(config)
	if err != nil {
		return nil, err
	}
	for _, is := range next.issuers {
		if old := v.issuer(is.URL); old != nil && old.URL == is.URL {
			is.keys.Store(old.keys.Load().within(is.KeyOverlap - old.KeyOverlap))
		}
	}
	background, stop := context.WithCancel(context.Background())
	next.stop = stop
	for _, is := range next.issuers {
		next.workers.Go(func() { is.work(background) })
	}
	next.AwaitFirstFetch(ctx)
	if next.metrics, err = observe(config.MeterProvider, next.issuers); err != nil {
		stop()
		next.workers.Wait()
		return nil, fmt.Errorf("oidc: metrics: %w", err)
	}
	return next, nil
}

// AwaitFirstFetch waits until each issuer has been tried once or ctx is done. It is for a
// caller who has not let New or Successor wait for that.
func (v *Verifier) AwaitFirstFetch(ctx context.Context) {
	for _, is := range v.issuers {
		select {
		case <-is.tried:
		case <-ctx.Done():
		}
	}
}

func configure(config Config) (*Verifier, error) {
	if len(config.Issuers) == 0 {
		return nil, errors.New("oidc: no issuer is configured")
	}
	if err := positive("oidc: the token limit", &config.MaxTokenBytes, jwt.MaxBytes); err != nil {
		return nil, err
	}
	config.Logger = cmp.Or(config.Logger, slog.New(slog.DiscardHandler))
	v := &Verifier{maxBytes: config.MaxTokenBytes, memo: jwt.NewMemo[verified](cmp.Or(config.RememberedTokens, 1<<16))}
	for _, settings := range config.Issuers {
		settings, err := settings.withDefaults()
		if err != nil {
			return nil, err
		}
		for _, name := range append([]string{settings.URL}, settings.Aliases...) {
			if v.issuer(name) != nil {
				return nil, fmt.Errorf("oidc: issuer %q is configured twice", name)
			}
		}
		is := newIssuer(settings, config)
		if err := is.checkFiles(); err != nil {
			return nil, fmt.Errorf("oidc: issuer %q: %w", is.URL, err)
		}
		v.issuers = append(v.issuers, is)
	}
	return v, nil
}

// Issuer returns the settings, with their defaults, of the issuer that has that URL
// or alias. They share memory with the verifier's, so treat them as read-only.
func (v *Verifier) Issuer(name string) (Issuer, bool) {
	if is := v.issuer(name); is != nil {
		return is.Issuer, true
	}
	return Issuer{}, false
}

// Close stops the workers and waits for them.
func (v *Verifier) Close() {
	v.stop()
	v.workers.Wait()
	v.metrics.close()
}

func (v *Verifier) issuer(name string) *issuer {
	for _, is := range v.issuers {
		if is.URL == name || slices.Contains(is.Aliases, name) {
			return is
		}
	}
	return nil
}
