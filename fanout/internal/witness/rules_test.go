package witness

import (
	"testing"
	"time"
)

func TestSlewedClocksEndALeaseBeforeItsWait(t *testing.T) {
	const lease, slew = 5 * time.Second, 83_333.333e-6 // chrony's default maxslewrate
	held := Usable(lease).Seconds() / (1 - slew)
	waited := lease.Seconds() / (1 + slew)
	if held >= waited {
		t.Errorf("a slow holder serves for %.3f s, and a fast writer waits for %.3f s", held, waited)
	}
}
