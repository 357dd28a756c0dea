package fanout

import (
	"context"
	"encoding/json"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"
)

// A Replica is one running node, as the roster has it.
type Replica struct {
	ID      string `json:"id"`
	Address string `json:"address"`
	Version string `json:"version"`
	// Self marks the node that was asked.
	Self      bool          `json:"self"`
	JoinedAt  time.Time     `json:"joined_at"`
	Lease     time.Duration `json:"lease_ns"`
	LeaseLeft time.Duration `json:"lease_left_ns"`
	// Lag is the age of the oldest change that the replica has not acknowledged,
	// or zero if it is in step.
	Lag time.Duration `json:"lag_ns"`
	// Health is as of the replica's last heartbeat.
	Health
}

// Roster returns the replicas whose lease is running, ordered by ID. One that was
// killed stays until its lease ends, beside any successor with the same ID.
func (n *Node) Roster(ctx context.Context) ([]Replica, error) {
	rows, _ := unprepared(n.pool).Query(ctx, `
		SELECT id, address, version, instance = $1, joined_at, lease, least(expires_at - clock_timestamp(), lease),
		       greatest(clock_timestamp() - (SELECT min(logged_at) FROM lockstep.log_since(applied)), '0'), health
		FROM lockstep.roster
		WHERE epoch = (SELECT token FROM lockstep.current_epoch) AND NOT departed AND expires_at > clock_timestamp()
		ORDER BY id, joined_at`, n.instance)
	replicas, err := pgx.CollectRows(rows, func(row pgx.CollectableRow) (Replica, error) {
		r := Replica{Health: Health{Listener: ListenerConnecting}}
		var health string
		err := row.Scan(&r.ID, &r.Address, &r.Version, &r.Self, &r.JoinedAt, &r.Lease, &r.LeaseLeft, &r.Lag, &health)
		if err != nil {
			return r, err
		}
		r.LeaseLeft = max(r.LeaseLeft, 0)
		return r, json.Unmarshal([]byte(health), &r.Health)
	})
	if err != nil {
		return nil, fmt.Errorf("fanout: read the roster: %w", err)
	}
	return replicas, nil
}
