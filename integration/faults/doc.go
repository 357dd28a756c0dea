// Package faults holds the fault suite: real replica processes and a real
// Postgres take reads and writes while a seeded schedule breaks things, and a
// checker then checks the recorded history. docs/faults.md gives the method.
package faults
