package origin

import (
	"crypto/tls"
	"net/http"
	"testing"

	"github.com/lockstep-cache/lockstep/internal/testkit/must"
)

func TestSecure(t *testing.T) {
	proxies := make(Proxies, 1)
	must.OK(t, proxies[0].UnmarshalText([]byte("192.0.2.1")))
	for proto, secure := range map[string]bool{"https": true, "wss": true, "http, WSS": true, "ws": false, "https, http": false} {
		r := &http.Request{RemoteAddr: "192.0.2.1:1", Header: http.Header{"X-Forwarded-Proto": {proto}}}
		_, got := proxies.Of(r)
		must.Equal(t, proto+" from a proxy", got, secure)
		r.RemoteAddr, r.TLS = "203.0.113.9:1", new(tls.ConnectionState)
		_, got = proxies.Of(r)
		must.Equal(t, proto+" from another peer, over TLS", got, secure)
	}
}

func TestOf(t *testing.T) {
	proxies := make(Proxies, 1)
	must.OK(t, proxies[0].UnmarshalText([]byte("192.0.2.0/24")))
	for _, tc := range []struct {
		name, peer string
		forwarded  []string
		want       string
		secure     bool
	}{
		{"an untrusted peer's headers are ignored", "203.0.113.9:1", []string{"198.51.100.1"}, "203.0.113.9", false},
		{"a proxy's are believed", "192.0.2.1:1", []string{"198.51.100.1"}, "198.51.100.1", true},
		{"what the client put first is not", "192.0.2.1:1", []string{"192.0.2.7, 198.51.100.1", "192.0.2.2"}, "198.51.100.1", true},
		{"a hop with a port", "[::ffff:192.0.2.1]:1", []string{"[2001:db8::1]:443"}, "2001:db8::1", true},
		{"an unreadable hop is nobody", "192.0.2.1:1", []string{"198.51.100.1, unknown"}, "invalid IP", true},
		{"the proxy itself", "192.0.2.1:1", nil, "192.0.2.1", true},
	} {
		r := &http.Request{RemoteAddr: tc.peer, Header: http.Header{"X-Forwarded-For": tc.forwarded, "X-Forwarded-Proto": {"https"}}}
		if got, secure := proxies.Of(r); got.String() != tc.want || secure != tc.secure {
			t.Errorf("%s: got %v, %v", tc.name, got, secure)
		}
	}
}
