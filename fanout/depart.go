package fanout

import (
	"context"
	"errors"
	"fmt"
	"time"
)

const leaveTimeout = 2 * time.Second

// leave must run after the workers have stopped, or they could renew the lease.
// The node stops serving and vouching first: once the roster or the state folder says
// so, writers stop waiting for it, and its successor for its silence.
func (n *Node) leave() (err error) {
	n.loop.lease.Release()
	n.server.Close()
	n.state.update(func(s *state) {
		s.leaseEnds, s.health.Listener, s.health.ListenerCause = time.Time{}, ListenerClosed, ""
	})
	if n.stateDir != nil {
		err = n.stateDir.Close()
	}
	ctx, cancel := context.WithTimeout(context.Background(), leaveTimeout)
	defer cancel()
	defer n.loads.Close(ctx)
	return errors.Join(err, n.loop.depart(ctx), n.telemetry.close())
}

// depart gives up the roster row, and closes the connection.
func (s *syncLoop) depart(ctx context.Context) (err error) {
	defer s.disconnect()
	if !s.enrolled {
		return nil
	}
	// The first attempt may meet a connection that has died unnoticed.
	for range 2 {
		if s.conn == nil {
			if s.conn, err = s.dialer.Dial(ctx); err != nil {
				return err
			}
		}
		if err = s.conn.Exec(ctx, `SELECT lockstep.depart($1)`, s.instance); err == nil {
			break
		}
		s.disconnect()
	}
	return err
}

// retirePredecessors departs for the nodes that are known to be dead. It comes before the first
// heartbeat, which can then take over a witness's URL with no quiet. Vouches that the dead gave
// still count, since a new holder assumes that its predecessor has just vouched.
func (s *syncLoop) retirePredecessors(ctx context.Context) error {
	if len(s.predecessors) == 0 {
		return nil
	}
	if err := s.conn.Exec(ctx, `SELECT lockstep.depart(dead) FROM unnest($1::bigint[]) dead`, s.predecessors); err != nil {
		return fmt.Errorf("retire the node's predecessors: %w", err)
	}
	s.predecessors = nil
	return nil
}
