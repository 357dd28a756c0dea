// Package sharedata locates the public test corpora, which live outside the
// repository.
package sharedata

import (
	"os"
	"path/filepath"
	"testing"
)

const variable = "LOCKSTEP_TEST_DATA"

// Dir returns the folder that holds the named corpus, such as "sigv4/v4". It
// skips the test when LOCKSTEP_TEST_DATA is unset, and fails it when the
// variable is set but the folder is missing or empty.
func Dir(t testing.TB, name string) string {
	t.Helper()
	root := os.Getenv(variable)
	if root == "" {
		t.Skipf("set %s to the folder that holds the %s corpus to run this test", variable, name)
	}
	dir := filepath.Join(root, filepath.FromSlash(name))
	if entries, _ := os.ReadDir(dir); len(entries) == 0 {
		t.Fatalf("%s is set, but %s is missing or empty", variable, dir)
	}
	return dir
}

// Files returns the files of a corpus that match a pattern, and fails the test if none does.
func Files(t testing.TB, name, pattern string) []string {
	t.Helper()
	files, _ := filepath.Glob(filepath.Join(Dir(t, name), filepath.FromSlash(pattern)))
	if len(files) == 0 {
		t.Fatalf("the %s corpus has no file that matches %s", name, pattern)
	}
	return files
}
