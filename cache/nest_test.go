package cache_test

import (
	"context"
	"testing"
	"time"

	"go.opentelemetry.io/otel/trace"

	"github.com/lockstep-cache/lockstep/cache"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
)

// over returns a cache whose values are those of inner, in each way that one can be built.
func over(t *testing.T, how string, domain *cache.Domain, inner *cache.Cache[string, string]) *cache.Cache[string, string] {
	config := rigConfig{Domain: domain}
	switch how {
	case "Load":
		config.Load = func(ctx context.Context, key string, _ *cache.Entry) (string, error) {
			ctx, cancel := context.WithTimeout(ctx, time.Second)
			defer cancel()
			return inner.Get(ctx, key)
		}
	case "LoadMany":
		config.LoadMany = func(ctx context.Context, keys []string, b *cache.Batch[string, string]) error {
			values, err := inner.GetMany(ctx, keys)
			for key, value := range values {
				b.Put(key, value)
			}
			return err
		}
	}
	return open(t, config)
}

func TestEntryGoesWithWhatItsLoaderRead(t *testing.T) {
	for _, how := range []string{"Load", "LoadMany"} {
		for end, ends := range map[string]func(*rig, *cache.Lease){
			"its tag":    func(r *rig, _ *cache.Lease) { r.domain.Invalidate("key:k") },
			"a late tag": func(r *rig, _ *cache.Lease) { r.domain.Invalidate("learnt") },
			"its key":    func(r *rig, _ *cache.Lease) { r.Invalidate("k") },
			"its cache":  func(r *rig, _ *cache.Lease) { r.InvalidateAll() },
			"its lease":  func(_ *rig, lease *cache.Lease) { lease.Release() },
		} {
			bubble(t, how+"/"+end, func(t *testing.T) {
				domain, lease := cache.NewLeasedDomain()
				lease.Renew(time.Now().Add(time.Hour))
				r := newRig(t, rigConfig{Domain: domain})
				r.miss("k", "v1", "learnt")
				// The top is two caches away, and in a domain that hears of nothing.
				top := &rig{t: t, Cache: over(t, how, cache.NewDomain(), over(t, how, domain, r.Cache))}
				receipt := top.read("k").gave("v1")
				domain.Invalidate("another")
				must.Equal(t, "current after another tag", receipt.Current(), true)

				ends(r, lease)
				must.Equal(t, "current", receipt.Current(), false)
				call := top.read("k")
				r.load().returns("v2")
				call.gave("v2")
			})
		}

		bubble(t, how+"/an absent key, and a load that is overtaken", func(t *testing.T) {
			r := newRig(t, rigConfig{})
			top := &rig{t: t, Cache: over(t, how, r.domain, r.Cache)}
			call := top.read("k")
			r.load().fails(cache.ErrNotFound)
			call.failed(cache.ErrNotFound)
			r.domain.Invalidate("key:k")

			top.read("k")
			slow := r.load()
			r.domain.Invalidate("key:k")
			slow.returns("v1")
			call = top.read("k")
			r.load().returns("v2")
			call.gave("v2")
		})
	}
}

type transactionKey struct{}

func TestLoaderSeesOnlyItsCallersTrace(t *testing.T) {
	seen := func(ctx context.Context) string {
		value, _ := ctx.Value(transactionKey{}).(string)
		return value + trace.SpanContextFromContext(ctx).TraceID().String()[:2]
	}
	load := func(ctx context.Context, _ string, _ *cache.Entry) (string, error) { return seen(ctx), nil }
	loadMany := func(ctx context.Context, keys []string, b *cache.Batch[string, string]) error {
		b.Put(keys[0], seen(ctx))
		return nil
	}
	ctx := trace.ContextWithSpanContext(t.Context(), trace.NewSpanContext(trace.SpanContextConfig{TraceID: trace.TraceID{0xab}}))
	ctx = context.WithValue(ctx, transactionKey{}, "uncommitted")
	for name, c := range map[string]struct {
		config rigConfig
		want   string
	}{
		"Load":               {rigConfig{Load: load}, "ab ab"},
		"LoadMany":           {rigConfig{LoadMany: loadMany}, "00 ab"}, // A gathered call belongs to no one caller.
		"LoadMany, disabled": {rigConfig{LoadMany: loadMany, Settings: cache.Settings{Disabled: true}}, "ab ab"},
	} {
		opened := open(t, c.config)
		one, err := opened.Get(ctx, "one")
		must.OK(t, err)
		many, err := opened.GetMany(ctx, []string{"many"})
		must.OK(t, err)
		must.Equal(t, name, one+" "+many["many"], c.want)
	}
}

func TestLoaderThatPeeksGoesWithThatEntry(t *testing.T) {
	bubble(t, "", func(t *testing.T) {
		r := newRig(t, rigConfig{})
		call := r.read("k")
		r.load().returns("v1")
		call.gave("v1")
		top := open(t, rigConfig{Domain: r.domain, Load: func(ctx context.Context, key string, _ *cache.Entry) (string, error) {
			value, _, _ := r.Peek(ctx, key)
			return value, nil
		}})
		value, receipt, _ := top.Read(t.Context(), "k")
		must.Equal(t, "the value", value, "v1")
		r.domain.Invalidate("key:k")
		must.Equal(t, "it is current", receipt.Current(), false)
	})
}
