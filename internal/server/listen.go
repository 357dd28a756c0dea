package server

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"os"
	"strconv"
	"sync"
	"time"

	"github.com/lockstep-cache/lockstep/internal/transport/edge"
)

const (
	// maxHeaderBytes bounds a request's line and headers together.
	maxHeaderBytes = 64 << 10
	headerTimeout  = 10 * time.Second
	// idleTimeout is longer than balancers' usual 60 s, so that they close first.
	idleTimeout = 2 * time.Minute
	// maxFrameBytes is HTTP/2's least. A connection keeps a buffer as large as its largest frame.
	maxFrameBytes = 16 << 10
	// replyTimeout is on top of the five leases for which a confirmed write may wait.
	replyTimeout = 2 * time.Minute
)

// listeners are a replica's open ports.
type listeners struct {
	tls     *tls.Config
	main    net.Listener
	ports   []port
	failed  chan error
	headers headerBudget
}

type port struct {
	listener net.Listener
	server   *http.Server
}

func (s *Server) openMainListener(ctx context.Context) (err error) {
	if s.main != nil { // The replica has been waiting to upgrade the database.
		return nil
	}
	if s.cfg.TLS.CertFile != "" {
		cert, err := watchCertificate(s.cfg.TLS, s.log)
		if err != nil {
			return err
		}
		s.tls = &tls.Config{MinVersion: tls.VersionTLS12, GetCertificate: cert.get}
	}
	if s.main, err = s.bind(ctx, s.cfg.Listen); err != nil {
		return fmt.Errorf("listen: %w", err)
	}
	return nil
}

func (s *Server) bind(ctx context.Context, addr string) (net.Listener, error) {
	l, err := new(net.ListenConfig).Listen(ctx, "tcp", addr)
	if err == nil {
		s.onClose(func() { _ = l.Close() }) // Draining has usually closed it already.
	}
	return l, err
}

// listen opens a further port, for a handler that may stream. It is served once
// start-up is over, and drained with the others.
func (s *Server) listen(ctx context.Context, addr string, h http.Handler) (net.Addr, error) {
	l, err := s.bind(ctx, addr)
	if err != nil {
		return nil, err
	}
	server := s.newHTTPServer(s.withIDs(h))
	server.Protocols = new(http.Protocols)
	server.Protocols.SetHTTP1(true)
	server.Protocols.SetHTTP2(true)
	server.Protocols.SetUnencryptedHTTP2(true) // for gRPC
	s.ports = append(s.ports, port{l, server})
	return l.Addr(), nil
}

func (s *Server) newHTTPServer(h http.Handler) *http.Server {
	return &http.Server{
		Handler: limitHeaderFields(h), TLSConfig: s.tls.Clone(), ConnState: s.headers.noteState,
		ReadHeaderTimeout: headerTimeout, IdleTimeout: idleTimeout, MaxHeaderBytes: maxHeaderBytes,
		// Handlers move this deadline as they read. It stands for what the server answers itself, as OPTIONS *.
		ReadTimeout: edge.StallTimeout,
		HTTP2:       &http.HTTP2Config{MaxReadFrameSize: maxFrameBytes, WriteByteTimeout: idleTimeout},
		ErrorLog:    slog.NewLogLogger(s.log.Handler(), slog.LevelWarn),
	}
}

// withIDs names the replica and the request in every reply.
func (s *Server) withIDs(h http.Handler) http.Handler {
	id := []string{s.id}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header()["Lockstep-Replica"] = id
		edge.RequestID(w, r)
		if s.leaving.Load() {
			// Have clients let go of idle connections, rather than race their closing.
			w.Header().Set("Connection", "close")
		}
		h.ServeHTTP(w, r)
	})
}

func (s *Server) serve() {
	main := s.newHTTPServer(s.Handler())
	main.WriteTimeout = replyTimeout + 5*s.cfg.Auth.Cache.Fanout.Lease.Duration()
	s.ports = append(s.ports, port{s.main, main})
	s.failed = make(chan error, len(s.ports))
	for _, p := range s.ports {
		go func() {
			if err := s.serveOn(p); !errors.Is(err, http.ErrServerClosed) {
				s.failed <- err
			}
		}()
	}
}

func (s *Server) serveOn(p port) error {
	l := meteredListener{p.listener, &s.headers}
	if s.tls != nil {
		return p.server.ServeTLS(l, "", "")
	}
	return p.server.Serve(l)
}

func (s *Server) drain() {
	time.Sleep(s.cfg.Shutdown.Delay.Duration())
	ctx, cancel := context.WithTimeout(context.Background(), s.cfg.Shutdown.Drain.Duration())
	defer cancel()
	var draining sync.WaitGroup
	for _, p := range s.ports {
		draining.Go(func() {
			if p.server.Shutdown(ctx) != nil {
				s.log.Warn("requests outlasted shutdown.drain_seconds and were cut", "listener", p.listener.Addr().String())
				_ = p.server.Close() // Its only error would be that of the closed listener.
			}
		})
	}
	draining.Wait()
}

// URL returns the address of the main listener. One that listens on every
// interface goes by the machine's name.
func (s *Server) URL() string {
	addr := s.main.Addr().(*net.TCPAddr)
	host, scheme := addr.IP.String(), "http://"
	if name, err := os.Hostname(); err == nil && addr.IP.IsUnspecified() {
		host = name
	}
	if s.tls != nil {
		scheme = "https://"
	}
	return scheme + net.JoinHostPort(host, strconv.Itoa(addr.Port))
}
