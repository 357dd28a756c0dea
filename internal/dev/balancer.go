package dev

import (
	"encoding/json"
	"errors"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httputil"
	"slices"
	"sync/atomic"
	"time"

	"github.com/lockstep-cache/lockstep/internal/base/origin"
)

// backend is one listener of one replica.
type backend struct {
	addr  string
	ready *atomic.Bool
}

// balancer sends each request to the next ready backend.
type balancer struct {
	backends  []backend
	turn      atomic.Uint64
	transport *http.Transport
}

// serveBalancer forwards requests exactly as they came, Host and query included,
// since clients sign them.
func serveBalancer(l net.Listener, backends []backend) io.Closer {
	quiet := slog.NewLogLogger(slog.DiscardHandler, slog.LevelError)
	server := &http.Server{
		ReadHeaderTimeout: 10 * time.Second,
		ErrorLog:          quiet,
		Handler: &httputil.ReverseProxy{
			Rewrite: func(r *httputil.ProxyRequest) {
				// Undo what ReverseProxy cleans away.
				r.Out.URL.RawQuery = r.In.URL.RawQuery
				for _, name := range []string{"Forwarded", "X-Forwarded-For", "X-Forwarded-Host", "X-Forwarded-Proto"} {
					if values, ok := r.In.Header[name]; ok {
						r.Out.Header[name] = values
					}
				}
				// The replicas would otherwise take another machine's client for a local one.
				if client := origin.Peer(r.In); !client.IsLoopback() {
					r.Out.Header.Set("X-Forwarded-For", client.String())
					r.Out.Header.Set("X-Forwarded-Proto", "http")
				}
			},
			Transport: &balancer{backends: backends, transport: &http.Transport{
				DisableCompression: true, MaxIdleConnsPerHost: 256, IdleConnTimeout: 30 * time.Second,
			}},
			ErrorLog: quiet,
			ErrorHandler: func(w http.ResponseWriter, _ *http.Request, err error) {
				w.Header().Set("Content-Type", "application/json")
				w.WriteHeader(http.StatusServiceUnavailable)
				_ = json.NewEncoder(w).Encode(map[string]string{"error": "unavailable", "message": "no replica answered: " + err.Error()})
			},
		},
	}
	go server.Serve(l) //nolint:errcheck // returns when the server is closed
	return server
}

// RoundTrip moves on to another backend only when it could not connect, so no
// request is carried out twice.
func (b *balancer) RoundTrip(r *http.Request) (response *http.Response, err error) {
	for _, next := range b.order() {
		attempt := r.Clone(r.Context())
		attempt.URL.Scheme, attempt.URL.Host = "http", next.addr
		if r.Body != nil {
			attempt.Body = io.NopCloser(r.Body)
		}
		response, err = b.transport.RoundTrip(attempt)
		if failure, ok := errors.AsType[*net.OpError](err); !ok || failure.Op != "dial" {
			break
		}
	}
	return response, err
}

// order lists the ready backends, starting with the one whose turn it is, and
// then the rest: an unready replica's own answer says more than the balancer can.
func (b *balancer) order() []backend {
	var ready, unready []backend
	for _, be := range b.backends {
		if be.ready.Load() {
			ready = append(ready, be)
		} else {
			unready = append(unready, be)
		}
	}
	if len(ready) == 0 {
		return unready
	}
	first := (b.turn.Add(1) - 1) % uint64(len(ready))
	return slices.Concat(ready[first:], ready[:first], unready)
}
