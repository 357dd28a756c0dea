package witness

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/lockstep-cache/lockstep/internal/base/wait"
)

// minPatience is the least time for which a majority is tried.
const minPatience = 2 * time.Second

// ErrNoWitnesses is the error of [Client.Announce] on a replica that has no grace.
var ErrNoWitnesses = errors.New("no list of witnesses is in force on this replica")

// A Delivery is how far a notice has come.
type Delivery struct {
	// Holders are the instances that have put it in force.
	Holders map[int64]bool
	// Certain reports that no other replica serves on vouches without it. That is not known while
	// the predecessors of too many witnesses may be vouching.
	Certain bool
}

// Announce puts a notice in force without Postgres. The order is the proof:
//
//  1. A majority of the witnesses take the notice. Each passes it on with every later vouch.
//  2. The longest lease goes by, and with it every vouch that they gave before.
//
// A replica that still serves on vouches has one from that majority, and so has the notice.
// One that holds a lease has asked the witnesses twice meanwhile, if it can reach them.
func (c *Client) Announce(ctx context.Context, notice []byte) (Delivery, error) {
	c.mu.Lock()
	renewal := c.renewal
	c.mu.Unlock()
	if renewal.Peers == nil {
		return Delivery{}, ErrNoWitnesses
	}
	if _, err := c.cfg.Board.post(notice, maxNotices); err != nil {
		return Delivery{}, err
	}
	l := &lodging{peers: renewal.Peers, took: make([]bool, len(renewal.Peers)), holders: map[int64]bool{c.cfg.Instance: true}, progress: wait.NewSignal()}
	lodgeCtx, stop := context.WithCancel(ctx)
	var lodgers sync.WaitGroup
	for i := range renewal.Peers {
		lodgers.Go(func() { c.keepLodging(lodgeCtx, i, notice, l) })
	}
	certain, err := l.awaitMajority(ctx, max(c.cfg.Lease, minPatience))
	if err == nil && !wait.For(ctx, renewal.LongestLease) {
		err = context.Cause(ctx)
	}
	stop()
	lodgers.Wait()
	return Delivery{l.holders, certain}, err
}

// keepLodging goes on after the witness has the notice, to learn who else does.
func (c *Client) keepLodging(ctx context.Context, i int, notice []byte, l *lodging) {
	for again := true; again; again = wait.For(ctx, c.cfg.Lease/10) {
		out, err := c.ask(ctx, i, l.peers[i].Key, request{Lodge: notice})
		if err == nil && !out.Lodged {
			err = errors.New("it does not accept the notice")
		}
		l.mu.Lock()
		if l.took[i] = l.took[i] || err == nil; err != nil {
			l.failure = fmt.Errorf("%s: %w", c.cfg.URLs[i], err)
		}
		for _, holder := range out.Holders {
			l.holders[holder] = true
		}
		l.mu.Unlock()
		l.progress.Raise()
	}
}

// A lodging is what the witnesses have answered about one notice.
type lodging struct {
	peers    []Peer
	progress wait.Signal

	mu      sync.Mutex
	took    []bool // by witness
	holders map[int64]bool
	failure error // the latest
}

// awaitMajority prefers one that has no witness whose predecessor may be vouching, and reports whether it got that.
func (l *lodging) awaitMajority(ctx context.Context, patience time.Duration) (certain bool, _ error) {
	for deadline, late := time.After(patience), false; ; {
		took, settled, failure := l.count()
		switch majority := len(l.peers)/2 + 1; {
		case settled >= majority:
			return true, nil
		case took == len(l.peers), took >= majority && late:
			return false, nil
		case late:
			return false, errors.Join(fmt.Errorf("only %d of the %d witnesses took the notice", took, len(l.peers)), failure)
		}
		select {
		case <-l.progress:
		case <-deadline:
			late = true
		case <-ctx.Done():
			return false, context.Cause(ctx)
		}
	}
}

func (l *lodging) count() (took, settled int, failure error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for i, peer := range l.peers {
		if l.took[i] {
			took++
		}
		if l.took[i] && peer.Quiet == 0 {
			settled++
		}
	}
	return took, settled, l.failure
}
