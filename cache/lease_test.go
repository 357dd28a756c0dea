package cache_test

import (
	"context"
	"testing"
	"time"

	"github.com/lockstep-cache/lockstep/internal/testkit/must"

	"github.com/lockstep-cache/lockstep/cache"
)

const leaseLength = time.Second

func TestLease(t *testing.T) {
	leased := func(name string, test func(t *testing.T, r *rig, lease *cache.Lease, renew func())) {
		bubble(t, name, func(t *testing.T) {
			domain, lease := cache.NewLeasedDomain()
			test(t, newRig(t, rigConfig{Domain: domain}), lease, func() { lease.Renew(time.Now().Add(leaseLength)) })
		})
	}

	leased("gates hits and receipts, and a gap keeps the cache warm", func(t *testing.T, r *rig, lease *cache.Lease, renew func()) {
		must.Equal(t, "leased at first", r.domain.Leased(), false)
		renew()
		r.miss("k", "v1")
		r.miss("changed", "v1")
		r.missWith("absent", cache.ErrNotFound)
		time.Sleep(leaseLength - 1)
		receipt := r.hit("k", "v1")

		time.Sleep(time.Nanosecond)
		must.Equal(t, "leased", r.domain.Leased(), false)
		must.Equal(t, "current", receipt.Current(), false)
		_, _, ok := r.Peek(t.Context(), "k")
		must.Equal(t, "Peek found it", ok, false)
		r.missWith("k", errDown)
		r.missWith("absent", errDown)

		r.domain.Invalidate("key:changed")
		renew()
		must.Equal(t, "current after the catch-up", receipt.Current(), true)
		r.hit("k", "v1")
		r.miss("changed", "v2")

		lease.Release()
		r.missWith("k", errDown)
	})

	leased("a carried one stops the ageing, and keeps nothing new", func(t *testing.T, r *rig, lease *cache.Lease, renew func()) {
		renew()
		r.miss("k", "v1")
		r.miss("changed", "v1")
		r.missWith("absent", cache.ErrNotFound)
		lease.Carry(time.Now().Add(time.Hour))
		time.Sleep(time.Hour - 1)
		must.Equal(t, "current", r.hit("k", "v1").Current(), true)
		r.read("absent").failed(cache.ErrNotFound)
		r.domain.Invalidate("key:changed")
		r.miss("changed", "v2")
		r.miss("changed", "v3")

		time.Sleep(time.Nanosecond)
		must.Equal(t, "leased", r.domain.Leased(), false)
		renew()
		r.miss("k", "v2")
		lease.Carry(time.Now().Add(time.Hour))
		lease.Release()
		r.missWith("k", errDown)
	})

	leased("a reprieve keeps an expired entry for a carrier that is late", func(t *testing.T, r *rig, lease *cache.Lease, _ func()) {
		lease.Renew(time.Now().Add(time.Hour))
		r.miss("k", "v1")
		lease.Retain(time.Now().Add(time.Hour))
		time.Sleep(2 * time.Minute)
		r.missWith("k", errDown)
		lease.Carry(time.Now().Add(leaseLength))
		_, _, ok := r.Peek(t.Context(), "k")
		must.Equal(t, "it is served once carried", ok, true)

		time.Sleep(leaseLength)
		lease.Retain(time.Now().Add(time.Hour))
		time.Sleep(2 * time.Second)
		must.Equal(t, "entries after the next reprieve", r.Stats().EntryCount, 0)
	})

	leased("what is loaded without one is never kept", func(t *testing.T, r *rig, _ *cache.Lease, renew func()) {
		// 1. A load reads the old value before the first lease.
		first := r.read("k")
		slow := r.load()
		// 2. The value changes. The log is followed only from here on, so no tag is stamped.
		renew()
		// 3. A later caller does not join the load,
		late := r.read("k")
		second := r.load()
		// 4. and its result is neither current nor kept.
		slow.returns("old")
		must.Equal(t, "current", first.gave("old").Current(), false)
		must.Equal(t, "entries", r.Stats().EntryCount, 0)
		second.returns("new")
		late.gave("new")
	})

	leased("nobody joins a load without one", func(t *testing.T, r *rig, _ *cache.Lease, renew func()) {
		// 1. A load begins under the lease.
		renew()
		r.read("k")
		r.load()
		// 2. The lease ends, so a change may be confirmed that this domain has not heard of.
		time.Sleep(leaseLength)
		// 3. Each later caller loads for itself.
		r.read("k")
		r.read("k")
		r.loads(2)
	})

	leased("a joiner refuses a load that ends without one", func(t *testing.T, r *rig, lease *cache.Lease, renew func()) {
		// 1. A load reads the old state of a group, which then changes.
		renew()
		r.read("k")
		slow := r.load()
		// 2. A caller joins it.
		late := r.read("k")
		// 3. The lease ends, and with it the means to tell whether the result is good.
		lease.Release()
		slow.returns("old", "group")
		r.load().returns("new")
		late.gave("new")
	})

	leased("a load without one ends with its caller", func(t *testing.T, r *rig, _ *cache.Lease, _ func()) {
		ctx, cancel := context.WithCancel(t.Context())
		call := r.readWith(ctx, "k")
		cancel()
		call.failed(context.Canceled)
		must.Equal(t, "the load's context", r.load().ctx.Err(), context.Canceled)
	})

	leased("a silent source costs one timeout, not two", func(t *testing.T, r *rig, _ *cache.Lease, renew func()) {
		renew()
		r.read("k")
		joiner := r.read("k")
		time.Sleep(loadTimeout)
		joiner.failed(context.DeadlineExceeded)

		unleased := r.read("k")
		time.Sleep(loadTimeout)
		unleased.failed(context.DeadlineExceeded)
	})
}
