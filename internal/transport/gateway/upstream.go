package gateway

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/http"
	"time"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
)

const maxDialTime = 5 * time.Second

// newTransport returns a transport on which every wait before the reply's
// headers is bounded by the upstream's timeout.
func newTransport(cfg Config) *http.Transport {
	timeout := cfg.UpstreamTimeout
	dialer := net.Dialer{Timeout: min(timeout, maxDialTime)}
	return &http.Transport{
		DialContext: func(ctx context.Context, network, address string) (net.Conn, error) {
			conn, err := dialer.DialContext(ctx, network, address)
			if err != nil {
				return nil, err
			}
			return writeTimeoutConn{conn, timeout}, nil
		},
		TLSClientConfig:        &tls.Config{RootCAs: cfg.UpstreamRoots},
		TLSHandshakeTimeout:    dialer.Timeout,
		ResponseHeaderTimeout:  timeout,
		ExpectContinueTimeout:  time.Second,
		IdleConnTimeout:        50 * time.Second,
		MaxIdleConnsPerHost:    256,
		MaxResponseHeaderBytes: 1 << 20,
		DisableCompression:     true,
	}
}

// writeTimeoutConn gives up on an upstream that stops reading. The transport's own
// timeout starts only once the whole request has been written.
type writeTimeoutConn struct {
	net.Conn
	timeout time.Duration
}

func (c writeTimeoutConn) Write(p []byte) (int, error) {
	if err := c.SetWriteDeadline(time.Now().Add(c.timeout)); err != nil {
		return 0, err
	}
	return c.Conn.Write(p)
}

// CloseWrite passes on a client's half-close of an upgraded connection.
func (c writeTimeoutConn) CloseWrite() error { return c.Conn.(*net.TCPConn).CloseWrite() }

// upstreamFailure is the 502 or 504 for cause, which only the log shows.
func (g *common) upstreamFailure(cause error) *apierr.Error {
	e := apierr.New(http.StatusBadGateway, "BadGateway", "the upstream cannot be reached, or its answer cannot be used")
	if netErr, ok := errors.AsType[net.Error](cause); ok && netErr.Timeout() {
		e = apierr.New(http.StatusGatewayTimeout, "GatewayTimeout", "the upstream did not answer in time")
	}
	e.Cause = fmt.Errorf("gateway %s: %w", g.cfg.Name, cause)
	return e
}
