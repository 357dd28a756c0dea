package fanout

import (
	"context"
	"encoding/json"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/lockstep-cache/lockstep/fanout/internal/session"
)

// A Replica is one running node, as the roster has it.
type Replica struct {
	ID      string `json:"id"`
	Address string `json:"address"`
	Version string `json:"version"`
	// Self is set for the node that was asked.
	Self      bool          `json:"self"`
	JoinedAt  time.Time     `json:"joined_at"`
	Lease     time.Duration `json:"lease_ns"`
	LeaseLeft time.Duration `json:"lease_left_ns"`
	// GraceLeft falls in steps of a heartbeat. It is zero for a replica without a grace.
	GraceLeft time.Duration `json:"grace_left_ns,omitempty"`
	// Silent is set for a replica whose lease has ended, and that may be serving on vouches.
	// Confirm waits for it until the witnesses refuse it or its grace ends.
	Silent bool `json:"silent,omitempty"`
	// Witness is set for the holder of a listed URL.
	Witness bool `json:"witness,omitempty"`
	// Lag is the age of the oldest change that the replica has not acknowledged,
	// or zero if it is in step.
	Lag time.Duration `json:"lag_ns"`
	// Health is as of the replica's last heartbeat.
	Health
}

// Roster returns the replicas that may be answering from memory, ordered by ID. One
// that was killed stays until Confirm would pass it, beside any successor with its ID.
func (n *Node) Roster(ctx context.Context) ([]Replica, error) {
	var replicas []Replica
	err := session.Borrow(ctx, n.pool, session.NodeSettings, func(db session.Borrowed) error {
		rows, err := db.Query(ctx, rosterSQL, n.loop.instance)
		if err == nil {
			replicas, err = pgx.CollectRows(rows, scanReplica)
		}
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("fanout: read the roster: %w", err)
	}
	return replicas, nil
}

// rosterSQL also goes by the database's clock, since the countdown lags by a heartbeat or two.
const rosterSQL = `
	SELECT r.id, address, version, r.instance = $1, joined_at, lease, remaining * 1000,
	       CASE WHEN grace IS NULL THEN 0 ELSE h.grace_left * 1000 END, remaining = 0, term IS NOT NULL,
	       greatest(clock_timestamp() - (SELECT min(logged_at) FROM lockstep.log_since(applied)), '0'), health
	FROM lockstep.current_epoch e, lockstep.leaseholders(e) h JOIN lockstep.roster r USING (instance),
	     LATERAL (SELECT least(h.lease_left, greatest(h.expiry - lockstep.micros(clock_timestamp()), 0))) l(remaining)
	WHERE remaining > 0 OR grace IS NOT NULL AND NOT lockstep.refused(h.epoch, h.expiry)
	ORDER BY r.id, joined_at`

func scanReplica(row pgx.CollectableRow) (Replica, error) {
	r := Replica{Health: Health{Listener: ListenerConnecting}}
	var health string
	err := row.Scan(&r.ID, &r.Address, &r.Version, &r.Self, &r.JoinedAt, &r.Lease,
		(*int64)(&r.LeaseLeft), (*int64)(&r.GraceLeft), &r.Silent, &r.Witness, &r.Lag, &health)
	if err != nil {
		return r, err
	}
	return r, json.Unmarshal([]byte(health), &r.Health)
}
