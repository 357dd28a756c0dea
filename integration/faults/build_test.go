//go:build unix

package faults

import (
	"path/filepath"
	"testing"

	"github.com/lockstep-cache/lockstep/internal/testkit/program"
)

const moduleRoot = "../.."

// patched returns a binary built with one text of one source file replaced.
func patched(t *testing.T, file, text, replacement string) program.Lockstep {
	t.Helper()
	return program.Build(t, moduleRoot, "-overlay", program.Overlay(t, filepath.Join(moduleRoot, file), text, replacement))
}
