// Package redisbench compares the library with Redis, whose server must be on PATH.
package redisbench
