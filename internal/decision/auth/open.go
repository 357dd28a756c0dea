package auth

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"time"
)

// A request that would now be refused ends within lookEvery + decideWithin.
const (
	lookEvery    = 200 * time.Millisecond
	decideWithin = 750 * time.Millisecond
)

// An Opener is a request that has been let in and may last.
type Opener interface {
	// Decide runs all the checks that let it in, on a request that again has marked,
	// without reading the body. It runs beside the request's handler, and may outlast it.
	Decide(ctx context.Context, again func(Request) Request) error
	// End is called at most once, and never after Open.Close has returned. It must not block.
	End(refusal error)
}

// Open is a request that is decided again for as long as it lasts. Most end before
// they are first looked at, and cost only their place in a list.
//
// Looking, rather than being told, keeps open requests off the path of a
// confirmation, and notices a lease that has merely run out.
type Open struct {
	opener Opener
	all    *openRequests
	place  int // in all.list, or -1; guarded by all.mu

	deciding atomic.Bool
	grounds  *grounds // nil until the first look; the decider's while deciding is set
}

// KeepDeciding ends a request once it would be refused, or cannot be decided in
// time. Call Close when it is over.
func (a *Authority) KeepDeciding(opener Opener) *Open {
	all := &a.open
	o := &Open{opener: opener, all: all}
	all.mu.Lock()
	defer all.mu.Unlock()
	o.place, all.list = len(all.list), append(all.list, o)
	if !all.watched {
		all.watched = true
		go a.watchOpen()
	}
	return o
}

// Close stops the deciding.
func (o *Open) Close() {
	o.all.mu.Lock()
	defer o.all.mu.Unlock()
	o.remove()
}

// Reconsider has every open request decided again, after a change to something
// that has no receipt, such as a gateway's routes.
func (a *Authority) Reconsider() { a.open.generation.Add(1) }

type openRequests struct {
	generation atomic.Int64

	mu      sync.Mutex
	list    []*Open
	watched bool
}

// watchOpen runs until it finds no request open.
func (a *Authority) watchOpen() {
	var list []*Open
	for range time.Tick(lookEvery) {
		clear(list)
		if list = a.open.appendTo(list[:0]); len(list) == 0 {
			return
		}
		now, generation, leased := time.Now(), a.open.generation.Load()+a.Denylist.added.Load(), a.Caches.Domain.Leased()
		for _, o := range list {
			if !o.deciding.Load() && (!leased || !o.grounds.hold(now, generation)) {
				o.deciding.Store(true)
				go o.decide(newGrounds(now, generation))
			}
		}
	}
}

// appendTo also dismisses the watcher, if there is nothing to append.
func (all *openRequests) appendTo(list []*Open) []*Open {
	all.mu.Lock()
	defer all.mu.Unlock()
	all.watched = len(all.list) > 0
	return append(list, all.list...)
}

func (o *Open) decide(g *grounds) {
	ctx, cancel := context.WithTimeout(context.Background(), decideWithin)
	defer cancel()
	o.grounds = g
	err := o.decideSafely(ctx)
	if err == nil {
		o.deciding.Store(false)
		return
	}
	o.all.mu.Lock()
	defer o.all.mu.Unlock()
	if o.remove() {
		o.opener.End(err)
	}
}

// decideSafely does for this goroutine what the HTTP server does for a handler's.
func (o *Open) decideSafely(ctx context.Context) (err error) {
	defer func() {
		if p := recover(); p != nil {
			err = fmt.Errorf("deciding on an open request panicked: %v", p)
		}
	}()
	return o.opener.Decide(ctx, o.grounds.attach)
}

// remove reports whether o was still in the list.
func (o *Open) remove() bool {
	if o.place < 0 {
		return false
	}
	list := o.all.list
	last := len(list) - 1
	list[last].place, list[o.place] = o.place, list[last]
	list[last], o.all.list, o.place = nil, list[:last], -1
	return true
}
