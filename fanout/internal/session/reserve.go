package session

import (
	"context"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
)

// reserveAfter is how long a load queues for a full pool before it also asks for the reserve.
const reserveAfter = 25 * time.Millisecond

// A Reserve lends a pool's connections, and one more when that pool is full. Callers that
// miss a cache in the middle of a transaction could otherwise hold every connection, and
// each wait for a load that needs one.
type Reserve struct{ shared, own *pgxpool.Pool }

// NewReserve connects only when it has to, with the pool's settings and hooks.
func NewReserve(shared *pgxpool.Pool) (*Reserve, error) {
	cfg := shared.Config()
	cfg.MaxConns, cfg.MinConns, cfg.MinIdleConns, cfg.MaxConnIdleTime = 1, 0, 0, time.Minute
	own, err := pgxpool.NewWithConfig(context.Background(), cfg)
	return &Reserve{shared, own}, err
}

// Acquire returns whichever connection is free first.
func (r *Reserve) Acquire(ctx context.Context) (*pgxpool.Conn, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	reserved := make(chan *pgxpool.Conn, 1)
	timer := time.AfterFunc(reserveAfter, func() {
		var conn *pgxpool.Conn
		if stat := r.shared.Stat(); stat.TotalConns() >= stat.MaxConns() && stat.IdleConns() == 0 {
			if conn, _ = r.own.Acquire(ctx); conn != nil { // If it fails, the pool's own outcome counts.
				cancel()
			}
		}
		reserved <- conn
	})
	conn, err := r.shared.Acquire(ctx)
	if timer.Stop() {
		return conn, err
	}
	cancel()
	own := <-reserved
	if own == nil {
		return conn, err
	}
	if conn != nil {
		conn.Release()
	}
	return own, nil
}

// Reset replaces every connection, those of the pool too.
func (r *Reserve) Reset() {
	r.shared.Reset()
	r.own.Reset()
}

// Close leaves the pool open. It waits for a load on the reserve only until ctx ends.
func (r *Reserve) Close(ctx context.Context) {
	closed := make(chan struct{})
	go func() {
		r.own.Close()
		close(closed)
	}()
	select {
	case <-closed:
	case <-ctx.Done():
	}
}
