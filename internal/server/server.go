// Package server assembles one replica from its parts, and takes it down in order.
package server

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/lockstep-cache/lockstep/internal/base/version"
	"github.com/lockstep-cache/lockstep/internal/operation/ops"
	"github.com/lockstep-cache/lockstep/internal/server/config"
	"github.com/lockstep-cache/lockstep/internal/server/member"
	"github.com/lockstep-cache/lockstep/internal/server/telemetry"
	"github.com/lockstep-cache/lockstep/internal/transport/api"
	"github.com/lockstep-cache/lockstep/internal/transport/gateway"
)

const startTimeout = time.Minute

// Server is a running replica.
type Server struct {
	cfg config.Config
	log *slog.Logger
	id  string

	store     *Store
	telemetry *telemetry.Telemetry
	member    *member.Member
	run       *ops.Runner
	gateways  *gateway.Directory
	router    *api.Router

	reloading sync.Mutex
	// reloaded is cfg with what reloads have changed.
	reloaded config.Config

	listeners
	leaving atomic.Bool
	// closers run last to first.
	closers       []func()
	stopTelemetry func()
	stopUnready   func()
	shutdown      sync.Once
}

// Start brings a replica up and returns once it is serving. The context covers
// start-up only.
func Start(ctx context.Context, cfg config.Config, log *slog.Logger) (*Server, error) {
	if err := errors.Join(cfg.Validate(), cfg.CheckListeners()); err != nil {
		return nil, err
	}
	id := cmp.Or(cfg.ReplicaID, randomID())
	s := &Server{cfg: cfg, reloaded: cfg, id: id, log: log.With("replica", id), stopUnready: func() {}}
	// Migrations, and older replicas that are in their way, take as long as they take.
	if err := s.openStore(ctx); err != nil {
		s.close()
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, startTimeout)
	defer cancel()
	if err := s.assemble(ctx); err != nil {
		s.close()
		return nil, err
	}
	s.stopUnready()
	s.serve()
	s.log.Info("serving", "url", s.URL(), "version", version.String())
	return s, nil
}

func randomID() string {
	host, _ := os.Hostname()
	return cmp.Or(host, "replica") + "-" + strings.ToLower(rand.Text()[:6])
}

// onClose has fn run at shutdown, after requests have drained and before the
// parts that were started earlier are closed.
func (s *Server) onClose(fn func()) { s.closers = append(s.closers, fn) }

func (s *Server) close() {
	for _, fn := range slices.Backward(s.closers) {
		fn()
	}
}

// ID returns the replica's name in the roster.
func (s *Server) ID() string { return s.id }

// Handler returns what the main listener serves.
func (s *Server) Handler() http.Handler { return s.withIDs(s.router) }

// Routes lists the main listener's patterns.
func (s *Server) Routes() []string { return s.router.Patterns() }

// Runner returns what the replica's operations run on.
func (s *Server) Runner() *ops.Runner { return s.run }

// Run serves until ctx ends or a listener fails, then shuts down. At each hangup it
// reloads the settings that load returns.
func (s *Server) Run(ctx context.Context, hangups <-chan os.Signal, load func() (config.Config, error)) error {
	defer s.Shutdown()
	for {
		select {
		case <-ctx.Done():
			return nil
		case err := <-s.failed:
			return fmt.Errorf("a listener failed: %w", err)
		case <-hangups:
			next, err := load()
			if err == nil {
				err = s.Reload(ctx, next)
			}
			if err != nil {
				s.log.Error("cannot reload; the old routes and issuers stay in force", "error", err)
			}
		}
	}
}

// Shutdown turns unready, drains the requests in flight and only then gives up
// the lease, so that neither a client nor a writer notices the replica leave.
func (s *Server) Shutdown() {
	s.shutdown.Do(func() {
		s.leaving.Store(true)
		s.log.Info("shutting down")
		s.drain()
		s.stopTelemetry() // while what it observes is still there
		s.close()
	})
}
