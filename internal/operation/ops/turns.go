package ops

import (
	"cmp"
	"context"
	"maps"
	"net/http"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
)

// maxWait is how long a mutation waits for its turn.
const maxWait = 10 * time.Second

var errNoTurn = apierr.New(http.StatusServiceUnavailable, apierr.CodeUnavailable,
	"too many changes are waiting for the database at this replica; nothing was changed, so try again")

var errRevokeOtherwise = apierr.New(http.StatusServiceUnavailable, apierr.CodeUnavailable,
	"%s. An operator can still use `lockstep key revoke`, `service-account revoke` and `oidc revoke`", catalog.ErrCutOff.Message)

// Turns has mutations queue ahead of the pool, each Class for connections of its own. So
// no load of one class delays another, and none takes the connection that a miss needs.
type Turns struct {
	lanes [classes]*lane
	rates rates
}

// NewTurns shares out four fifths of a pool's connections. Each principal may issue
// perSecond credentials a second, and burst of them at once.
func NewTurns(connections int, perSecond float64, burst int) *Turns {
	fifths := func(n int) int { return max(connections*n/5, 1) }
	t := &Turns{rates: rates{limit: rate.Limit(perSecond), burst: burst, of: map[string]*rate.Limiter{}}}
	t.lanes[Issuing] = newLane(fifths(2), fifths(2))
	t.lanes[Revoking] = newLane(fifths(1), fifths(1))
	// An account's changes would only wait for each other's lock.
	t.lanes[Changing] = newLane(fifths(1), 1)
	return t
}

// turn waits until a mutation may use a connection, which it does until it calls leave.
func (r *Runner) turn(ctx context.Context, c *auth.Caller, rec *Record) (leave func(), err error) {
	if err := r.InTouch(); err != nil && rec.Class == Revoking {
		return nil, errRevokeOtherwise
	} else if err != nil {
		return nil, err
	}
	// All the sessions of a user or a role count as one, whatever they are named.
	key := cmp.Or(c.Identity.ID, string(c.Kind)+" "+c.String())
	switch {
	case rec.Class == Changing:
		key = cmp.Or(rec.AccountID, key)
	case rec.Class == Issuing && !rec.counted:
		if rec.counted = true; !r.Turns.rates.allow(key) {
			return nil, r.Turns.rates.refusal(c)
		}
	}
	if leave, err = r.Turns.lanes[rec.Class].enter(ctx, key); err == nil && rec.Class == Revoking {
		// A revocation that is stuck, on a lock or a dead connection, must not hold up the next.
		time.AfterFunc(r.Catalog.Patience, leave)
	}
	return leave, err
}

// A lane admits a number of callers at once, in their order. The callers of one key first
// queue among themselves, so that a crowd of them stands before another key as only a few.
type lane struct {
	places places
	perKey int

	mu     sync.Mutex
	queues map[string]*queue
}

type queue struct {
	places  places
	callers int
}

// places has an element for each place that is taken.
type places chan struct{}

func newLane(width, perKey int) *lane {
	return &lane{places: make(places, width), perKey: perKey, queues: map[string]*queue{}}
}

// enter's leave may be called more than once.
func (l *lane) enter(ctx context.Context, key string) (leave func(), _ error) {
	ctx, cancel := context.WithTimeoutCause(ctx, maxWait, errNoTurn)
	defer cancel()
	var taken []places
	own := l.count(key, 1)
	leave = sync.OnceFunc(func() {
		for _, p := range taken {
			<-p
		}
		l.count(key, -1)
	})
	for _, p := range []places{own.places, l.places} {
		select {
		case p <- struct{}{}:
			taken = append([]places{p}, taken...)
		case <-ctx.Done():
			leave()
			return nil, context.Cause(ctx)
		}
	}
	return leave, nil
}

// count adds to the callers of a key's queue, which exists only while it has any.
func (l *lane) count(key string, callers int) *queue {
	l.mu.Lock()
	defer l.mu.Unlock()
	q := l.queues[key]
	if q == nil {
		q = &queue{places: make(places, l.perKey)}
		l.queues[key] = q
	}
	if q.callers += callers; q.callers == 0 {
		delete(l.queues, key)
	}
	return q
}

// rates has a token bucket for each principal that has issued lately.
type rates struct {
	limit rate.Limit
	burst int

	mu      sync.Mutex
	of      map[string]*rate.Limiter
	sweepAt int // buckets
}

func (r *rates) allow(principal string) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.of[principal] == nil {
		if len(r.of) >= r.sweepAt { // A bucket that is full again is as good as none.
			maps.DeleteFunc(r.of, func(_ string, bucket *rate.Limiter) bool { return bucket.Tokens() >= float64(r.burst) })
			r.sweepAt = 2*len(r.of) + 100
		}
		r.of[principal] = rate.NewLimiter(r.limit, r.burst)
	}
	return r.of[principal].Allow()
}

func (r *rates) refusal(c *auth.Caller) error {
	e := apierr.New(http.StatusTooManyRequests, apierr.CodeThrottling,
		"Rate exceeded: %s may ask a replica for %g credentials a second, and %d at once (auth.issuing).", c, float64(r.limit), r.burst)
	e.RetryAfter = max(int(1/r.limit), 1)
	return e
}
