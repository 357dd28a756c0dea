// Package pooler tests the migrations and the fanout behind PgBouncer in
// transaction mode. It has no code but its tests.
package pooler
