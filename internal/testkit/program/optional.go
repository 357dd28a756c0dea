// Package program finds, builds and runs the programs that tests need.
package program

import (
	"os"
	"os/exec"
	"testing"
)

// Missing skips a test for want of something that a machine need not have. When
// CI is set it fails the test instead.
func Missing(t testing.TB, what string) {
	t.Helper()
	if os.Getenv("CI") != "" {
		t.Fatalf("this test needs %s, and CI may not skip it", what)
	}
	t.Skipf("this test needs %s", what)
}

// Need calls Missing unless all the programs are on PATH.
func Need(t testing.TB, names ...string) {
	t.Helper()
	for _, name := range names {
		if _, err := exec.LookPath(name); err != nil {
			Missing(t, name+" on PATH")
		}
	}
}

// Long skips a test that is too slow for every run, unless LOCKSTEP_TEST_LONG
// is 1. Both .ci/run and make test set it.
func Long(t testing.TB) {
	t.Helper()
	if os.Getenv("LOCKSTEP_TEST_LONG") != "1" {
		t.Skip("this test is long; set LOCKSTEP_TEST_LONG=1 to run it")
	}
}
