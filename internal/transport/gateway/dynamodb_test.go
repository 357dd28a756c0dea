package gateway

import (
	"net"
	"net/http"
	"testing"
	"testing/synctest"
	"time"

	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/transport/edge"
)

// A connWriter is a reply that goes straight to a connection.
type connWriter struct{ net.Conn }

func (connWriter) Header() http.Header { return nil }
func (connWriter) WriteHeader(int)     {}

func TestAReplyWaitsOnlyForACallerThatReads(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const reads, pause = 4, edge.StallTimeout - time.Second
		ours, theirs := net.Pipe()
		go func() {
			for range reads {
				time.Sleep(pause)
				_, _ = theirs.Read(make([]byte, 1<<20))
			}
		}()
		start := time.Now()
		writeSteadily(connWriter{ours}, make([]byte, 8<<20))
		must.Equal(t, "the wait", time.Since(start), reads*pause+edge.StallTimeout)
	})
}
