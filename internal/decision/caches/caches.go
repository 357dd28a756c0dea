// Package caches declares the frontend's caches on one set of settings, and
// keeps the list that the metrics endpoint and shutdown need.
package caches

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strings"

	"go.opentelemetry.io/otel/metric"

	"github.com/lockstep-cache/lockstep/cache"
	"github.com/lockstep-cache/lockstep/internal/catalog"
)

// Set is a replica's caches. Add to it only before anything reads it.
type Set struct {
	Domain   *cache.Domain
	Settings cache.Settings
	// Preload lets the caches that can list their keys hold them all.
	Preload       bool
	Logger        *slog.Logger
	MeterProvider metric.MeterProvider
	Policies      Policies

	stats   []counted
	closers []func()
	onClose []func()
	err     error
}

type counted struct {
	name  string
	stats func() cache.Stats
}

// Add declares a cache, on the set's domain and settings. If that fails it
// returns nil and Err says why, so that a list of declarations needs one check.
func Add[K comparable, V any](s *Set, cfg cache.Config[K, V]) *cache.Cache[K, V] {
	cfg.MeterProvider = s.MeterProvider
	c := AddUncounted(s, cfg)
	if c != nil {
		s.stats = append(s.stats, counted{cfg.Name, c.Stats})
	}
	return c
}

// AddUncounted is Add for a cache whose reader keeps the value and its receipt. Such a
// reader never hits, so the cache is left out of the counters.
func AddUncounted[K comparable, V any](s *Set, cfg cache.Config[K, V]) *cache.Cache[K, V] {
	cfg.Domain, cfg.Settings, cfg.Logger = s.Domain, s.Settings, s.Logger
	if !s.Preload {
		cfg.Preload = nil
	} else if cfg.Preload != nil {
		cfg.Preload.UntilInvalidated = cfg.Equal != nil // Without it, entries could not be verified.
	}
	if load := cfg.Load; load != nil {
		cfg.Load = func(ctx context.Context, key K, e *cache.Entry) (V, error) {
			return load(catalog.Unawaited(ctx), key, e)
		}
	}
	if load := cfg.LoadMany; load != nil {
		cfg.LoadMany = func(ctx context.Context, keys []K, b *cache.Batch[K, V]) error {
			return load(catalog.Metered(catalog.Unawaited(ctx), b.Reserve), keys, b)
		}
	}
	c, err := cache.New(cfg)
	if err != nil {
		s.err = errors.Join(s.err, fmt.Errorf("cache %s: %w", cfg.Name, err))
		return nil
	}
	s.closers = append(s.closers, c.Close)
	return c
}

// Single declares the cache of one small value, which is preloaded. load
// returns cache.ErrNotFound if there is none.
func Single[V any](s *Set, name, tag string, load func(context.Context) (V, error)) *cache.Cache[struct{}, V] {
	return Add(s, One(name, tag, load))
}

// One is the declaration of a Single, for a caller that adjusts it. Each of learn gives a further tag of the value.
func One[V any](name, tag string, load func(context.Context) (V, error), learn ...func(V) string) cache.Config[struct{}, V] {
	type only = struct{}
	return cache.Config[only, V]{
		Name: name,
		Tags: func(only) []string { return []string{tag} },
		LoadMany: func(ctx context.Context, _ []only, b *cache.Batch[only, V]) error {
			value, err := load(ctx)
			if err == nil {
				var tags []string
				for _, tagOf := range learn {
					tags = append(tags, tagOf(value))
				}
				b.Put(only{}, value, tags...)
			} else if !errors.Is(err, cache.ErrNotFound) {
				return err
			}
			return nil
		},
		Preload: &cache.Preload[only]{
			List:  func(context.Context, *only, int) ([]only, error) { return []only{{}}, nil },
			KeyOf: func(heard string) (only, bool) { return only{}, heard == tag },
		},
		Size: func(only, V) int { return 1 << 10 },
	}
}

// Tagged is the Tags of a cache whose keys have a tag of each kind.
func Tagged(kinds ...func(id string) string) func(string) []string {
	return func(id string) []string {
		tags := make([]string, len(kinds))
		for i, tag := range kinds {
			tags[i] = tag(id)
		}
		return tags
	}
}

// Listed is the Preload of a cache that is Tagged with those kinds. list is
// given an empty id at first.
func Listed(list func(ctx context.Context, after string, limit int) ([]string, error), kinds ...func(id string) string) *cache.Preload[string] {
	prefixes := Tagged(kinds...)("")
	return &cache.Preload[string]{
		List: func(ctx context.Context, after *string, limit int) ([]string, error) {
			return list(ctx, *cmp.Or(after, new("")), limit)
		},
		KeyOf: func(tag string) (string, bool) {
			for _, prefix := range prefixes {
				if id, ok := strings.CutPrefix(tag, prefix); ok {
					return id, true
				}
			}
			return "", false
		},
	}
}

// Err reports the declarations that failed.
func (s *Set) Err() error { return s.err }

// Stats returns each cache's counters by its name.
func (s *Set) Stats() map[string]cache.Stats {
	byName := map[string]cache.Stats{}
	for _, m := range s.stats {
		byName[m.name] = m.stats()
	}
	return byName
}

// OnClose has Close run fn, for background work that belongs with a cache.
func (s *Set) OnClose(fn func()) { s.onClose = append(s.onClose, fn) }

// Close closes every cache.
func (s *Set) Close() {
	for _, fn := range s.onClose {
		fn()
	}
	for _, closeCache := range s.closers {
		closeCache()
	}
}
