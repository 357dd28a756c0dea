package cache

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/lockstep-cache/lockstep/internal/testkit/must"
)

// A test cannot move the wall clock, so it moves the lead that the domain last saw.
func TestSuspendEndsALeaseAndAStepBackDoesNotStretchIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d, lease := NewLeasedDomain()
		jump := func(by time.Duration) {
			d.time.lead -= by
			time.Sleep(compareEvery)
		}
		lease.Renew(time.Now().Add(5 * time.Second))
		jump(4 * time.Second)
		must.Equal(t, "leased after a short suspend", d.Leased(), true)
		jump(-time.Hour)
		must.Equal(t, "leased after a step back", d.Leased(), true)
		jump(time.Second)
		must.Equal(t, "leased after another suspend", d.Leased(), false)
		lease.Renew(time.Now().Add(5 * time.Second))
		must.Equal(t, "leased after a renewal", d.Leased(), true)
	})
}
