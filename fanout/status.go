package fanout

import (
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/lockstep-cache/lockstep/backstop"
	"github.com/lockstep-cache/lockstep/cache"
	"github.com/lockstep-cache/lockstep/fanout/internal/notify"
	"github.com/lockstep-cache/lockstep/fanout/internal/witness"
	"github.com/lockstep-cache/lockstep/internal/base/wait"
)

// ListenerState says whether notifications reach a replica. In any state but
// ListenerListening it polls instead, and keeps every promise but speed.
type ListenerState string

// The states of the listener.
const (
	ListenerConnecting ListenerState = "connecting" // the node has just started
	ListenerListening  ListenerState = "listening"  // a notification has reached it
	ListenerSilent     ListenerState = "silent"     // it connected, but a notification was sent and did not arrive
	ListenerDown       ListenerState = "down"       // its connection failed or cannot be made
	ListenerClosed     ListenerState = "closed"     // the node is closed
)

// Health is what a replica reports of itself. Counts are since it started.
type Health struct {
	Listener ListenerState `json:"listener"`
	// ListenerCause says why the listener is silent or down.
	ListenerCause string `json:"listener_cause,omitempty"`
	// Propagation is how long the latest change took from being written, which
	// is before it commits, to being applied here. It is zero until there is one.
	Propagation time.Duration `json:"propagation_ns"`
	Reconnects  Reconnects    `json:"reconnects"`
	// CatchUps counts the reconnects after which the log was replayed and the
	// caches were kept, also into a new epoch.
	CatchUps int64   `json:"catch_ups"`
	Flushes  Flushes `json:"flushes"`
	// ClassFlushes has the 32 classes that were flushed last, the latest first.
	ClassFlushes []ClassFlush `json:"class_flushes,omitempty"`
	// Caches is the memory of the node's domain, and how its preloading stands.
	Caches cache.Usage `json:"caches"`
	// WitnessProblem says why the replica's list of witnesses, or its lack of one,
	// is not the fleet's. It then has no grace, and is no witness.
	WitnessProblem string `json:"witness_problem,omitempty"`
	// UnreachableWitnesses names the witnesses that hold a lease, and that this replica's
	// requests do not reach. They could not vouch for it in an outage.
	UnreachableWitnesses string `json:"unreachable_witnesses,omitempty"`
	// Notices counts those of [Node.Announce] that the replica enforces from memory, until
	// they are stored and confirmed.
	Notices int `json:"notices,omitempty"`
	// LostWatches names the watched tables whose writes may go unseen. Caches keep
	// nothing with their tags meanwhile, and read through.
	LostWatches string `json:"lost_watches,omitempty"`
	// LostChanges counts the transactions that a crash, a failover or a restore has taken
	// back, until SELECT lockstep.accept_lost_changes() is run.
	LostChanges int `json:"lost_changes,omitempty"`
}

// Reconnects counts how often each of a node's two connections was replaced.
type Reconnects struct {
	Sync     int64 `json:"sync"`
	Listener int64 `json:"listener"`
}

// Flushes counts how often every cache was emptied, by [backstop.Cause].
type Flushes struct {
	Epoch     int64 `json:"epoch"`
	Retention int64 `json:"retention"`
	Backlog   int64 `json:"backlog"`
	Requested int64 `json:"requested"`
}

func (f *Flushes) byCause() map[backstop.Cause]*int64 {
	return map[backstop.Cause]*int64{
		backstop.CauseEpoch: &f.Epoch, backstop.CauseRetention: &f.Retention,
		backstop.CauseBacklog: &f.Backlog, backstop.CauseRequested: &f.Requested,
	}
}

// Status is a node's own view of itself.
type Status struct {
	ID      string `json:"id"`
	Address string `json:"address"`
	Version string `json:"version"`
	// Leased reports whether the node's caches may answer from memory, by its
	// lease or on vouches.
	Leased    bool          `json:"leased"`
	Lease     time.Duration `json:"lease_ns"`
	LeaseLeft time.Duration `json:"lease_left_ns"`
	Epoch     string        `json:"epoch"`
	// SyncError is why the node is out of touch with Postgres, or empty.
	SyncError string `json:"sync_error,omitempty"`
	// Quorum is nil without a list of witnesses.
	Quorum *Quorum `json:"quorum,omitempty"`
	// Lost has the latest hundred of the changes that [Health.LostChanges] counts.
	Lost []LostChange `json:"lost,omitempty"`
	Health
}

// Status returns the node's state, from memory.
func (n *Node) Status() Status { return n.state.status() }

// state is what a node's goroutines publish to each other and to Status.
type state struct {
	cfg       Config
	domain    *cache.Domain
	client    *witness.Client
	board     *witness.Board
	watchLost wait.Signal

	mu           sync.Mutex
	health       Health
	lost         []LostChange
	members      []member // as of the last heartbeat, if the node has a grace
	leaseEnds    time.Time
	longestLease time.Duration // in the fleet
	epoch        string
	syncError    string
	interrupted  bool // a connection has been replaced since the log was last read
}

func (s *state) status() Status {
	usage, standing, notices := s.domain.Usage(), s.client.Standing(), s.board.Len()
	quorum := quorumOf(s.cfg.Witnesses, standing)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.health.Caches, s.health.Notices, s.health.UnreachableWitnesses = usage, notices, unreachable(s.cfg.Witnesses, standing)
	health := s.health
	health.ClassFlushes = slices.Clone(health.ClassFlushes)
	left := max(wait.Left(time.Now(), s.leaseEnds), 0)
	return Status{
		ID: s.cfg.ID, Address: s.cfg.Address, Version: s.cfg.Version,
		Leased: left > 0 || quorum != nil && quorum.OnVouches, Lease: s.cfg.Lease, LeaseLeft: left,
		Epoch: s.epoch, SyncError: s.syncError, Quorum: quorum, Lost: slices.Clone(s.lost), Health: health,
	}
}

func (s *state) update(change func(*state)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change(s)
}

func (s *state) hearing() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.health.Listener == ListenerListening
}

// outOfTouch returns why the sync loop's last step failed, or "".
func (s *state) outOfTouch() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.syncError
}

func (s *state) joined() (epoch string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.epoch
}

func (s *state) lastMembers() []member {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.members
}

func (s *state) leases() (ownEnds time.Time, longest time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.leaseEnds, s.longestLease
}

// noteListener takes what the listener reports, and says whether its state has changed.
func (s *state) noteListener(err error, replaced bool) (changed bool) {
	is, cause := ListenerListening, ""
	if errors.Is(err, notify.ErrSilent) {
		is, cause = ListenerSilent, err.Error()
	} else if err != nil {
		is, cause = ListenerDown, err.Error()
	}
	var was ListenerState
	s.update(func(s *state) {
		was, s.health.Listener, s.health.ListenerCause = s.health.Listener, is, cause
		if replaced {
			s.health.Reconnects.Listener++
			s.interrupted = true
		}
	})
	switch {
	case was == is:
	case err != nil:
		s.cfg.Logger.Warn("the listener is not working; polling the log instead", "state", is, "cause", cause)
	case was != ListenerConnecting:
		s.cfg.Logger.Info("the listener is working again")
	}
	return was != is
}

// noteLostWatches takes what lockstep.review_watches returned.
func (s *state) noteLostWatches(lost string) {
	var was string
	s.update(func(s *state) { was, s.health.LostWatches = s.health.LostWatches, lost })
	if lost != "" {
		s.watchLost.Raise()
	}
	switch {
	case lost == was:
	case lost != "":
		s.cfg.Logger.Error("writes to a watched table may go unseen, so caches read it through; "+
			"as its owner, call lockstep.watch again, or lockstep.unwatch", "cause", lost)
	default:
		s.cfg.Logger.Info("no watch is lost any more")
	}
}
