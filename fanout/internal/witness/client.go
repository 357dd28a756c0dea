package witness

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/url"
	"slices"
	"sync"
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
	// Carry is told until when the replica may answer from memory on its vouches.
	Carry  func(until time.Time)
	Logger *slog.Logger
}

// A Client gets a replica its vouches. It sends nothing while renewals come on time.
// It is safe for concurrent use.
type Client struct {
	cfg  ClientConfig
	wake []wait.Signal // by witness

	mu      sync.Mutex
	renewal Renewal     // the last whose reading of the log was applied
	vouched []time.Time // by witness: when its latest vouch ends
	answers []Answer    // by witness, since that renewal
	failing bool        // the last attempt to reach Postgres failed
	serial  uint64
	carried bool // as last logged
}

// An Answer is how a witness last replied. The zero value means that it has not been asked.
type Answer struct {
	Vouched bool
	Err     error
}

// NewClient returns a client that has yet to be run.
func NewClient(cfg ClientConfig) *Client {
	c := &Client{cfg: cfg, vouched: make([]time.Time, len(cfg.URLs)), answers: make([]Answer, len(cfg.URLs))}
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
	c.renewal = *r
	clear(c.answers)
	c.cfg.Carry(serveUntil(time.Now(), c.vouched, r.GraceEnds))
}

// Reached notes whether Postgres answers.
func (c *Client) Reached(ok bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !ok && !c.failing {
		for _, wake := range c.wake {
			wake.Raise()
		}
	}
	c.failing = !ok
}

// Run asks each witness ten times a lease, whenever there is a need, until ctx ends.
func (c *Client) Run(ctx context.Context) {
	transport := c.cfg.Transport
	if transport == nil {
		own := &http.Transport{IdleConnTimeout: c.cfg.Lease}
		defer own.CloseIdleConnections()
		transport = own
	}
	var askers sync.WaitGroup
	for i := range c.cfg.URLs {
		askers.Go(func() { c.keepAsking(ctx, transport, i) })
	}
	askers.Wait()

	c.mu.Lock()
	defer c.mu.Unlock()
	c.renewal = Renewal{}
}

func (c *Client) keepAsking(ctx context.Context, transport http.RoundTripper, i int) {
	ticker := time.NewTicker(c.cfg.Lease / 10)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		case <-c.wake[i]:
		}
		if s, r, due := c.nextRequest(i); due {
			asked := time.Now()
			length, err := c.ask(ctx, transport, s, r)
			c.note(i, asked.Add(Usable(length)), err)
		}
		c.logChange()
	}
}

// nextRequest is due once Postgres has failed or two heartbeats have been missed.
func (c *Client) nextRequest(i int) (s signer, r request, due bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	now := time.Now()
	if wait.Left(now, c.renewal.GraceEnds) <= 0 || !c.failing && now.Sub(c.renewal.Sent) < c.cfg.Lease*2/5 {
		return s, r, false
	}
	c.serial++
	return signer{c.cfg.URLs[i], c.renewal.Peers[i].Key}, request{c.renewal.Expiry, c.cfg.Lease, c.cfg.Instance, c.serial}, true
}

func (c *Client) ask(ctx context.Context, transport http.RoundTripper, s signer, r request) (length time.Duration, err error) {
	asked := s.sealRequest(r)
	var reply []byte
	if c.cfg.Local.holds(s.url) {
		if reply = c.cfg.Local.answer(asked); reply == nil {
			return 0, ErrRefused
		}
	} else if reply, err = c.post(ctx, transport, s.url, asked); err != nil {
		return 0, err
	}
	length, ok := s.openReply(asked, reply)
	if !ok {
		return 0, errors.New("the reply is not signed by that witness")
	}
	return length, nil
}

func (c *Client) post(ctx context.Context, transport http.RoundTripper, witness string, asked []byte) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, c.cfg.Lease/2)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, witness+Path, bytes.NewReader(asked))
	if err != nil {
		return nil, err
	}
	req.Header.Set("Content-Type", "application/octet-stream")
	req.Header.Set("Accept-Encoding", "identity")
	req.Header.Set("User-Agent", "lockstep-fanout ("+url.QueryEscape(c.cfg.ID)+")")
	resp, err := transport.RoundTrip(req) // which follows no redirect
	if err != nil {
		return nil, err
	}
	defer resp.Body.Close()
	switch resp.StatusCode {
	case http.StatusOK:
		return io.ReadAll(io.LimitReader(resp.Body, replySize+1))
	case http.StatusForbidden:
		return nil, ErrRefused
	}
	return nil, fmt.Errorf("%s answers with status %d", Path, resp.StatusCode)
}

func (c *Client) note(i int, vouchEnds time.Time, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.answers[i] = Answer{Vouched: err == nil, Err: err}
	if err == nil {
		c.vouched[i] = wait.Latest(c.vouched[i], vouchEnds)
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
}

// Standing returns the client's state now.
func (c *Client) Standing() Standing {
	c.mu.Lock()
	defer c.mu.Unlock()
	now := time.Now()
	return Standing{c.onVouches(now), max(wait.Left(now, c.renewal.GraceEnds), 0), c.renewal.Peers, slices.Clone(c.answers)}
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
