package edge

import (
	"context"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
)

// wire is a ResponseWriter whose deadlines are those of the connection that carries the body.
type wire struct {
	http.ResponseWriter
	conn net.Conn
}

func (w wire) SetReadDeadline(deadline time.Time) error { return w.conn.SetReadDeadline(deadline) }

func TestPaceOfABody(t *testing.T) {
	authenticated, duplex := (*Body).setAuthenticated, (*Body).AllowIdle
	for name, c := range map[string]struct {
		prepare            []func(*Body)
		bytes              int
		sending, consuming time.Duration
		cutAfter           time.Duration // zero for never
	}{
		"anonymous and stalled":          {bytes: 1 << 16, sending: time.Hour, cutAfter: 20 * time.Second},
		"anonymous, a byte at a time":    {bytes: 1, sending: 3 * time.Second, cutAfter: 20 * time.Second},
		"anonymous on a slow line":       {bytes: 2000, sending: time.Second},
		"anonymous with a slow upstream": {bytes: 1, consuming: time.Minute},
		"anonymous, idle on a stream":    {prepare: []func(*Body){duplex}, bytes: 1, sending: time.Hour, cutAfter: 20 * time.Second},
		"a caller, a byte at a time":     {prepare: []func(*Body){authenticated}, bytes: 1, sending: 19 * time.Second},
		"a caller who stalls":            {prepare: []func(*Body){authenticated}, bytes: 1, sending: time.Hour, cutAfter: 20 * time.Second},
		"a caller idle on a stream":      {prepare: []func(*Body){authenticated, duplex}, bytes: 1, sending: time.Hour},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				client, server := net.Pipe()
				defer server.Close()
				go func() {
					defer client.Close()
					for range 100 {
						if _, err := client.Write(make([]byte, c.bytes)); err != nil {
							return
						}
						select {
						case <-time.After(c.sending):
						case <-t.Context().Done():
						}
					}
				}()
				body := (&Edge{}).Receive(wire{httptest.NewRecorder(), server}, httptest.NewRequest(http.MethodPost, "/", server))
				for _, prepare := range c.prepare {
					prepare(body)
				}
				start, buffer := time.Now(), make([]byte, c.bytes)
				for _, err := body.Read(buffer); err == nil; _, err = body.Read(buffer) {
					time.Sleep(c.consuming)
				}
				must.Equal(t, "it is cut", body.Fault() == errStalled, c.cutAfter > 0)
				if c.cutAfter > 0 {
					must.Equal(t, "after", time.Since(start).Round(time.Second), c.cutAfter)
				}
			})
		})
	}
}

func TestHeldBodyIsPaidForWhileItIsHeld(t *testing.T) {
	const limit = 5 * freeBytes
	edge := &Edge{budget: NewBudget(64 * mib)}
	for _, size := range []int{1, freeBytes, freeBytes + 1, 4 * freeBytes, limit, limit + 1} {
		for _, length := range []int64{int64(size), -1} {
			text := strings.Repeat("x", size)
			r := httptest.NewRequest(http.MethodPost, "/", strings.NewReader(text))
			r.ContentLength = length
			body := edge.Receive(httptest.NewRecorder(), r)
			if err := body.hold(limit); size > limit {
				must.Equal(t, "too large", apierr.Is(err, apierr.CodeTooLarge), true)
				body.Release()
			} else {
				must.OK(t, err)
				must.Equal(t, "it is paid for", edge.budget.byTrust[anonymous] >= int64(size), size > freeBytes)
				stream, _ := body.Stream()
				got, _ := io.ReadAll(stream)
				must.Equal(t, "it is passed on whole", string(got) == text, true)
			}
			must.Equal(t, "the bytes still taken", edge.budget.byTrust[anonymous], 0)
		}
	}
}

func TestBodyThatIsHandedOverEndsWithItsRequest(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		edge, r := &Edge{budget: NewBudget(64 * mib)}, httptest.NewRequest(http.MethodPost, "/", strings.NewReader(strings.Repeat("x", mib)))
		body := edge.Receive(nil, r)
		must.OK(t, body.hold(mib))
		ctx, end := context.WithCancel(t.Context())
		body.HandOver(ctx, r)
		must.Equal(t, "the bytes taken", edge.budget.byTrust[anonymous], mib)
		end()
		synctest.Wait()
		must.Equal(t, "the bytes taken after the request", edge.budget.byTrust[anonymous], 0)
	})
}
