// Package coherence tests and measures the promise with several nodes on real
// Postgres. It has no code but its tests.
package coherence
