// Package cache is a generic stale-while-revalidate cache whose invalidations
// are in force when they return, whatever loads are in flight.
//
// # The life of an entry
//
// Age is counted from the start of the load. Below the soft TTL an entry is
// fresh. From there to the hard TTL it is served at once while one background
// refresh runs. After that, callers share one load. "Not found" is kept for the
// negative TTL; other errors are never kept.
//
// # Invalidation
//
// An entry carries tags that name what it depends on, such as "user:42". Caches
// share a [Domain], which keeps a logical clock. An invalidation ticks the
// clock and stamps its tags; a load notes the clock before it starts; and an
// entry is good only while none of its tags has a later stamp. That one rule
// covers loads and refreshes in flight and tags that a loader learns on the
// way, and makes the cost of an invalidation independent of how many entries it
// drops. An entry whose loader read other caches goes with what it read.
//
// # The lease
//
// A domain that mirrors a database is in step with it only while it holds a
// [Lease], which package fanout renews. Without one there are no hits, and a read
// waits for the lease or fails. Older entries stay, and are served again once the
// missed invalidations are applied and the lease is back. While fanout's witnesses
// carry a lease past its end, hits go on and no entry expires.
//
// # Reads that belong together
//
// In such a domain a load is settled before it is returned: the domain applies every
// invalidation that was committed by the end of the load. So entries that are all
// current were all true at once, which [Domain.View] and [Receipt] rely on.
//
// # Preloading
//
// With [Config.LoadMany], misses that arrive together share one load. With
// [Config.Preload] too, a cache holds a whole population before anyone asks, and
// renews it in pages. A page is a load like any other, under the same rule. With
// [Preload.UntilInvalidated], entries are not renewed but verified, at a fixed rate.
//
// # Memory
//
// A cache holds at most [Settings.MaxEntries] entries, and the caches of a domain
// at most the bytes of [Domain.LimitMemory]. At either limit, ristretto's policy
// chooses what stays. Expired and invalidated entries leave memory whether or
// not anyone asks for them, within about a second for each 65,536 that are held.
// A hit takes no lock and allocates nothing.
package cache
