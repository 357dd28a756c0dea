package witness

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/lockstep-cache/lockstep/internal/base/wait"
)

// ErrRefused is the answer of a witness that can be reached and does not vouch.
var ErrRefused = errors.New("it is in touch with Postgres, or is not a witness now")

// ClientConfig describes a replica that asks for vouches.
type ClientConfig struct {
	// URLs are the witnesses. Without any, the client does nothing.
	URLs []string
	// ID names the replica in requests, and Instance is unique to its process.
	ID       string
	Instance int64
	Lease    time.Duration
	// Transport may be nil, for direct connections.
	Transport http.RoundTripper
	// Local is the replica's own server, which is asked without HTTP.
	Local *Server
	Board *Board
	// Carry is told until when the replica may answer from memory on its vouches.
	Carry  func(until time.Time)
	Logger *slog.Logger
}

// A Client gets a replica its vouches and its notices. It is safe for concurrent use.
type Client struct {
	cfg    ClientConfig
	own    http.Transport // unless it was given one
	wake   []wait.Signal  // by witness
	serial atomic.Uint64

	mu      sync.Mutex
	renewal Renewal     // the last whose reading of the log was applied
	vouched []time.Time // by witness: when its latest vouch ends
	answers []Answer    // by witness, since that renewal
	failing bool        // the last attempt to reach Postgres failed
	paths   []path      // by witness
	carried bool        // as last logged
}

// A path is how the latest requests to a witness's holder have failed, if they have.
type path struct {
	term     int64
	failures int // in a row
	err      error
}

// An Answer is how a witness last replied. The zero value means that it has not been asked.
type Answer struct {
	Vouched bool
	Err     error
}

// NewClient returns a client that has yet to be run.
func NewClient(cfg ClientConfig) *Client {
	c := &Client{cfg: cfg, vouched: make([]time.Time, len(cfg.URLs)), answers: make([]Answer, len(cfg.URLs)), paths: make([]path, len(cfg.URLs))}
	c.own.IdleConnTimeout = cfg.Lease
	if cfg.Transport == nil {
		c.cfg.Transport = &c.own
	}
	for range cfg.URLs {
		c.wake = append(c.wake, wait.NewSignal())
	}
	return c
}

// Renewed takes up a renewal. Call it only after applying the log, as for the lease.
func (c *Client) Renewed(r *Renewal) {
	if len(c.cfg.URLs) == 0 {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if !slices.EqualFunc(r.Peers, c.renewal.Peers, func(a, b Peer) bool { return a.Term == b.Term && a.Held == b.Held }) {
		c.askNow()
	}
	c.renewal = *r
	clear(c.answers)
	c.cfg.Carry(serveUntil(time.Now(), c.vouched, r.GraceEnds))
}

// Reached notes whether Postgres answers.
func (c *Client) Reached(ok bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !ok && !c.failing {
		c.askNow()
	}
	c.failing = !ok
}

func (c *Client) askNow() {
	for _, wake := range c.wake {
		wake.Raise()
	}
}

// Run asks the witnesses until ctx ends.
func (c *Client) Run(ctx context.Context) {
	var askers sync.WaitGroup
	for i := range c.cfg.URLs {
		askers.Go(func() { c.keepAsking(ctx, i) })
	}
	askers.Wait()
	c.own.CloseIdleConnections()

	c.mu.Lock()
	defer c.mu.Unlock()
	c.renewal = Renewal{}
}

// keepAsking asks ten times a lease while it needs a vouch or the path fails. Otherwise it
// asks at every fourth tick, which tries the path and fetches notices.
func (c *Client) keepAsking(ctx context.Context, i int) {
	ticker := time.NewTicker(c.cfg.Lease / 10)
	defer ticker.Stop()
	for ticksLeft := 0; ; ticksLeft-- {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		case <-c.wake[i]:
			ticksLeft = 0
		}
		if peer, r := c.nextRequest(i); r.Length > 0 || peer.Held && ticksLeft <= 0 {
			asked := time.Now()
			out, err := c.ask(ctx, i, peer.Key, r)
			if c.notePath(i, peer.Term, err); err == nil {
				ticksLeft = 4
			}
			if r.Length > 0 {
				c.noteVouch(i, asked, out.Length, err)
			}
		}
		c.logChange()
	}
}

// nextRequest is for a vouch once Postgres has failed or two heartbeats have been missed.
// Without a grace there is no peer to ask.
func (c *Client) nextRequest(i int) (peer Peer, r request) {
	c.mu.Lock()
	defer c.mu.Unlock()
	now := time.Now()
	if wait.Left(now, c.renewal.GraceEnds) <= 0 {
		return peer, r
	}
	if c.failing || now.Sub(c.renewal.Sent) >= c.cfg.Lease*2/5 {
		r.Expiry, r.Length = c.renewal.Expiry, c.cfg.Lease
	}
	return c.renewal.Peers[i], r
}

func (c *Client) notePath(i int, term int64, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	p := &c.paths[i]
	if err == nil || p.term != term {
		*p = path{term: term}
	}
	if err != nil {
		p.failures, p.err = p.failures+1, err
	}
}

func (c *Client) noteVouch(i int, asked time.Time, length time.Duration, err error) {
	if err == nil && length <= 0 || errors.Is(err, errNoWitness) {
		err = ErrRefused
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.answers[i] = Answer{Vouched: err == nil, Err: err}
	if err == nil {
		c.vouched[i] = wait.Latest(c.vouched[i], asked.Add(Usable(length)))
		c.cfg.Carry(serveUntil(time.Now(), c.vouched, c.renewal.GraceEnds))
	}
}

// onVouches needs c.mu.
func (c *Client) onVouches(now time.Time) bool {
	return len(c.vouched) > 0 && wait.Left(now, c.renewal.LeaseEnds) <= 0 && now.Before(serveUntil(now, c.vouched, c.renewal.GraceEnds))
}

// CutOff reports whether the replica serves on vouches, and its last attempt to reach Postgres failed.
func (c *Client) CutOff() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.failing && c.onVouches(time.Now())
}

// A Standing is what a replica knows of its witnesses. Its slices follow the order of the list.
type Standing struct {
	OnVouches bool
	GraceLeft time.Duration
	// Peers are nil without a grace.
	Peers   []Peer
	Answers []Answer
	// Faults say why a witness that holds a lease cannot be reached. One failure may be that of a
	// witness that is just starting, so a fault takes two.
	Faults []error
}

// Standing returns the client's state now.
func (c *Client) Standing() Standing {
	c.mu.Lock()
	defer c.mu.Unlock()
	now := time.Now()
	faults := make([]error, len(c.paths))
	for i, peer := range c.renewal.Peers {
		if p := c.paths[i]; peer.Held && p.term == peer.Term && p.failures > 1 {
			faults[i] = p.err
		}
	}
	return Standing{c.onVouches(now), max(wait.Left(now, c.renewal.GraceEnds), 0), c.renewal.Peers, slices.Clone(c.answers), faults}
}

func (c *Client) logChange() {
	c.mu.Lock()
	now := time.Now()
	was, is := c.carried, c.onVouches(now)
	leased, graceLeft := wait.Left(now, c.renewal.LeaseEnds) > 0, wait.Left(now, c.renewal.GraceEnds)
	c.carried = is
	c.mu.Unlock()
	switch log := c.cfg.Logger; {
	case is && !was:
		log.Warn("the lease has ended; serving on the witnesses' vouches", "grace_left", graceLeft.Round(time.Second))
	case was && !is && !leased && graceLeft > 0:
		log.Warn("a majority of the witnesses no longer vouches; caches have stopped answering")
	case was && !is && !leased:
		log.Warn("the grace has ended; caches have stopped answering")
	}
}
