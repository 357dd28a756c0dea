package fanout

import (
	"context"
	"fmt"
	"strings"
	"sync"

	"github.com/lockstep-cache/lockstep/fanout/internal/witness"
	"github.com/lockstep-cache/lockstep/internal/base/wait"
)

// A NoticeKeeper gives meaning to the notices of [Node.Announce]. A notice is a change that
// takes access away, and that replicas enforce from memory until Postgres has it.
type NoticeKeeper interface {
	// Enforce puts a notice in force on this replica, until lift is called. It must not block. Any
	// node of the fleet can announce, so it returns an error for a notice that it does not trust.
	Enforce(notice []byte) (lift func(), err error)
	// Store commits the notice's change with [Node.Commit]. Every replica that has the notice
	// calls it until it succeeds, so it must leave alone a notice that has been stored before.
	Store(ctx context.Context, n *Node, notice []byte) (Write, error)
}

// MaxNoticeBytes is the size of the longest notice.
const MaxNoticeBytes = witness.MaxNoticeBytes

// ErrNoWitnesses is wrapped by the error of [Node.Announce] if no list of witnesses is in force.
var ErrNoWitnesses = witness.ErrNoWitnesses

// Announce puts a notice in force through the witnesses, for a change that
// cannot be committed or confirmed. It takes one lease, and needs no Postgres. Each replica that
// gets the notice stores it as soon as it can. Until then the notice is only in their memory and
// their state folders, where at most a thousand may wait.
//
// It returns the replicas, of those in the roster when this node last saw it, that have not said
// that they enforce the notice. None of them serves on vouches without it, but one that reaches
// Postgres and no witness may serve on its lease.
//
// After an error, some replicas may enforce the notice, and store it, all the same.
func (n *Node) Announce(ctx context.Context, notice []byte) (unreached []string, err error) {
	delivery, err := n.client.Announce(ctx, notice)
	if err != nil {
		return nil, fmt.Errorf("fanout: announce: %w", err)
	}
	for _, m := range n.state.lastMembers() {
		if !delivery.Holders[m.Instance] {
			unreached = append(unreached, m.Name)
		}
	}
	if unreached != nil && !delivery.Certain {
		return nil, fmt.Errorf("fanout: announce: witnesses that were replaced may still be vouching for %s", strings.Join(unreached, ", "))
	}
	return unreached, nil
}

// A member is a leaseholder that may be serving. The hold has no instance.
type member struct {
	Instance int64  `json:"instance"`
	Name     string `json:"name"`
}

func newBoard(cfg Config) *witness.Board {
	return witness.NewBoard(func(notice []byte) (lift func(), err error) {
		if cfg.Notices == nil {
			return func() {}, nil
		}
		if lift, err = cfg.Notices.Enforce(notice); err != nil {
			cfg.Logger.Error("ignored a notice that came through the witnesses", "error", err)
		}
		return lift, err
	})
}

// storeNotices runs until ctx ends. Notices are stored one at a time, but none waits for
// another's confirmation.
func (n *Node) storeNotices(ctx context.Context) {
	var (
		storing sync.Mutex
		workers sync.WaitGroup
	)
	defer workers.Wait()
	for {
		select {
		case <-ctx.Done():
			return
		case <-n.board.Added:
		}
		for _, notice := range n.board.Take() {
			workers.Go(func() {
				saved := n.save(notice)
				if !n.store(ctx, notice, &storing) {
					return
				}
				if saved {
					_ = n.stateDir.RemoveNotice(notice) // A successor would only find it stored.
				}
				n.board.Remove(notice)
			})
		}
	}
}

// save reports whether a notice is in the state folder.
func (n *Node) save(notice []byte) bool {
	if n.stateDir == nil {
		return false
	}
	err := n.stateDir.SaveNotice(notice)
	if err != nil {
		n.cfg.Logger.Error("a notice could not be saved in the state folder, and is only in memory", "error", err)
	}
	return err == nil
}

// store reports whether the notice is of no more use. A node without a keeper only passes it
// on, for as long as anybody may be serving on vouches.
func (n *Node) store(ctx context.Context, notice []byte, storing *sync.Mutex) bool {
	if n.cfg.Notices == nil {
		return wait.For(ctx, n.cfg.Witnesses.Grace)
	}
	for retry := (wait.Backoff{Min: pollEvery, Max: max(n.cfg.Lease, pollEvery)}); ; {
		delay := pollEvery
		if n.state.outOfTouch() == "" {
			storing.Lock()
			write, err := n.cfg.Notices.Store(ctx, n, notice)
			storing.Unlock()
			if err == nil {
				err = write.Confirm(ctx)
			}
			if err == nil || ctx.Err() != nil {
				return err == nil
			}
			n.cfg.Logger.Warn("a notice has yet to be stored and confirmed", "error", err)
			delay = retry.Next()
		}
		if !wait.For(ctx, delay) {
			return false
		}
	}
}
