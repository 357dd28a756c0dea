//go:build unix

package filelock

import (
	"errors"
	"os"
	"syscall"
)

// Try takes a lock that ends with the process, or returns ErrLocked.
func Try(f *os.File) error {
	err := syscall.Flock(int(f.Fd()), syscall.LOCK_EX|syscall.LOCK_NB)
	if errors.Is(err, syscall.EWOULDBLOCK) {
		return ErrLocked
	}
	return err
}
