package faults

import (
	"fmt"
	"strings"
	"sync"
	"time"
)

// A moment is the time since the run began, on the test's monotonic clock.
type moment = time.Duration

// A span is when a call started and ended.
type span struct{ start, end moment }

func (s span) String() string {
	return fmt.Sprintf("%9.4fs to %9.4fs", s.start.Seconds(), s.end.Seconds())
}

func (s span) covers(inner span) bool { return s.start <= inner.start && inner.end <= s.end }

// A value is what a read reveals of a register. Every register starts as refused.
type value int

const (
	unavailable value = -2 // a 503
	garbled     value = -1 // an answer that no write could explain
	refused     value = 0
	allowed     value = 1 // a policy goes on from here, one version for each write
)

// A state is what the database holds of the registers.
type state map[string]value

// oidcPrefix begins the register of an OIDC token, of which the database holds only a revocation.
const oidcPrefix = "oidc/"

func (s state) of(register string) value {
	v, held := s[register]
	if !held && strings.HasPrefix(register, oidcPrefix) {
		return allowed
	}
	return v
}

// isCredential reports whether a register is allowed once, and refused by its revocation.
func isCredential(register string) bool {
	kind, _, _ := strings.Cut(register, "/")
	return kind == "key" || kind == "token" || kind+"/" == oidcPrefix
}

// An outcome is how a write ended.
type outcome string

const (
	confirmed   outcome = "confirmed"
	unconfirmed outcome = "committed but unconfirmed"
	unknown     outcome = "of unknown outcome"
	issued      outcome = "issued"    // Nobody can have cached its absence, so it needs no confirmation.
	announced   outcome = "announced" // It is in force on every replica, and Postgres may lack it.
	fromNotice  outcome = "stored from a notice"

	// The checker derives these from the rewinds.
	rewound     outcome = "by a rewind"
	unreplayed  outcome = "by a rewind, which no replica may show"
	replayed    outcome = "by a replay"
	maybeReplay outcome = "perhaps, by a replay"
)

// typed is the way of a write that no replica made.
const typed = "SQL"

type write struct {
	span
	register string
	value    value
	outcome  outcome
	via      string // a replica's name, or typed
}

func (w write) String() string {
	return fmt.Sprintf("%v  %s set %d, %s", w.span, w.via, w.value, w.outcome)
}

// A source is what answers reads: a replica's process, or Postgres itself.
type source struct {
	name string
	// limit is for how long it may miss an unconfirmed change: its lease, or with
	// witnesses its grace.
	limit time.Duration
}

var database = &source{name: "Postgres"}

type read struct {
	span
	register string
	value    value
	from     *source
}

func (r read) String() string {
	if r.value == unavailable {
		return fmt.Sprintf("%v  %s answered 503", r.span, r.from.name)
	}
	return fmt.Sprintf("%v  %s answered %d", r.span, r.from.name, r.value)
}

// A rewind is Postgres going back to an earlier state.
type rewind struct {
	span
	to state
	// By replayedBy, the replicas that no fault kept away had replayed their journals.
	replayedBy moment
	// prompt says that they did so within a lease, for which the other replicas wait.
	prompt bool
}

// An injection is a fault that was carried out. Its span ends with the repair.
type injection struct {
	span
	step
	// From the repair until every replica held its lease and had confirmed.
	recovery time.Duration
}

func (i injection) String() string { return fmt.Sprintf("%v  fault: %v", i.span, i.step) }

// An outage is every replica losing Postgres at once. Its span is from when the
// last had lost it until it was back.
type outage struct {
	span
	kind string
	// Of the requests that were sent at a fixed rate, and answered without Postgres.
	sampled, served int
	// firstWrite is from the end of the span until a write was confirmed.
	firstWrite time.Duration

	// In the window, which may be empty, the survivors must answer what they
	// answered during the warm-up.
	warmUp, window span
	survivors      []*source
}

// A history is all that the checker knows of a run.
type history struct {
	writes   []write
	confirms []span // calls that confirmed and changed nothing
	rewinds  []rewind
	reads    []read
	unserved []read // the 503s
	outages  []outage
	faults   []injection
	// verdicts has the registers that are allowed, or refused, in every state of the database.
	verdicts map[string]value
	// streamReads is how many of the reads were of open streams.
	streamReads int
	// hits is a lower bound on the reads that touched only memory.
	hits int
}

// A recorder collects a history from many goroutines.
type recorder struct {
	began time.Time

	mu      sync.Mutex
	history history
}

func (r *recorder) now() moment { return time.Since(r.began) }

// since returns the span from start to now.
func (r *recorder) since(start moment) span { return span{start, r.now()} }

func (r *recorder) add(record func(*history)) {
	r.mu.Lock()
	defer r.mu.Unlock()
	record(&r.history)
}
