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
// drops.
//
// # The lease
//
// A domain that mirrors a database is in step with it only while it holds a
// [Lease], which package fanout renews. Without one there are no hits: each
// caller loads for itself and nothing new is kept. Older entries stay, and are
// served again once the missed invalidations are applied and the lease is back.
//
// # Memory
//
// A cache holds at most [Settings.MaxEntries] entries, chosen by ristretto's
// admission and eviction policy. Expired and invalidated entries leave memory
// within about a second, whether or not anyone asks for them. A hit takes no
// lock and allocates nothing.
package cache
