//go:build unix

package faults

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"time"

	"github.com/lockstep-cache/lockstep/internal/base/wait"
)

const (
	pingEvery = 50 * time.Millisecond
	// A proxy has a second to end a stream. That is counted in pings that it has carried,
	// and not by the clock, since its process may be paused.
	pingsAllowed = 30
	pingsPerRead = 5
)

// proxyConfig has a process forward streams to the fleet's upstream.
func (f *fleet) proxyConfig(listen string) string {
	return fmt.Sprintf(`
		[[gateway]]
		name = "streams"
		listen = %q
		upstream = %q
		route = [{match = "/", authenticated = true}]`, listen, f.upstream)
}

// echo is the upstream. It accepts an upgrade, and sends back all that it gets.
func echo(w http.ResponseWriter, _ *http.Request) {
	conn, _, err := http.NewResponseController(w).Hijack()
	if err != nil {
		panic(err)
	}
	defer conn.Close()
	_, _ = io.WriteString(conn, "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n")
	_, _ = io.Copy(conn, conn)
}

// streams returns a subject whose every token holds a stream open through each replica.
func (f *fleet) streams() *subject {
	return f.revolving(func(ctx context.Context, via *process) (*probe, revoker, error) {
		p, revoke, err := issueToken(f.account)(ctx, via)
		if err != nil {
			return nil, nil, err
		}
		for _, r := range f.replicas {
			f.workers.Go(func() {
				for f.stream(r.process.Load(), p) != http.StatusUnauthorized && wait.For(f.working, pingEvery) {
				}
			})
		}
		return p, revoke, nil
	})
}

// stream opens a stream and pings through it until it ends. An echo counts as a read that
// allowed the token, begun pingsAllowed earlier. It returns the proxy's status, or 0.
func (f *fleet) stream(p *process, token *probe) (status int) {
	request, err := http.NewRequestWithContext(p.wanted, http.MethodGet, "http://"+p.proxyAddress, nil)
	if err != nil {
		f.t.Error(err)
		return 0
	}
	request.Header = http.Header{"Authorization": {"Bearer " + token.token}, "Connection": {"Upgrade"}, "Upgrade": {"websocket"}}
	response, err := p.client.HTTP.Do(request)
	if err != nil {
		return 0
	}
	defer response.Body.Close()
	defer context.AfterFunc(p.wanted, func() { response.Body.Close() })()
	conn, upgraded := response.Body.(io.ReadWriter)
	var sent []moment
	for ping := []byte{0}; upgraded && wait.For(p.wanted, pingEvery); {
		sent = append(sent, f.now())
		_, _ = conn.Write(ping) // If it fails, so does reading.
		if _, err := io.ReadFull(conn, ping); err != nil {
			break
		}
		if len(sent) > pingsAllowed {
			r := read{f.since(sent[0]), token.register, allowed, &p.source}
			f.add(func(h *history) { h.reads, h.streamReads = append(h.reads, r), h.streamReads+1 })
			sent = sent[pingsPerRead:]
		}
	}
	return response.StatusCode
}
