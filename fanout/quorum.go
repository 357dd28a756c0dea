package fanout

import (
	"errors"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/lockstep-cache/lockstep/fanout/internal/witness"
)

// A Quorum is a replica's view of its witnesses.
type Quorum struct {
	// OnVouches is set while the replica answers from memory without a lease.
	OnVouches bool `json:"on_vouches"`
	// GraceLeft is for how much longer it could, if Postgres never answered again.
	GraceLeft time.Duration `json:"grace_left_ns"`
	Grace     time.Duration `json:"grace_ns"`
	// Spare is how many more witnesses, of those ready or vouching, the fleet can
	// lose and still have a majority. It is negative once there is none.
	Spare     int       `json:"spare"`
	Witnesses []Witness `json:"witnesses"`
}

// A Witness is one of the listed URLs.
type Witness struct {
	URL   string       `json:"url"`
	State WitnessState `json:"state"`
	// Cause explains any state but ready and vouching.
	Cause string `json:"cause,omitempty"`
}

// WitnessState comes from the roster and from the witness's own answers. A replica asks each
// witness twice a lease, so that a path which does not work shows before an outage.
type WitnessState string

// The states of a witness.
const (
	WitnessReady       WitnessState = "ready"       // it holds a lease, and answers
	WitnessSettling    WitnessState = "settling"    // it can vouch, but cannot yet shorten a writer's wait
	WitnessAbsent      WitnessState = "absent"      // nobody with a lease holds its URL, or the list is not in force
	WitnessVouching    WitnessState = "vouching"    // it has lost Postgres too
	WitnessRefusing    WitnessState = "refusing"    // it answers, and does not vouch
	WitnessUnreachable WitnessState = "unreachable" // it gives no valid answer
)

// VouchPath is where a witness is asked, by POST, below its URL.
const VouchPath = witness.Path

// Handler answers other replicas' requests for vouches and notices; mount it at [VouchPath].
// It needs no authentication in front of it, since requests are signed with a key
// from Postgres. It makes no query, and answers anything else with an empty 403.
func (n *Node) Handler() http.Handler { return n.server }

// CutOff reports whether the node serves on vouches and its last attempt to reach
// Postgres failed. Work that needs Postgres can then be refused at once.
func (n *Node) CutOff() bool { return n.client.CutOff() }

func quorumOf(cfg *Witnesses, standing witness.Standing) *Quorum {
	if len(cfg.URLs) == 0 {
		return nil
	}
	q := &Quorum{OnVouches: standing.OnVouches, GraceLeft: standing.GraceLeft, Grace: cfg.Grace, Spare: -len(cfg.URLs)/2 - 1}
	for i, url := range cfg.URLs {
		state, cause := witnessState(standing, i)
		if state == WitnessReady || state == WitnessVouching {
			q.Spare++
		}
		q.Witnesses = append(q.Witnesses, Witness{url, state, cause})
	}
	return q
}

func unreachable(cfg *Witnesses, standing witness.Standing) string {
	var faults []string
	for i, fault := range standing.Faults {
		if fault != nil {
			faults = append(faults, fmt.Sprintf("%s (%.300v)", cfg.URLs[i], fault))
		}
	}
	return strings.Join(faults, ", ")
}

func witnessState(s witness.Standing, i int) (_ WitnessState, cause string) {
	switch answer := s.Answers[i]; {
	case s.Peers == nil:
		return WitnessAbsent, "the list is not in force on this replica"
	case s.GraceLeft == 0:
		return WitnessAbsent, "this replica's grace has ended, so it no longer asks"
	case errors.Is(answer.Err, witness.ErrRefused):
		return WitnessRefusing, answer.Err.Error()
	case answer.Err != nil:
		return WitnessUnreachable, answer.Err.Error()
	case answer.Vouched:
		return WitnessVouching, ""
	case s.Faults[i] != nil:
		return WitnessUnreachable, s.Faults[i].Error()
	case !s.Peers[i].Held:
		return WitnessAbsent, "no replica with this address holds a lease"
	case s.Peers[i].Quiet > 0:
		return WitnessSettling, "its predecessor did not leave cleanly, and may be vouching for another " + s.Peers[i].Quiet.Round(time.Second).String()
	}
	return WitnessReady, ""
}
