// Package witness lets replicas that have lost Postgres go on answering from memory,
// while no confirmation can have passed them. It knows neither the node nor Postgres:
// its only input is the [Renewal] that each heartbeat returns.
//
// # Terms
//
//   - An expiry is the end of a lease by the database's clock. It names one renewal.
//   - A vouch is a witness's word that, for all that it has heard, an expiry has not passed.
//   - A floor is the database's time as a witness last heard it. The witness vouches
//     only for later expiries.
//   - A grace is the longest that a replica may serve, or vouch, after its last renewal.
//   - A term is one process's tenure of a witness's URL.
//   - A notice is a change that is in force from memory, until Postgres has it.
//
// # A replica's states
//
//	leased ──(lease ends, a majority vouches)──→ on vouches ──(refused, or grace ends)──→ not serving
//	   ↑                                             │                                        │
//	   └─────────────────────(renewal)───────────────┴────────────────────────────────────────┘
//
// Every replica has a [Client], which asks. A listed replica also has a [Server] that
// vouches. rules.go has their decisions, and model/witness.pml has the same for Spin.
// announce.go and model/notice.pml have the rules for notices.
package witness
