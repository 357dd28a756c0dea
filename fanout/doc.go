// Package fanout keeps the caches of many processes in step through Postgres.
//
// Each process starts one [Node] and makes its caches in the node's Domain. The
// node follows the log of package backstop, woken by NOTIFY, and holds a lease
// without which those caches answer nothing from memory. [Node.Confirm] waits
// until every node has applied all that has committed, or has lost its lease:
// after it returns, no read that starts on any node sees older data.
//
// [CacheTable] caches a table's rows by key. For anything else, give cache.New a
// loader that reads with [Node.Query].
//
// With [Config.Witnesses], nodes that lose Postgres together go on answering from
// memory, under the same promise.
package fanout
