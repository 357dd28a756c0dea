package auth

import (
	"context"
	"errors"
	"math/rand/v2"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/lockstep-cache/lockstep/internal/base/wait"
	"github.com/lockstep-cache/lockstep/internal/catalog"
)

const (
	// useInterval is how often last uses are written.
	useInterval = 30 * time.Second
	// A statement writes up to maxUseBatch of them, or fewer if that fails.
	maxUseBatch, minUseBatch = 50_000, 100
	// flushTimeout bounds a flush, and lastFlushWait the one that delays a shutdown.
	flushTimeout, lastFlushWait = 2 * time.Minute, 5 * time.Second
	// maxScopePart is the most bytes that are kept of a service's or a region's name.
	maxScopePart = 64
	useQueues    = 64
)

// Use is a credential's latest use. It lives in the cached credential, so that a
// request looks nothing up, and is written at most once a second.
type Use struct {
	of     catalog.Used
	second atomic.Int64
	scope  atomic.Pointer[useScope]
	next   *Use // in its queue
	queued atomic.Bool
	// ofOwner says that it is its owner's latest use too, as for a role or a service account.
	ofOwner bool
	queue   uint8
}

// TokenUse returns the Use of a service token.
func TokenUse(jti, serviceAccountID string) *Use {
	u := new(Use)
	u.init(jti, serviceAccountID, true)
	return u
}

func (u *Use) init(id, ownerID string, ofOwner bool) {
	u.of, u.ofOwner, u.queue = catalog.Used{ID: id, OwnerID: ownerID}, ofOwner, uint8(rand.N(useQueues))
}

type useScope struct{ service, region string }

func (s *useScope) is(service, region string) bool {
	return s != nil && s.service == service && s.region == region
}

// uses takes last uses from requests to the catalog. A credential joins a queue
// once between two flushes, which keeps it alive if its cache lets it go.
type uses struct {
	queues [useQueues]struct {
		head atomic.Pointer[Use]
		_    [56]byte // A cache line each.
	}

	lastScope atomic.Pointer[useScope]

	flushing sync.Mutex
	// unwritten has what was taken from the queues and is not yet stored: through
	// an outage, one entry for each credential and owner.
	unwritten map[catalog.Used]catalog.LastUse
	batch     int
}

// note records a request. The first request of a second stands for the rest.
func (u *uses) note(use *Use, now time.Time, service, region string) {
	second, last := now.Unix(), use.second.Load()
	if second <= last || !use.second.CompareAndSwap(last, second) {
		return
	}
	service, region = service[:min(len(service), maxScopePart)], region[:min(len(region), maxScopePart)]
	if !use.scope.Load().is(service, region) {
		use.scope.Store(u.scope(service, region))
	}
	if use.queued.Load() || use.queued.Swap(true) {
		return
	}
	head := &u.queues[use.queue].head
	for {
		if use.next = head.Load(); head.CompareAndSwap(use.next, use) {
			return
		}
	}
}

// scope lets credentials share one, since the garbage collector's work goes by the number of objects.
func (u *uses) scope(service, region string) *useScope {
	s := u.lastScope.Load()
	if !s.is(service, region) {
		s = &useScope{strings.Clone(service), strings.Clone(region)}
		u.lastScope.Store(s)
	}
	return s
}

// NoteTokenUse records that p's token has been presented, if it is a service token.
func (a *Authority) NoteTokenUse(p *Principal) {
	if p.Token != nil && p.Token.Use != nil {
		a.uses.note(p.Token.Use, time.Now(), "", "")
	}
}

// collect empties the queues into unwritten.
func (u *uses) collect() {
	for i := range u.queues {
		for next := u.queues[i].head.Swap(nil); next != nil; {
			use := next
			next, use.next = use.next, nil
			use.queued.Store(false) // before the reading, so that a later use queues it again
			scope := use.scope.Load()
			last := catalog.LastUse{At: time.Unix(use.second.Load(), 0), Service: storable(scope.service), Region: storable(scope.region)}
			u.keep(use.of, last)
			if use.ofOwner {
				u.keep(catalog.Used{ID: use.of.OwnerID, OwnerID: use.of.OwnerID}, last)
			}
		}
	}
}

func (u *uses) keep(what catalog.Used, last catalog.LastUse) {
	if last.At.After(u.unwritten[what].At) {
		u.unwritten[what] = last
	}
}

// storable leaves only visible ASCII, so that no signer's text can fail a batch.
func storable(text string) string {
	return strings.Map(func(r rune) rune {
		if r < '!' || r > '~' {
			return '?'
		}
		return r
	}, text)
}

func (u *uses) flush(ctx context.Context, record func(context.Context, []catalog.Use) error) error {
	u.flushing.Lock()
	defer u.flushing.Unlock()
	u.collect()
	left := make([]catalog.Use, 0, len(u.unwritten))
	for what, last := range u.unwritten {
		left = append(left, catalog.Use{Used: what, LastUse: last})
	}
	for len(left) > 0 {
		batch := left[:min(len(left), u.batch)]
		err := record(ctx, batch)
		if catalog.TooMuchAtOnce(err) && len(batch) > minUseBatch && ctx.Err() == nil {
			u.batch = len(batch) / 2
			continue
		} else if err != nil {
			return err
		}
		for _, written := range batch {
			delete(u.unwritten, written.Used)
		}
		left = left[len(batch):]
	}
	u.unwritten, u.batch = map[catalog.Used]catalog.LastUse{}, min(2*u.batch, maxUseBatch)
	return nil
}

// FlushUses writes the last uses that this replica has noted, as it does by itself
// twice a minute and when it stops. What it cannot write is kept for the next time.
func (a *Authority) FlushUses(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, flushTimeout)
	defer cancel()
	return a.uses.flush(ctx, a.Catalog.RecordUses)
}

func newUses() *uses { return &uses{unwritten: map[catalog.Used]catalog.LastUse{}, batch: maxUseBatch} }

// startUses writes last uses until the caches are closed.
func (a *Authority) startUses() {
	a.uses = newUses()
	ctx, stop := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() {
		for wait.For(ctx, useInterval) {
			if err := a.FlushUses(ctx); err != nil && ctx.Err() == nil && !errors.Is(err, catalog.ErrCutOff) { // The node reports an outage.
				a.Caches.Logger.Warn("the last uses of credentials are not written yet, and are kept in memory", "error", err)
			}
		}
	})
	a.Caches.OnClose(func() {
		stop()
		running.Wait()
		ctx, cancel := context.WithTimeout(context.Background(), lastFlushWait)
		defer cancel()
		if err := a.FlushUses(ctx); err != nil {
			a.Caches.Logger.Warn("the latest uses of credentials could not be written before stopping", "error", err)
		}
	})
}
