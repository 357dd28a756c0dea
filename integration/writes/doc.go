// Package writes tests what writes wait for: issuing, revoking, and the two beside each other.
package writes
