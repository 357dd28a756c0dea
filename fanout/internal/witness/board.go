package witness

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"

	"github.com/lockstep-cache/lockstep/internal/base/wait"
)

const (
	// MaxNoticeBytes bounds one notice.
	MaxNoticeBytes = 4 << 10
	// A replica announces nothing while it holds maxNotices. It takes twice as many from
	// others, who may have announced at the same time.
	maxNotices = 1000
)

var errFull = fmt.Errorf("%d notices are waiting for Postgres already", maxNotices)

// A Board holds the notices that are in force at a replica, until Postgres has them. Its
// client fills it, and its server hands it out. It is safe for concurrent use.
type Board struct {
	// Added is raised when [Board.Take] has something.
	Added   wait.Signal
	enforce func(notice []byte) (lift func(), err error)

	mu    sync.Mutex
	held  map[string]*posting // by id
	fresh [][]byte
	// past has the notices that others may still offer: with nil if one is stored, or why it was rejected.
	past map[string]error
}

type posting struct {
	notice  []byte
	lift    func()
	holders map[int64]bool // the clients that have named it
}

// NewBoard returns a board that passes each new notice to enforce.
func NewBoard(enforce func(notice []byte) (lift func(), err error)) *Board {
	return &Board{Added: wait.NewSignal(), enforce: enforce, held: map[string]*posting{}, past: map[string]error{}}
}

func idOf(notice []byte) string {
	sum := sha256.Sum256(notice)
	return hex.EncodeToString(sum[:16])
}

// post puts a notice in force, unless the board holds limit others. It reports whether the notice was news.
func (b *Board) post(notice []byte, limit int) (news bool, err error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	id := idOf(notice)
	if err, past := b.past[id]; past || b.held[id] != nil {
		return false, err
	}
	if len(notice) == 0 || len(notice) > MaxNoticeBytes {
		return false, fmt.Errorf("a notice has from 1 to %d bytes", MaxNoticeBytes)
	}
	if len(b.held) >= limit {
		return false, errFull
	}
	lift, err := b.enforce(notice)
	if err != nil {
		b.remember(id, err)
		return false, err
	}
	b.held[id], b.fresh = &posting{notice, lift, map[int64]bool{}}, append(b.fresh, notice)
	b.Added.Raise()
	return true, nil
}

// PostAll puts notices in force, and fails only for want of room. A notice that is rejected is nobody's word.
func (b *Board) PostAll(notices [][]byte) (news bool, _ error) {
	for _, notice := range notices {
		added, err := b.post(notice, 2*maxNotices)
		if errors.Is(err, errFull) {
			return news, err
		}
		news = news || added
	}
	return news, nil
}

// remember may forget, since a notice that comes again is only stored again.
func (b *Board) remember(id string, outcome error) {
	if len(b.past) >= 8*maxNotices {
		clear(b.past)
	}
	b.past[id] = outcome
}

// Take returns the notices that have been added since the last call.
func (b *Board) Take() (fresh [][]byte) {
	b.mu.Lock()
	defer b.mu.Unlock()
	fresh, b.fresh = b.fresh, nil
	return fresh
}

// Remove lifts a notice. Call it only once its change is stored and confirmed: until then a
// replica may be serving on vouches without it.
func (b *Board) Remove(notice []byte) {
	b.mu.Lock()
	defer b.mu.Unlock()
	id := idOf(notice)
	b.held[id].lift()
	delete(b.held, id)
	b.remember(id, nil)
}

// Len returns how many notices are in force.
func (b *Board) Len() int {
	b.mu.Lock()
	defer b.mu.Unlock()
	return len(b.held)
}

func (b *Board) ids() []string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return slices.Collect(maps.Keys(b.held))
}

// exchange is a witness's answer to a request, but for the vouch.
func (b *Board) exchange(r request) (out reply) {
	if r.Lodge != nil {
		_, err := b.post(r.Lodge, 2*maxNotices)
		out.Lodged = err == nil
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, id := range r.Held {
		if p := b.held[id]; p != nil {
			p.holders[r.Client] = true
		}
	}
	for _, p := range b.held {
		if !p.holders[r.Client] {
			out.Notices = append(out.Notices, p.notice)
		}
	}
	if p := b.held[idOf(r.Lodge)]; p != nil {
		out.Holders = slices.Collect(maps.Keys(p.holders))
	}
	return out
}
