package cache

import (
	"context"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"go.opentelemetry.io/otel/trace"
)

// loading counts the loaders and views that are running, in any domain, since one may read
// the caches of another. While there are none, a hit need not search its context.
var loading atomic.Int32

// A nest collects what a loader or a view reads from caches with the context that it was
// given. Its result is then good only for as long as all of that is.
type nest struct {
	mu     sync.Mutex
	bases  map[*basis]struct{}
	until  time.Time
	closed bool
}

type nestKey struct{}

// during runs a loader.
func (n *nest) during(ctx context.Context, load func(context.Context) error) error {
	loading.Add(1)
	defer loading.Add(-1)
	return load(context.WithValue(ctx, nestKey{}, n))
}

// dependOn tells the loader or view that ctx belongs to, if any, what it has read.
func dependOn(ctx context.Context, b *basis) {
	if loading.Load() > 0 {
		addToNest(ctx, b)
	}
}

func addToNest(ctx context.Context, b *basis) {
	n, _ := ctx.Value(nestKey{}).(*nest)
	if n == nil {
		return
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.bases == nil {
		n.bases = map[*basis]struct{}{}
	}
	if !n.closed {
		n.bases[b] = struct{}{}
	}
}

// ValidUntil says that the result of the loader or view that ctx belongs to is right only
// before a time, by the wall clock. From then on it is neither served nor current, even while
// witnesses carry the lease. With a time that has passed, the result is not kept at all.
func ValidUntil(ctx context.Context, t time.Time) {
	if n, _ := ctx.Value(nestKey{}).(*nest); n != nil && !t.IsZero() {
		n.mu.Lock()
		defer n.mu.Unlock()
		if n.until.IsZero() || t.Before(n.until) {
			n.until = t.Round(0)
		}
	}
}

// close returns nil if the loader read nothing, and gave no time.
func (n *nest) close() *inner {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.closed = true
	if len(n.bases) == 0 && n.until.IsZero() {
		return nil
	}
	return &inner{slices.Collect(maps.Keys(n.bases)), n.until}
}

// inner is what a result depends on beside its tags.
type inner struct {
	bases []*basis  // of the entries of other caches that it was made from
	until time.Time // zero for no limit
}

func (in *inner) lapsed() bool {
	return in != nil && !in.until.IsZero() && !time.Now().Before(in.until)
}

// passOn makes whoever ctx belongs to depend on the same entries.
func (in *inner) passOn(ctx context.Context) {
	if in != nil {
		ValidUntil(ctx, in.until)
		for _, b := range in.bases {
			dependOn(ctx, b)
		}
	}
}

func (in *inner) current() bool {
	return !in.lapsed() && !slices.ContainsFunc(in.bases, func(b *basis) bool { return !Receipt{b}.Current() })
}

// invalidated leaves leases out, since they come back.
func (in *inner) invalidated() bool {
	return in.lapsed() || slices.ContainsFunc(in.bases, func(b *basis) bool { return b.scope == nil || b.invalidated() })
}

// isolated returns a context that ends with ctx, and has none of its values but the span.
func isolated(ctx context.Context) context.Context {
	return trace.ContextWithSpan(valueless{ctx}, trace.SpanFromContext(ctx))
}

type valueless struct{ context.Context }

func (valueless) Value(any) any { return nil }
