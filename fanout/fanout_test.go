package fanout_test

import (
	"io"
	"os"
	"testing"

	"github.com/lockstep-cache/lockstep/internal/pgtest"
)

func TestMain(m *testing.M) { pgtest.Main(m) }

// The example has no Output comment because it needs a database. This gives it one.
func TestExample(t *testing.T) {
	t.Setenv("DATABASE_URL", pgtest.Database(t))
	r, w, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	defer r.Close()
	stdout := os.Stdout
	os.Stdout = w
	Example()
	os.Stdout = stdout
	w.Close()
	if got, want := string(must(io.ReadAll(r))), "300\n350\n"; got != want {
		t.Errorf("printed %q, want %q", got, want)
	}
}
