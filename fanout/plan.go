package fanout

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/lockstep-cache/lockstep/backstop"
	"github.com/lockstep-cache/lockstep/cache"
	"github.com/lockstep-cache/lockstep/fanout/internal/session"
	"github.com/lockstep-cache/lockstep/fanout/internal/source"
	"github.com/lockstep-cache/lockstep/internal/base/tags"
	"github.com/lockstep-cache/lockstep/internal/base/wait"
)

const (
	// A plan is made again after planLife, which keeps its watches marked as used, and after
	// planRetry if it is faulty.
	planLife, planRetry = time.Hour, 2 * time.Second

	// giveWay ends a wait for a table's lock, since every writer would queue behind that wait.
	giveWay = session.Loads + `, pg_catalog.set_config('lock_timeout', '100ms', true)`

	maxFlushedClasses = 4096
)

// A flushClock ticks for each flush of a class, just before the domain hears of it.
type flushClock struct {
	mu         sync.Mutex
	now        uint64
	everything uint64
	classes    map[string]uint64
}

func (c *flushClock) note(invalidated ...string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, tag := range invalidated {
		if tag != backstop.Everything && !tags.IsClass(tag) {
			continue
		}
		if c.now++; tag == backstop.Everything || len(c.classes) == maxFlushedClasses {
			c.everything = c.now
			clear(c.classes)
		}
		c.classes[tag] = c.now
	}
}

func (c *flushClock) read() uint64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.now
}

func (c *flushClock) flushedAfter(since uint64, classes []string) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.now > since && (c.everything > since || slices.ContainsFunc(classes, func(class string) bool { return c.classes[class] > since }))
}

// A planner keeps the source of a cache of a table or a query in step with the catalog.
//
// All DDL that concerns a source flushes one of its classes, which every entry carries. A load
// takes its plan after it has noted the domain's clock. So either the plan is made after the
// DDL, or the flush comes after that note, and the entry is not kept.
type planner[S any] struct {
	node *Node
	name string
	open func(context.Context, session.Borrowed) (S, *source.Dependencies, error)

	making chan struct{} // holds a token while a plan is made
	latest atomic.Pointer[plan[S]]
}

type plan[S any] struct {
	source       S
	dependencies *source.Dependencies
	// err says why there is no source, and unwatched why its changes may go unseen.
	err, unwatched error

	since   uint64 // by the flush clock
	expires time.Time
}

// declare makes the first plan. It waits for the locks that the watches need.
func (p *planner[S]) declare(ctx context.Context) (*plan[S], error) {
	const lockTimeout, deadlock = "55P03", "40P01"
	p.making = make(chan struct{}, 1)
	for tries, retry := 0, (wait.Backoff{Min: 200 * time.Millisecond, Max: 2 * time.Second}); ; {
		made := p.make(ctx, true)
		switch err := errors.Join(made.err, made.unwatched); {
		case err == nil:
			// A new watch flushes its class, which must not cost the first loads.
			p.latest.Store(made)
			if err := p.node.loop.reads.ask(ctx); err != nil || p.holds(made) || tries > 0 {
				return made, err
			}
			tries++
		case !session.HasState(err, lockTimeout, deadlock):
			return nil, err
		case !wait.For(ctx, retry.Next()):
			return nil, fmt.Errorf("waiting for open transactions that have written to the table: %w", context.Cause(ctx))
		}
	}
}

func (p *planner[S]) make(ctx context.Context, declaring bool) *plan[S] {
	made := &plan[S]{since: p.node.flushClock.read(), expires: time.Now().Add(planLife)}
	made.err = p.node.borrow(ctx, func(db session.Borrowed) (err error) {
		made.source, made.dependencies, err = p.open(ctx, db)
		return err
	})
	if made.err == nil {
		made.unwatched = session.Borrow(ctx, p.node.loads, giveWay, func(db session.Borrowed) error {
			db.Epoch = p.node.state.joined()
			return made.dependencies.Watch(ctx, db, declaring)
		})
	}
	if made.err != nil || made.unwatched != nil {
		made.expires = time.Now().Add(planRetry)
	}
	return made
}

// holds reports whether a plan is still good. Any flush may have mended a faulty one.
func (p *planner[S]) holds(made *plan[S]) bool {
	if made.err != nil || made.unwatched != nil {
		return time.Now().Before(made.expires) && p.node.flushClock.read() == made.since
	}
	return time.Now().Before(made.expires) && !p.node.flushClock.flushedAfter(made.since, made.dependencies.Classes)
}

func (p *planner[S]) current(ctx context.Context) (*plan[S], error) {
	if latest := p.latest.Load(); p.holds(latest) {
		return latest, latest.err
	}
	select {
	case p.making <- struct{}{}:
		defer func() { <-p.making }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	latest := p.latest.Load()
	if p.holds(latest) {
		return latest, latest.err
	}
	made := p.make(ctx, false)
	if ctx.Err() != nil || !p.node.domain.Leased() { // Such a fault says nothing of the next load.
		made.expires = time.Time{}
	}
	if made.unwatched != nil && latest.unwatched == nil {
		p.node.cfg.Logger.Error("a cache lacks a watch, and reads through until it has one", "cache", p.name, "error", made.unwatched)
	}
	p.latest.Store(made)
	return made, made.err
}

// load calls read with the source and a connection. If Postgres refuses, DDL may have
// overtaken the plan, so read gets one more try with a new one.
func (p *planner[S]) load(ctx context.Context, read func(S, session.Borrowed) error) error {
	for retried := false; ; retried = true {
		made, err := p.current(ctx)
		if err != nil {
			return err
		}
		if made.unwatched != nil {
			cache.ValidUntil(ctx, time.Unix(0, 0))
		}
		err = p.node.borrow(ctx, func(db session.Borrowed) error { return read(made.source, db) })
		if _, refused := errors.AsType[*pgconn.PgError](err); !refused || retried || errors.Is(err, cache.ErrNotFound) || p.node.CatchUp(ctx) != nil || p.holds(made) {
			return err
		}
	}
}

func (p *planner[S]) dependsOn() string {
	latest := p.latest.Load()
	switch {
	case latest.err != nil:
		return "nothing, since it cannot be loaded: " + latest.err.Error()
	case latest.unwatched != nil:
		return "everything, since it lacks a watch: " + latest.unwatched.Error()
	}
	return latest.dependencies.String()
}

// newCache makes a cache whose loader uses p, and which closes with the node.
func newCache[K comparable, V, S any](p *planner[S], cfg cache.Config[K, V]) (*cache.Cache[K, V], error) {
	n := p.node
	cfg.Name, cfg.DependsOn, cfg.Domain, cfg.Logger, cfg.MeterProvider = p.name, p.dependsOn, n.domain, n.cfg.Logger, n.cfg.MeterProvider
	c, err := cache.New(cfg)
	if err != nil {
		return nil, err
	}
	if !n.adopt(c.Close) {
		c.Close()
		return nil, errClosed
	}
	n.cfg.Logger.Info("declared a cache", "cache", p.name, "depends_on", c.DependsOn())
	return c, nil
}
