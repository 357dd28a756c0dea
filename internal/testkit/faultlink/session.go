package faultlink

import (
	"bytes"
	"context"
	"net"
	"sync"
	"time"
)

// session is one proxied connection. Link.mu guards its fields.
type session struct {
	client, server *net.TCPConn
	stranded, over bool
	trip           int // the place of its latest request in a chain of round trips
}

// segment is what one read returned. No data means that the sender closed.
type segment struct {
	data []byte
	sent time.Time
}

func (l *Link) serve(ctx context.Context, client *net.TCPConn, target string) {
	s := &session{client: client}
	defer func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.closeLocked(s)
	}()
	l.mu.Lock()
	l.open[s] = struct{}{}
	if l.fault.cut {
		l.resetLocked(s)
	}
	l.mu.Unlock()
	if !l.await(s, ToServer, time.Time{}) {
		return
	}
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", target)
	if err != nil {
		return
	}
	server := conn.(*net.TCPConn)
	defer server.Close()
	l.mu.Lock()
	s.server = server
	over := s.over
	l.mu.Unlock()
	if over {
		return
	}
	var halves sync.WaitGroup
	halves.Go(func() { l.forward(s, ToServer, client, server) })
	halves.Go(func() { l.forward(s, ToClient, server, client) })
	halves.Wait()
}

// forward carries one direction until its sender closes or the session ends.
func (l *Link) forward(s *session, dir Direction, from, to *net.TCPConn) {
	inFlight := make(chan segment, 256)
	l.workers.Go(func() {
		defer close(inFlight)
		buf := make([]byte, 32<<10)
		for {
			n, _ := from.Read(buf)
			if dir == ToServer && n > 0 {
				l.locked(func() { s.trip = l.trips + 1 })
			}
			inFlight <- segment{bytes.Clone(buf[:n]), time.Now()}
			if n == 0 {
				return
			}
		}
	})
	for seg := range inFlight {
		if !l.await(s, dir, seg.sent) {
			continue
		}
		if dir == ToClient {
			l.locked(func() { l.trips = max(l.trips, s.trip) })
		}
		if len(seg.data) == 0 {
			_ = to.CloseWrite() // fails only if the receiver is gone too
		} else if _, err := to.Write(seg.data); err != nil {
			// The other direction still delivers the receiver's last words.
			_ = from.CloseRead()
		}
	}
}

func (l *Link) locked(change func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	change()
}

// await blocks until bytes sent at the given time may arrive. It reports false
// if the session ended first.
func (l *Link) await(s *session, dir Direction, sent time.Time) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	for !s.over {
		if s.stranded || l.fault.held[dir] {
			l.changed.Wait()
			continue
		}
		left := l.fault.delay - time.Since(sent)
		if left <= 0 {
			return true
		}
		timer := time.AfterFunc(left, func() {
			l.mu.Lock()
			defer l.mu.Unlock()
			l.changed.Broadcast()
		})
		l.changed.Wait()
		timer.Stop()
	}
	return false
}

// resetLocked ends a session with a TCP reset towards the client.
func (l *Link) resetLocked(s *session) {
	_ = s.client.SetLinger(0) // on failure the client sees a plain close
	l.closeLocked(s)
}

func (l *Link) closeLocked(s *session) {
	s.over = true
	s.client.Close()
	if s.server != nil {
		s.server.Close()
	}
	delete(l.open, s)
}
