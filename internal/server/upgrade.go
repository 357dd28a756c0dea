package server

import (
	"context"
	"errors"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/base/wait"
	"github.com/lockstep-cache/lockstep/internal/server/member"
	"github.com/lockstep-cache/lockstep/internal/transport/edge"
	"github.com/lockstep-cache/lockstep/migrations"
)

const (
	upgradeRetry    = time.Second
	upgradeLogEvery = 30 * time.Second
)

// openStore opens the database. While a replica of an older release keeps it from
// being migrated, this replica waits, alive but unready.
func (s *Server) openStore(ctx context.Context) error {
	var obstacle atomic.Pointer[apierr.Error]
	var logged time.Time
	for {
		store, err := member.OpenStore(ctx, s.cfg, s.log)
		if err == nil {
			s.store = store
			s.onClose(store.Close)
		}
		if !errors.Is(err, migrations.ErrOlderReplica) {
			return err
		}
		refusal := apierr.New(http.StatusServiceUnavailable, "WaitingToUpgrade", "this replica is waiting to upgrade the database: %v", err)
		if obstacle.Swap(refusal) == nil {
			if err := s.openMainListener(ctx); err != nil {
				return err
			}
			s.serveUnready(obstacle.Load)
		}
		if time.Since(logged) > upgradeLogEvery {
			logged = time.Now()
			s.log.Warn("waiting to upgrade the database", "url", s.URL(), "reason", err)
		}
		if !wait.For(ctx, upgradeRetry) {
			return err
		}
	}
}

// serveUnready answers /healthz on the main listener, and refuses everything else,
// until s.stopUnready is called.
func (s *Server) serveUnready(refusal func() *apierr.Error) {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /healthz", healthz)
	mux.HandleFunc("/", func(w http.ResponseWriter, _ *http.Request) {
		edge.WriteJSON(w, http.StatusServiceUnavailable, refusal())
	})
	server := s.newHTTPServer(s.withIDs(mux))
	server.SetKeepAlivesEnabled(false)
	listener := s.main.(*net.TCPListener)
	var serving sync.WaitGroup
	serving.Go(func() { _ = s.serveOn(port{borrowedListener{listener}, server}) }) // The real server reports a broken listener.
	s.stopUnready = sync.OnceFunc(func() {
		ctx, cancel := context.WithTimeout(context.Background(), time.Second)
		defer cancel()
		if server.Shutdown(ctx) != nil {
			_ = server.Close()
		}
		serving.Wait()
		_ = listener.SetDeadline(time.Time{})
	})
	s.onClose(s.stopUnready)
}

// A borrowedListener's Close interrupts Accept and leaves the port open, so that no
// connection is refused when the real server takes over.
type borrowedListener struct{ *net.TCPListener }

func (l borrowedListener) Close() error { return l.SetDeadline(time.Now()) }
