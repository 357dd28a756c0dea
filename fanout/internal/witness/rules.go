package witness

import (
	"slices"
	"time"

	"github.com/lockstep-cache/lockstep/internal/base/wait"
)

// The decisions of the protocol: hear, vouch, publish and serve. model/witness.pml has
// the same steps; change a rule there first. The last step, pass, is lockstep.wait_for
// in SQL, so that clients without a node share it.

// Usable is the part of a lease, a vouch or a grace that its holder uses. Others wait it
// out on their own clocks. chrony slews a clock by up to a twelfth, so the holder's may
// be that much slow while theirs is that much fast, and 11/13 is a little over 5/6.
func Usable(d time.Duration) time.Duration { return d - d/6 }

// A DBTime is a reading of the database's clock, in microseconds. Zero is none.
type DBTime int64

// An Expiry is the end of a lease, by which the roster knows that renewal.
type Expiry struct {
	Epoch string
	At    DBTime
}

// A Renewal is the reply to a heartbeat.
type Renewal struct {
	Expiry Expiry
	// Sent is from before the heartbeat, and the ends are counted from it. GraceEnds is
	// zero without a grace.
	Sent, LeaseEnds, GraceEnds time.Time
	// Heard is the database's time during the heartbeat.
	Heard DBTime
	// LongestLease is the longest in the fleet, and so the longest vouch.
	LongestLease time.Duration
	// Term is zero unless the replica holds its URL.
	Term int64
	// Peers follow the order of the list. They are nil without a grace.
	Peers []Peer
}

// A Peer is a listed witness, as the database has it.
type Peer struct {
	// Key signs the messages to and from it.
	Key []byte
	// Term is that of its latest holder.
	Term int64
	// Held reports that a process with a lease holds its URL.
	Held bool
	// Quiet is for how much longer a former holder may be vouching.
	Quiet time.Duration
}

// A voucher is the memory of a process that holds a listed URL. The zero value
// has not met Postgres, and vouches for nobody.
type voucher struct {
	epoch     string
	floor     DBTime
	graceEnds time.Time
	longest   time.Duration // the longest vouch

	vouchesEnd  time.Time // when every vouch given at this URL has run out
	unpublished []pendingFloor
}

type pendingFloor struct {
	floor  DBTime
	safeAt time.Time
}

// newVoucher assumes that whoever held the URL before has just vouched.
func newVoucher(now time.Time, longest time.Duration) voucher {
	return voucher{vouchesEnd: now.Add(longest)}
}

// hear takes the reply to a heartbeat. From now on, expiries up to its time are refused.
func (v *voucher) hear(r *Renewal) {
	if r.Expiry.Epoch != v.epoch {
		v.epoch, v.floor, v.unpublished = r.Expiry.Epoch, 0, nil
	}
	v.floor, v.graceEnds, v.longest = max(v.floor, r.Heard), r.GraceEnds, r.LongestLease
	v.unpublished = append(v.unpublished, pendingFloor{v.floor, v.vouchesEnd})
}

// vouch returns for how long the witness vouches for an expiry, or zero.
func (v *voucher) vouch(now time.Time, e Expiry, asked time.Duration) time.Duration {
	if e.Epoch != v.epoch || e.At <= v.floor || wait.Left(now, v.graceEnds) <= 0 {
		return 0
	}
	length := min(asked, v.longest)
	v.vouchesEnd = wait.Latest(v.vouchesEnd, now.Add(length))
	return length
}

// publish returns the latest floor that no running vouch contradicts.
func (v *voucher) publish(now time.Time, epoch string) (floor DBTime) {
	for epoch == v.epoch && len(v.unpublished) > 0 && !now.Before(v.unpublished[0].safeAt) {
		floor, v.unpublished = v.unpublished[0].floor, v.unpublished[1:]
	}
	return floor
}

// serveUntil returns until when a replica may answer from memory without a lease. It
// has the end of each witness's latest vouch, counted from before that was asked for.
func serveUntil(now time.Time, vouched []time.Time, graceEnds time.Time) time.Time {
	left := make([]time.Duration, len(vouched))
	for i, ends := range vouched {
		left[i] = wait.Left(now, ends)
	}
	slices.Sort(left)
	majority := left[len(left)/2] // This vouch and all after it run for at least as long.
	return now.Add(max(min(majority, wait.Left(now, graceEnds)), 0))
}
