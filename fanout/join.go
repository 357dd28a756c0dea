package fanout

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/lockstep-cache/lockstep/backstop"
	"github.com/lockstep-cache/lockstep/internal/base/wait"
)

// A Journal remembers changes that must stay in force although the database loses them,
// such as revocations. Its methods run in the node's sync loop, on the node's own
// connection, where each statement is a transaction with a timeout of a few seconds and
// names must be qualified by their schema. An error ends the lease unless a retry succeeds.
// They must not read from caches.
type Journal interface {
	// Follow is called with each batch that has changes or a flush, before the node applies
	// and acknowledges it. So a confirmed change has been offered to every replica that
	// goes on serving. It returns [ErrRestored] if it finds that changes have been lost.
	Follow(ctx context.Context, db backstop.DB, batch backstop.Batch) error
	// Replay is called when the node has met a new epoch, before it serves from that. It
	// writes again what the journal remembers and the database lacks. Other replicas do the
	// same at the same time, and the node waits up to one lease for those that have yet to.
	Replay(ctx context.Context, db backstop.DB) error
}

// ErrRestored is for a [Journal] that finds its own tables restored without the rest of the
// database. The node then ends the epoch, so that every replica replays its journal.
var ErrRestored = errors.New("the journal's tables have been restored")

// A LostChange is a transaction that a replica had applied, and that a crash, a failover
// or a restore then took back.
type LostChange struct {
	LoggedAt time.Time `json:"logged_at"`
	// Tags are the first few that it logged.
	Tags []string `json:"tags"`
}

const (
	maxLostInStatus = 100
	// A node remembers at least maxRecent transactions, and maxRecentTags tags of each.
	maxRecent, maxRecentTags = 10_000, 8
)

// recentChanges are the latest transactions that the node has applied and not found lost, oldest first.
type recentChanges []recentChange

type recentChange struct {
	XID uint64 `json:"xid"`
	LostChange
	// Beat is the last that had been sent by then.
	Beat int64 `json:"beat"`
}

func (r *recentChanges) forget(lost []uint64) {
	slices.Sort(lost)
	*r = slices.DeleteFunc(*r, func(c recentChange) bool {
		_, isLost := slices.BinarySearch(lost, c.XID)
		return isLost
	})
}

// add leaves out the flushes that only told of a lost watch, as a restore causes when it begins.
func (r *recentChanges) add(applied backstop.Batch, beat int64) {
	for _, t := range applied.Transactions[max(len(applied.Transactions)-maxRecent, 0):] {
		if !slices.ContainsFunc(t.Tags, func(tag string) bool { return !slices.Contains(applied.ReadThrough, tag) }) {
			continue
		}
		*r = append(*r, recentChange{t.XID, LostChange{t.LoggedAt, slices.Clone(t.Tags[:min(len(t.Tags), maxRecentTags)])}, beat})
	}
	if len(*r) > maxRecent+maxRecent/4 {
		*r = slices.Delete(*r, 0, len(*r)-maxRecent)
	}
}

// join gives the node a row in the roster. In a new epoch it also:
//
//  1. records the changes that the node had applied and this history lacks;
//  2. finds what in its caches this history cannot vouch for;
//  3. has the journal write again what must not be lost;
//  4. waits for the other replicas to do the same, since they may remember more.
//
// Until all of that is done the node stays in its old epoch, and no load of the node's is
// answered from the new one.
func (s *syncLoop) join(ctx context.Context) error {
	if err := s.retirePredecessors(ctx); err != nil {
		return err
	}
	var epoch string
	s.enrolled = true // also if only the reply is lost
	old, terms := &s.last, []int64{}
	for _, peer := range old.Peers {
		terms = append(terms, peer.Term)
	}
	err := s.conn.QueryRow(ctx, `
		SELECT lockstep.enrol(
			my_instance => $1, my_id => $2, my_address => $3, my_version => $4, my_lease => $5, my_retention => $6,
			my_list => $7, my_url => nullif($8, ''), is_starting => $9 = '', old_epoch => nullif($9, '')::uuid,
			old_lease => $10, old_grace => $11, old_list => $12, old_terms => $13)`,
		s.instance, s.cfg.ID, s.cfg.Address, s.cfg.Version, s.cfg.Lease, s.cfg.Retention, s.list(), s.server.URL(),
		old.Expiry.Epoch, old.LongestLease, old.longestGrace, old.list, terms).Scan(&epoch)
	if err != nil {
		return fmt.Errorf("enrol: %w", explainHang(err))
	}
	if epoch == s.joined {
		return nil
	}
	if s.joined != "" {
		lost, err := s.recordLostChanges(ctx)
		if err != nil {
			return fmt.Errorf("look for lost changes: %w", err)
		}
		s.tracker.NewEpoch(lost)
		s.recent.forget(lost) // The rest may yet be lost, as when a restore follows a restart.
		s.durable = 0
	}
	if err := s.resume(ctx, epoch); err != nil {
		return fmt.Errorf("find what has survived: %w", err)
	}
	if s.cfg.Journal != nil {
		if err := s.replay(ctx, epoch); err != nil {
			return fmt.Errorf("replay the journal: %w", err)
		}
	}
	s.joined, s.countdown = epoch, countdown{}
	return nil
}

func (s *syncLoop) recordLostChanges(ctx context.Context) ([]uint64, error) {
	if len(s.recent) == 0 {
		return nil, nil
	}
	applied, err := json.Marshal(s.recent)
	if err != nil {
		return nil, err
	}
	rows, _ := s.conn.Query(ctx, `SELECT lockstep.record_lost_changes($1, $2, $3::text::json)`, s.instance, s.joined, string(applied))
	lost, err := pgx.CollectRows(rows, pgx.RowTo[uint64]) // which reports the query's error too
	if len(lost) > 0 && err == nil {
		s.cfg.Logger.Error("the database has lost changes that this replica had applied, as in a failover or a restore", "transactions", len(lost))
	}
	return lost, err
}

// replay is steps 3 and 4. The beat makes the replay durable, and tells the others of it.
func (s *syncLoop) replay(ctx context.Context, epoch string) error {
	if err := s.cfg.Journal.Replay(ctx, s.conn); err != nil {
		return err
	}
	if err := s.beat(ctx, epoch); err != nil {
		return err
	}
	for began := time.Now(); time.Since(began) < s.cfg.Lease; {
		var awaiting bool
		if err := s.conn.QueryRow(ctx, `SELECT lockstep.awaiting_replicas($1)`, epoch).Scan(&awaiting); err != nil || !awaiting {
			return err
		}
		if !wait.For(ctx, minRetry) {
			return ctx.Err()
		}
	}
	return nil
}
