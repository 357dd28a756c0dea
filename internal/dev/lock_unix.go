//go:build unix

package dev

import (
	"errors"
	"os"
	"syscall"
)

// tryLock takes a lock that ends with the process, or returns errLocked.
func tryLock(f *os.File) error {
	err := syscall.Flock(int(f.Fd()), syscall.LOCK_EX|syscall.LOCK_NB)
	if errors.Is(err, syscall.EWOULDBLOCK) {
		return errLocked
	}
	return err
}
