// Package client calls a replica's JSON API.
package client

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/base/origin"
)

// maxReply is the largest reply that is read, in bytes.
const maxReply = 64 << 20

// Client is an endpoint and a credential for it.
type Client struct {
	Endpoint string
	// Token, if set, is sent in place of User and Password.
	User, Password, Token string
	// AllowPlainHTTP lets the credential go to another machine without TLS.
	AllowPlainHTTP bool
	// HTTP defaults to a client that waits five minutes, since a confirmed write may wait for five leases.
	HTTP *http.Client
}

// At returns a client with the same credential for another endpoint.
func (c Client) At(endpoint string) Client {
	c.Endpoint = endpoint
	return c
}

// Get calls a route that takes no body.
func Get[Out any](ctx context.Context, c Client, path string) (Out, error) {
	return do[Out](ctx, c, http.MethodGet, path, nil)
}

// Call sends in as JSON. A refusal comes back as an *apierr.Error.
func Call[Out, In any](ctx context.Context, c Client, method, path string, in In) (out Out, err error) {
	body, err := json.Marshal(in)
	if err != nil {
		return out, err
	}
	return do[Out](ctx, c, method, path, body)
}

func do[Out any](ctx context.Context, c Client, method, path string, body []byte) (out Out, err error) {
	status, reply, err := c.Send(ctx, method, path, body)
	switch {
	case err != nil || status == http.StatusNoContent:
		return out, err
	case status >= http.StatusMultipleChoices:
		refusal := &apierr.Error{Status: status}
		if json.Unmarshal(reply, refusal) != nil || refusal.Code == "" {
			refusal.Code, refusal.Message = "UnexpectedReply", fmt.Sprintf("%s answered %d %s", c.Endpoint, status, http.StatusText(status))
			refusal.Message += c.endpointHint(status, reply)
		}
		return out, refusal
	}
	if err := json.Unmarshal(reply, &out); err != nil {
		return out, fmt.Errorf("%s does not answer like Lockstep: %w", c.Endpoint, err)
	}
	return out, nil
}

// Send makes one request and returns its reply, whatever the status.
func (c Client) Send(ctx context.Context, method, path string, body []byte) (status int, reply []byte, err error) {
	req, err := http.NewRequestWithContext(ctx, method, strings.TrimSuffix(c.Endpoint, "/")+path, bytes.NewReader(body))
	if err != nil {
		return 0, nil, err
	}
	if body != nil {
		req.Header.Set("Content-Type", "application/json")
	}
	if c.Token != "" {
		req.Header.Set("Authorization", "Bearer "+c.Token)
	} else if c.Password != "" {
		req.SetBasicAuth(c.User, c.Password)
	}
	if err := c.checkPrivate(req, nil); err != nil {
		return 0, nil, err
	}
	resp, err := cmp.Or(c.HTTP, &http.Client{Timeout: 5 * time.Minute, CheckRedirect: c.checkPrivate}).Do(req)
	if err != nil {
		return 0, nil, err
	}
	defer resp.Body.Close()
	reply, err = io.ReadAll(io.LimitReader(resp.Body, maxReply))
	return resp.StatusCode, reply, err
}

// checkPrivate refuses to send a credential where the network could read it. via are the
// requests that were redirected to r.
func (c Client) checkPrivate(r *http.Request, via []*http.Request) error {
	const maxRedirects = 10
	if len(via) >= maxRedirects {
		return fmt.Errorf("stopped after %d redirects", maxRedirects)
	}
	if c.Token == "" && c.Password == "" || r.URL.Scheme == "https" || origin.IsLoopback(r.URL.Hostname()) || c.AllowPlainHTTP {
		return nil
	}
	return fmt.Errorf("the credential would go to %s in plain text; use an https endpoint or, if the network itself encrypts, set LOCKSTEP_ALLOW_PLAIN_HTTP=true", r.URL.Host)
}
