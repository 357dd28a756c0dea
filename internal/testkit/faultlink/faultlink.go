// Package faultlink is a loopback TCP proxy for tests that breaks the way a
// network does. A link is in one state at a time: each fault replaces the last.
package faultlink

import (
	"context"
	"net"
	"net/url"
	"strings"
	"sync"
	"testing"
	"time"
)

// Direction is one half of a connection.
type Direction int

// The two directions.
const (
	ToServer Direction = iota
	ToClient
)

// Link forwards connections to one or more targets. Its methods are safe to
// call from any goroutine.
type Link struct {
	url     string
	addrs   []string
	workers sync.WaitGroup

	mu      sync.Mutex
	changed *sync.Cond // signalled when fault or any session's flags change
	fault   fault
	open    map[*session]struct{}
	// trips is the length of the longest chain of round trips that has ended.
	trips int
}

type fault struct {
	cut   bool
	held  [2]bool // by Direction
	delay time.Duration
}

// New returns a healthy link to every host of a URL, such as a database's. A
// fault applies to all of the hosts. The link closes when the test ends.
func New(t testing.TB, rawURL string) *Link {
	t.Helper()
	before, hosts, after := splitHosts(t, rawURL)
	l := listen(t, hosts)
	l.url = before + strings.Join(l.addrs, ",") + after
	return l
}

// PerHost returns one link for each host of a multi-host URL, in order, and
// the URL that leads through all of them.
func PerHost(t testing.TB, rawURL string) (string, []*Link) {
	t.Helper()
	before, hosts, after := splitHosts(t, rawURL)
	links := make([]*Link, len(hosts))
	for i, host := range hosts {
		links[i] = New(t, before+host+after)
		hosts[i] = links[i].Addr()
	}
	return before + strings.Join(hosts, ",") + after, links
}

// To returns a healthy link to a plain host:port. Dial its Addr.
func To(t testing.TB, hostPort string) *Link {
	t.Helper()
	return New(t, "tcp://"+hostPort)
}

// URL is the URL given to New, leading through the link.
func (l *Link) URL() string { return l.url }

// Addr is the host:port that leads to the first target.
func (l *Link) Addr() string { return l.addrs[0] }

// Cut resets every connection, and each new one, until Heal.
func (l *Link) Cut() { l.set(fault{cut: true}) }

// BlackHole lets nothing through, not even a close, and reports no error. New
// connections are accepted and hang. As with TCP's retransmission, what was
// sent meanwhile arrives after Heal.
func (l *Link) BlackHole() { l.set(fault{held: [2]bool{true, true}}) }

// OneWay lets bytes travel only in the given direction and black-holes the other.
func (l *Link) OneWay(passes Direction) {
	l.set(fault{held: [2]bool{ToServer: passes != ToServer, ToClient: passes != ToClient}})
}

// Slow delays bytes by d in each direction, without limiting throughput.
func (l *Link) Slow(d time.Duration) { l.set(fault{delay: d}) }

// Heal ends the current fault.
func (l *Link) Heal() { l.set(fault{}) }

// Strand silences the connections now open for good, as a NAT that forgot them
// does. Heal does not bring them back; new connections are unaffected.
func (l *Link) Strand() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for s := range l.open {
		s.stranded = true
	}
}

// Connections counts the connections now open through the link.
func (l *Link) Connections() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.open)
}

// RoundTrips grows by one for each round trip in a row. Those that overlap, on
// different connections, count once.
func (l *Link) RoundTrips() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.trips
}

func (l *Link) set(f fault) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.fault = f
	if f.cut {
		for s := range l.open {
			l.resetLocked(s)
		}
	}
	l.changed.Broadcast()
}

func listen(t testing.TB, targets []string) *Link {
	t.Helper()
	l := &Link{open: map[*session]struct{}{}}
	l.changed = sync.NewCond(&l.mu)
	ctx, cancel := context.WithCancel(context.Background())
	t.Cleanup(func() {
		cancel()
		l.Cut()
		l.workers.Wait()
	})
	for _, target := range targets {
		listener, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			t.Fatalf("faultlink: %v", err)
		}
		context.AfterFunc(ctx, func() { listener.Close() })
		l.addrs = append(l.addrs, listener.Addr().String())
		l.workers.Go(func() {
			for {
				client, err := listener.Accept()
				if err != nil {
					return
				}
				l.workers.Go(func() { l.serve(ctx, client.(*net.TCPConn), target) })
			}
		})
	}
	return l
}

// splitHosts cuts a URL around its list of hosts, which net/url cannot parse.
func splitHosts(t testing.TB, rawURL string) (before string, hosts []string, after string) {
	t.Helper()
	scheme, authority, ok := strings.Cut(rawURL, "://")
	if !ok {
		t.Fatal("faultlink: the target is not a URL; use To for a host:port")
	}
	if i := strings.IndexAny(authority, "/?"); i >= 0 {
		authority, after = authority[:i], authority[i:]
	}
	userEnd := strings.LastIndex(authority, "@") + 1
	hosts = strings.Split(authority[userEnd:], ",")
	for _, host := range hosts {
		if (&url.URL{Host: host}).Port() == "" {
			t.Fatalf("faultlink: host %q has no port", host)
		}
	}
	return scheme + "://" + authority[:userEnd], hosts, after
}
