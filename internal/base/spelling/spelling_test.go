package spelling

import "testing"

func TestNearestAndCorrected(t *testing.T) {
	names := []string{"get", "list", "tls", "set-default", "ttl_seconds"}
	for _, c := range []struct{ typed, nearest, corrected string }{
		{"LSIT", "list", "list"},
		{"gte", "get", ""},
		{"ttl", "ttl_seconds", ""},
		{"ttl_secs", "ttl_seconds", ""},
		{"default", "set-default", ""},
		{"list-everything", "list", ""},
		{"banana", "", ""},
		{"", "", ""},
	} {
		if got := Nearest(c.typed, names); got != c.nearest {
			t.Errorf("Nearest(%q) = %q, want %q", c.typed, got, c.nearest)
		}
		if got := Corrected(c.typed, names); got != c.corrected {
			t.Errorf("Corrected(%q) = %q, want %q", c.typed, got, c.corrected)
		}
	}
}
