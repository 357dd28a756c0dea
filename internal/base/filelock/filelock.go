// Package filelock locks a file for as long as it is open, and so no longer than its process lives.
package filelock

import "errors"

// ErrLocked is the error for a file that somebody else has locked.
var ErrLocked = errors.New("locked")
