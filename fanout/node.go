package fanout

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/lockstep-cache/lockstep/cache"
	"github.com/lockstep-cache/lockstep/fanout/internal/confirm"
	"github.com/lockstep-cache/lockstep/fanout/internal/notify"
	"github.com/lockstep-cache/lockstep/fanout/internal/session"
	"github.com/lockstep-cache/lockstep/fanout/internal/statedir"
	"github.com/lockstep-cache/lockstep/fanout/internal/witness"
	"github.com/lockstep-cache/lockstep/internal/base/wait"
	"github.com/lockstep-cache/lockstep/internal/base/witnesslist"
)

const startAttempts = 3

// A Node is one replica's membership of the fleet. It is safe for concurrent use.
type Node struct {
	cfg   Config
	pool  *pgxpool.Pool
	loads *session.Reserve

	domain        *cache.Domain
	client        *witness.Client
	server        *witness.Server
	board         *witness.Board
	stateDir      *statedir.Dir // nil without one
	confirmations *confirm.Queue
	feed          feed
	subscribers   *subscribers
	flushClock    *flushClock
	telemetry     *telemetry
	state         *state
	loop          *syncLoop

	stop    context.CancelFunc
	stopped <-chan struct{}
	workers sync.WaitGroup
	close   func() error

	tablesMu sync.Mutex
	tables   []func() // each closes a cache
}

var errClosed = errors.New("the node is closed")

// Start joins the fleet and returns once the node has taken its first lease. ctx
// covers only that; the node then runs, and reconnects, until [Node.Close].
//
// The node opens two connections of its own with the pool's settings and hooks,
// and borrows from the pool for upkeep, for loads and for [Node.Roster]. After a failover
// or an outage it resets the pool, so that no loader stays on a former primary.
// Start refuses a pool that leads to a standby, or that could: see [RequirePrimary].
func Start(ctx context.Context, pool *pgxpool.Pool, cfg Config) (*Node, error) {
	n, err := start(ctx, pool, cfg)
	if err != nil {
		return nil, fmt.Errorf("fanout: start: %w", err)
	}
	return n, nil
}

func start(ctx context.Context, pool *pgxpool.Pool, cfg Config) (*Node, error) {
	if pool == nil {
		return nil, errors.New("the pool is nil")
	}
	cfg, err := cfg.withDefaults()
	if err != nil {
		return nil, err
	}
	listenDialers, err := notify.Dialers(pool.Config(), cfg.ListenURL, cfg.queryTimeout())
	if err != nil {
		return nil, err
	}
	if err := checkPool(ctx, pool); err != nil {
		return nil, err
	}
	running, stop := context.WithCancel(context.Background())
	n, err := assemble(pool, cfg, running.Done())
	if err == nil {
		if err = n.enter(ctx); err != nil {
			_ = n.leave() // a row that stays is counted down by the others
		}
	}
	if err != nil {
		stop()
		return nil, err
	}

	n.stop, n.close = stop, sync.OnceValue(n.shutDown)
	listener := &notify.Listener{
		Dialers: listenDialers, QuietLimit: cfg.quietLimit(), Notified: n.loop.notified, Send: n.loop.notifications.ask,
		Report: func(err error, replaced bool) {
			if n.state.noteListener(err, replaced) {
				n.loop.notified.Raise() // The loop reads what was missed, and starts or stops polling.
			}
		},
	}
	n.workers.Go(func() { n.loop.run(running) })
	n.workers.Go(func() { listener.Run(running) })
	n.workers.Go(func() { n.client.Run(running) })
	n.workers.Go(func() { n.storeNotices(running) })
	n.workers.Go(func() { upkeep{cfg, pool, n.telemetry, n.state.watchLost}.run(running) })
	return n, nil
}

// enter takes the state folder, and then the first lease.
func (n *Node) enter(ctx context.Context) error {
	if n.cfg.StateDir != "" {
		if err := n.inherit(ctx); err != nil {
			return fmt.Errorf("the state folder: %w", err)
		}
	}
	return n.loop.first(ctx)
}

// inherit takes over from the node's predecessors.
func (n *Node) inherit(ctx context.Context) (err error) {
	if n.stateDir, err = statedir.Open(ctx, n.cfg.StateDir, n.loop.instance); err != nil {
		return err
	}
	n.loop.predecessors = n.stateDir.Predecessors()
	notices, err := n.stateDir.Notices()
	if err == nil {
		_, err = n.board.PostAll(notices)
	}
	return err
}

// assemble makes each part of a node from finished ones, and starts none.
func assemble(pool *pgxpool.Pool, cfg Config, stopped <-chan struct{}) (n *Node, err error) {
	instance, board := rand.Int64(), newBoard(cfg)
	domain, lease := cache.NewLeasedDomain()
	n = &Node{
		cfg: cfg, pool: pool, domain: domain, stopped: stopped, subscribers: new(subscribers), flushClock: &flushClock{classes: map[string]uint64{}},
		confirmations: &confirm.Queue{Joined: wait.NewSignal()},
		server:        witness.NewServer(cfg.Witnesses.URLs, witnesslist.Canonical(cfg.Address), board),
		board:         board,
	}
	n.client = witness.NewClient(witness.ClientConfig{
		URLs: cfg.Witnesses.URLs, ID: cfg.ID, Instance: instance, Lease: cfg.Lease,
		Transport: cfg.Witnesses.Transport, Local: n.server, Board: board, Carry: lease.Carry, Logger: cfg.Logger,
	})
	n.state = &state{cfg: cfg, domain: domain, client: n.client, board: board, watchLost: wait.NewSignal(), health: Health{Listener: ListenerConnecting}}
	n.feed = feed{
		repairer: &repairer{pool: pool, log: cfg.Logger, flushed: map[string]time.Time{}},
		catchUps: newRequests(stopped), renewals: newRequests(stopped), state: n.state,
	}
	lease.SetFeed(n.feed)
	if n.telemetry, err = newTelemetry(cfg, n.state.status); err != nil {
		return nil, err
	}
	if n.loads, err = session.NewReserve(pool); err != nil {
		return nil, err
	}
	n.loop = &syncLoop{
		cfg: cfg, instance: instance, dialer: session.Dialer{Config: pool.Config(), Name: "lockstep-sync", Timeout: cfg.queryTimeout()},
		pool: n.loads, flushClock: n.flushClock, domain: domain, lease: lease, client: n.client, server: n.server,
		subscribers: n.subscribers, state: n.state, telemetry: n.telemetry,
		notified: wait.NewSignal(), catchUps: n.feed.catchUps, renewals: n.feed.renewals, reads: newRequests(stopped), notifications: newRequests(stopped),
		tracker: confirm.Tracker{Queue: n.confirmations}, limit: maxBacklog,
	}
	return n, nil
}

// Domain returns the domain to make this replica's caches in.
func (n *Node) Domain() *cache.Domain { return n.domain }

// Close gives up the lease and tells the roster, so that no Confirm waits for this
// replica. It closes the caches of tables and queries; others in its domain go on
// working, but load on every read. An error means that the roster was not told, and
// writers may wait out the lease once. Close leaves the pool open, and may be
// called again.
func (n *Node) Close() error { return n.close() }

func (n *Node) shutDown() error {
	n.stop()
	n.workers.Wait()
	n.tablesMu.Lock()
	defer n.tablesMu.Unlock()
	for _, closeTable := range n.tables {
		defer closeTable() // after leaving, which should not wait for a loader
	}
	if err := n.leave(); err != nil {
		return fmt.Errorf("fanout: leave the roster: %w", err)
	}
	return nil
}

// adopt has Close close a cache, unless it is too late for that.
func (n *Node) adopt(closeTable func()) bool {
	n.tablesMu.Lock()
	defer n.tablesMu.Unlock()
	select {
	case <-n.stopped:
		return false
	default:
		n.tables = append(n.tables, closeTable)
		return true
	}
}

// explain adds the likely cause to an error about a missing schema or function.
func explain(err error) error {
	const undefinedSchema, undefinedFunction = "3F000", "42883"
	if session.HasState(err, undefinedSchema, undefinedFunction) {
		return fmt.Errorf("the lockstep schema is missing or of another release (migrations.Coherence installs it): %w", err)
	}
	return err
}
