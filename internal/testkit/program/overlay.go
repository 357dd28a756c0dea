package program

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/lockstep-cache/lockstep/internal/testkit/must"
)

// Overlay returns a file for the go command's -overlay flag, with which one text
// of one source file is replaced.
func Overlay(t testing.TB, file, text, replacement string) string {
	t.Helper()
	return OverlayFiles(t, map[string]string{file: Substitute(t, file, must.Read(t, file), text, replacement)})
}

// OverlayFiles is Overlay for the whole sources of some files, which need not exist.
func OverlayFiles(t testing.TB, sources map[string]string) string {
	t.Helper()
	dir, replaced := t.TempDir(), []string{}
	for file, source := range sources {
		path, err := filepath.Abs(file)
		must.OK(t, err)
		copied := must.Write(t, filepath.Join(dir, fmt.Sprint("patched", len(replaced))), source)
		replaced = append(replaced, fmt.Sprintf("%q: %q", path, copied))
	}
	return must.Write(t, filepath.Join(dir, "overlay.json"), `{"Replace": {`+strings.Join(replaced, ", ")+`}}`)
}

// Substitute replaces a text that source, which has the given name, must have once.
func Substitute(t testing.TB, name, source, text, replacement string) string {
	t.Helper()
	if n := strings.Count(source, text); n != 1 {
		t.Fatalf("%s has %q %d times, not once; bring the mutant up to date", name, text, n)
	}
	return strings.Replace(source, text, replacement, 1)
}
