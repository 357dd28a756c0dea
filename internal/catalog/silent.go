package catalog

import (
	"context"
	"time"
)

// A HoldUp is a process without a lease, for which writes must wait a whole grace.
type HoldUp struct {
	Replica     string     `json:"replica"`
	LastSeen    *time.Time `json:"last_seen,omitempty"`
	SecondsLeft int64      `json:"seconds_left"`
}

// HoldUps lists them.
func (q Queries) HoldUps(ctx context.Context) ([]HoldUp, error) {
	return list[HoldUp](ctx, q, `SELECT * FROM lockstep.holding_up()`)
}

// DeclareDead ends the wait for them, and returns their names.
func (q Queries) DeclareDead(ctx context.Context) ([]string, error) {
	return q.ids(ctx, `SELECT unnest(lockstep.declare_dead())`)
}
