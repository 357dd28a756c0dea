package wait

import (
	"math"
	"testing"
	"time"
)

func TestBackoffDoublesUpToMaxAndStartsOver(t *testing.T) {
	b := Backoff{Min: time.Second, Max: 5 * time.Second}
	for range 100 {
		for i, seconds := range []time.Duration{1, 2, 4, 5, 5} {
			want := seconds * time.Second
			if got := b.Delay(i + 1); got != want {
				t.Fatalf("Delay(%d) = %v, want %v", i+1, got, want)
			}
			if got := b.Next(); got < want/2 || got > want {
				t.Fatalf("after %d failures Next() = %v, want %v to %v", i+1, got, want/2, want)
			}
		}
		b.Reset()
	}
}

func TestDelayDoesNotOverflow(t *testing.T) {
	b := Backoff{Min: time.Second, Max: math.MaxInt64}
	for _, failures := range []int{35, 64, 65, math.MaxInt} {
		if got := b.Delay(failures); got != b.Max {
			t.Errorf("Delay(%d) = %v, want %v", failures, got, b.Max)
		}
	}
}

func TestJitterSpreadsOverTheUpperHalf(t *testing.T) {
	seen := map[time.Duration]bool{}
	for range 1000 {
		seen[Jitter(4)] = true
	}
	if len(seen) != 3 || !seen[2] || !seen[3] || !seen[4] {
		t.Errorf("Jitter(4) gave %v, want 2, 3 and 4", seen)
	}
	if got := Jitter(0); got != 0 {
		t.Errorf("Jitter(0) = %v", got)
	}
}
