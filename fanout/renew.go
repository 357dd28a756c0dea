package fanout

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype/zeronull"

	"github.com/lockstep-cache/lockstep/fanout/internal/confirm"
	"github.com/lockstep-cache/lockstep/fanout/internal/witness"
)

// A heartbeat is what lockstep.renew answered.
type heartbeat struct {
	witness.Renewal

	// With LongestLease, what the fleet uses, and what the node brings into a new epoch.
	longestGrace time.Duration
	list         string

	obstacle string // why the node's own list is not that one
}

var errNotEnrolled = errors.New("the roster has no row for this node")

// renew extends the lease. The order is the proof:
//
//  1. The heartbeat commits, durably.
//  2. DDL is looked for, and the log is read and applied.
//  3. The lease is extended, counting from before 1, and its expiry taken up.
//
// A Confirm that did not see the heartbeat took its snapshot before 2, so the lease
// is used only once that change has been applied. A Confirm that did see it waits.
//
// A primary whose synchronous standby has been promoted cannot finish 1. So it grants
// no lease, and tells no witness the time.
func (s *syncLoop) renew(ctx context.Context) error {
	h, err := s.heartbeat(ctx)
	if errors.Is(err, errNotEnrolled) {
		if err := s.join(ctx); err != nil {
			return err
		}
		if h, err = s.heartbeat(ctx); errors.Is(err, errNotEnrolled) {
			err = confirm.ErrEpochChanged
		}
	}
	if err != nil {
		return fmt.Errorf("heartbeat: %w", explainHang(err))
	}
	s.heard(h)
	if len(s.doubtful) > 0 {
		s.invalidate(s.doubtful)
		s.doubtful = nil
	}
	if err := s.review(ctx); err != nil {
		return err
	}
	if err := s.applyLog(ctx); err != nil {
		return err
	}
	s.lease.Renew(h.LeaseEnds)
	s.state.update(func(st *state) { st.leaseEnds = h.LeaseEnds })
	s.client.Renewed(&h.Renewal)
	if h.Peers != nil {
		s.lease.Retain(h.GraceEnds)
	}
	if s.acknowledge(); len(s.checkpoints.list) > 0 {
		return nil
	}
	return s.beat(ctx, s.joined) // What is loaded from now on can then outlive a restart of Postgres.
}

func (s *syncLoop) heartbeat(ctx context.Context) (*heartbeat, error) {
	if s.joined == "" {
		return nil, errNotEnrolled
	}
	health, err := json.Marshal(s.state.status().Health)
	if err != nil {
		return nil, err
	}
	var cursor zeronull.Text
	if s.cursor.Epoch == s.joined {
		cursor = zeronull.Text(s.cursor.Snapshot)
	}
	report := s.server.Report(s.joined)
	var floor *time.Time
	if report.Floor != 0 {
		floor = new(time.UnixMicro(int64(report.Floor)))
	}

	var (
		keys  [][]byte
		terms []int64
		held  []bool
		quiet []int64
	)
	h := &heartbeat{Renewal: witness.Renewal{Sent: time.Now(), Expiry: witness.Expiry{Epoch: s.joined}}}
	err = s.conn.QueryRow(ctx, `
		SELECT * FROM lockstep.renew(my_instance => $1, my_epoch => $2, my_beat => $3, my_durable_beat => $4, my_cursor => $5,
		                             my_health => $6, my_grace => $7, my_term => $8, my_quiet => $9, my_floor => $10)`,
		s.instance, s.joined, s.nextBeat(s.joined), s.durable, cursor, string(health), s.cfg.Witnesses.Grace, zeronull.Int8(report.Term), report.Quiet, floor,
	).Scan(&h.LongestLease, &h.longestGrace, &h.list, (*zeronull.Text)(&h.obstacle),
		&h.Expiry.At, (*zeronull.Int8)(&h.Term), &h.Heard, &keys, &terms, &held, &quiet)
	if errors.Is(err, pgx.ErrNoRows) {
		return nil, errNotEnrolled
	} else if err != nil {
		return nil, err
	}
	s.durable, s.unacked = s.beats, s.unacked || cursor == ""
	h.LeaseEnds = h.Sent.Add(witness.Usable(s.cfg.Lease))
	if keys == nil {
		return h, nil
	}
	if h.list != s.list() {
		return nil, errors.New("the table lockstep.witness has been changed by hand")
	}
	h.GraceEnds = h.Sent.Add(witness.Usable(s.cfg.Witnesses.Grace))
	for i, key := range keys {
		h.Peers = append(h.Peers, witness.Peer{Key: key, Term: terms[i], Held: held[i], Quiet: time.Duration(quiet[i]) * time.Microsecond})
	}
	return h, nil
}

// list is the node's own list of witnesses, as lockstep.witness_list would spell it.
func (s *syncLoop) list() string { return strings.Join(s.cfg.Witnesses.URLs, " ") }

// heard does what need not wait for the log.
func (s *syncLoop) heard(h *heartbeat) {
	was := s.last
	s.last, s.nextHeartbeat = *h, h.Sent.Add(s.cfg.heartbeatEvery())
	s.client.Reached(true)
	s.server.Hear(&h.Renewal)
	s.state.update(func(st *state) { st.longestLease, st.health.WitnessProblem = h.LongestLease, h.obstacle })

	switch log := s.cfg.Logger; {
	case h.obstacle != "" && h.obstacle != was.obstacle:
		log.Warn("this replica's list of witnesses is not in force, so it will not serve through an outage", "cause", h.obstacle)
	case h.Peers != nil && was.Peers == nil:
		log.Info("the witnesses are in force", "witness", h.Term != 0)
	case h.Peers != nil && h.Term == 0 && was.Term != 0:
		log.Warn("another process has taken over this witness's URL", "url", s.server.URL())
	}
}

// beat commits durably, and so makes durable all that had committed before.
func (s *syncLoop) beat(ctx context.Context, epoch string) error {
	var written bool
	err := s.conn.QueryRow(ctx, `SELECT lockstep.write_beat($1, $2, $3)`, s.instance, epoch, s.nextBeat(epoch)).Scan(&written)
	if err != nil {
		return fmt.Errorf("make changes durable: %w", explainHang(err))
	}
	if !written {
		return confirm.ErrEpochChanged // or the row has gone; either way the node has to enrol
	}
	s.durable = s.beats
	s.tracker.Durable()
	return nil
}

func explainHang(err error) error {
	if errors.Is(err, context.DeadlineExceeded) {
		return fmt.Errorf("%w (a commit also hangs while Postgres waits for a synchronous standby)", err)
	}
	return err
}

// review is the part of a renewal that has to follow the heartbeat's commit: the search
// for DDL. It also counts down, and fetches what the status shows and whom a notice must reach.
func (s *syncLoop) review(ctx context.Context) error {
	var (
		lostWatches zeronull.Text
		lost        []LostChange
		count       int
		members     []member
	)
	err := s.conn.QueryRow(ctx, `
		SELECT lockstep.review_watches(), (SELECT count(*) FROM lockstep.lost_change WHERE accepted_at IS NULL),
		       (SELECT json_agg(l) FROM (SELECT logged_at, tags FROM lockstep.lost_change WHERE accepted_at IS NULL
		                                 ORDER BY logged_at DESC LIMIT $1) l),
		       CASE WHEN $2 THEN (SELECT json_agg(m) FROM (
		           SELECT instance, coalesce(id, 'replicas that the roster has lost') AS name FROM lockstep.serving() ORDER BY id) m) END`,
		maxLostInStatus, s.last.Peers != nil).Scan(&lostWatches, &count, &lost, &members)
	if err != nil {
		return fmt.Errorf("look for DDL: %w", err)
	}
	s.state.update(func(st *state) { st.lost, st.health.LostChanges, st.members = lost, count, members })
	s.state.noteLostWatches(string(lostWatches))
	return s.countDown(ctx)
}

// countDownEvery is the pace of countdowns while a confirmation waits.
const countDownEvery = 200 * time.Millisecond

// A countdown is the versions that lockstep.count_down last returned, and when.
type countdown struct {
	versions string
	at       time.Time
}

func (c countdown) overdue() bool { return time.Since(c.at) > countDownEvery }

// countDown lends the fleet this node's monotonic clock. The time is measured from the
// last reply to this request, and so is never more than has passed in the database.
func (s *syncLoop) countDown(ctx context.Context) error {
	var elapsed time.Duration
	if s.countdown.versions != "" {
		elapsed = time.Since(s.countdown.at)
	}
	var versions string
	err := s.conn.QueryRow(ctx, `SELECT lockstep.count_down($1, $2, $3)`, s.joined, cmp.Or(s.countdown.versions, "{}"), elapsed).Scan(&versions)
	if err != nil {
		return fmt.Errorf("count down: %w", err)
	}
	s.countdown = countdown{versions, time.Now()}
	return nil
}
