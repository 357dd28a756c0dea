package gateway

import (
	"context"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httputil"
	"net/url"
	"sync"
	"time"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
	"github.com/lockstep-cache/lockstep/internal/decision/route"
	"github.com/lockstep-cache/lockstep/internal/transport/edge"
)

// Connection is where the token for a gateway's upstream comes from.
type Connection struct {
	// Token returns the access token. The connection must belong to the account.
	Token func(ctx context.Context, accountID string) (string, error)
	// Refused hears that the upstream answered 401 to a token.
	Refused func(ctx context.Context, accountID, token string)
}

// Proxy is a gateway as a reverse proxy.
type Proxy struct {
	*Gateway
	upstream   *url.URL
	connection *Connection
	transport  *http.Transport
	grpc       *http.Transport
	// template is copied for each exchange.
	template httputil.ReverseProxy

	open  context.Context
	close context.CancelFunc
}

// flushDelay is the longest that part of a reply of known length is kept back. A
// short reply then goes in one write. Streams and events are never kept back.
const flushDelay = 5 * time.Millisecond

// NewProxy returns g's reverse proxy. With a nil connection it attaches no token.
func NewProxy(g *Gateway, connection *Connection, log *slog.Logger) (*Proxy, error) {
	upstream, err := url.Parse(g.cfg.Upstream)
	if err != nil {
		return nil, err
	}
	p := &Proxy{Gateway: g, upstream: upstream, connection: connection, transport: newTransport(g.cfg), grpc: newGRPCTransport(g.cfg)}
	p.open, p.close = context.WithCancel(context.Background())
	p.template = httputil.ReverseProxy{
		Transport:     p.transport,
		FlushInterval: flushDelay,
		BufferPool:    new(buffers),
		ErrorLog:      slog.NewLogLogger(log.With("gateway", g.cfg.Name).Handler(), slog.LevelDebug),
	}
	return p, nil
}

// Close ends the WebSockets, which a server's shutdown does not see.
func (p *Proxy) Close() {
	p.close()
	p.transport.CloseIdleConnections()
	p.grpc.CloseIdleConnections()
}

func (p *Proxy) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	x := &exchange{Proxy: p, w: w, r: r, body: p.edge.Receive(w, r), isGRPC: isGRPC(r), requestID: edge.RequestID(w, r)}
	defer x.body.Release()
	var err error
	if x.rules, err = p.current(r.Context()); err != nil {
		p.latestOrigins().allow(w.Header(), r)
	} else if x.rules.origins.answer(w, r) {
		x.limitLastWrite()
		return
	}
	dropHopByHop(r.Header)
	x.takeSocketToken()
	if err == nil {
		err = x.check()
	}
	if err == nil {
		err = x.checkForm()
	}
	if err == nil && p.connection != nil {
		err = x.takeConnectionToken()
	}
	if err != nil {
		x.limitLastWrite()
		x.refuse(x.refused(r.Context(), x.describe(), err))
		return
	}
	x.allowed(r.Context(), x.route(), x.describe)
	x.forwardWhileAllowed()
}

func (x *exchange) describe() auth.About {
	return x.about(x.r, x.entrance.Host(x.r), x.requestID, x.route(), x.caller)
}

// request returns what the routes are to know of the exchange's request.
func (x *exchange) request() route.Request {
	r := route.Request{HTTP: x.r, Host: x.entrance.Host(x.r), HostHidden: !x.cfg.PreserveHost}
	if methods := x.bodyMethods.Load(); methods != nil {
		r.BodyMethods = *methods
	}
	return r
}

// check decides on the request, starting from x.rules, and fills in x.ruling. It leaves a
// signed body in memory, and any other unread.
func (x *exchange) check() (err error) {
	ctx, r := x.r.Context(), x.request()
	x.ruling = ruling{id: x.rules.anonymous()}
	if x.routes, err = x.rules.find(r, http.StatusBadRequest); err != nil || x.routes.Public() {
		return err
	}
	found := x.routes
	_, err = x.edge.AuthenticateAndRead(ctx, x.rules.admission.Describe(x.r, r.Host), x.body, edge.ReadOptions{
		Limit: x.cfg.SignedBodyLimit, Stream: true,
		Check: func(c *auth.Caller) error {
			return x.underRules(ctx, x.rules, func(rules *rules) error {
				if rules != x.rules {
					return x.decideBy(ctx, rules, c, &x.ruling)
				}
				x.routes, x.caller = found, c
				return rules.permit(ctx, r, &x.ruling)
			})
		},
	})
	return err
}

// checkAgain is check for a request whose body has taken time to come.
func (x *exchange) checkAgain() error {
	rules, err := x.current(x.r.Context())
	if err != nil {
		return err
	}
	x.rules = rules
	return x.check()
}

// decide applies all the gateway's checks, by the rules now in force. It reads no body,
// and leaves x as it is. c is nil if no credential was looked at.
func (x *exchange) decide(ctx context.Context, c *auth.Caller) error {
	now, err := x.current(ctx)
	if err != nil {
		return err
	}
	return x.underRules(ctx, now, func(rules *rules) error { return x.decideBy(ctx, rules, c, new(ruling)) })
}

var errNoLongerPublic = apierr.Unauthenticated(apierr.CodeNoCredential, "the request is no longer one for a public route")

func (x *exchange) decideBy(ctx context.Context, rules *rules, c *auth.Caller, out *ruling) error {
	return rules.judge(ctx, x.request(), http.StatusBadRequest, out, func() (*auth.Caller, error) {
		switch {
		case c == nil:
			return nil, errNoLongerPublic
		case rules.Compiled == x.rules.Compiled:
			return c, nil
		}
		described := c.Request() // Other rules may make something else of the credential.
		described.Service, described.Region = rules.admission.Service, rules.admission.Region
		return x.edge.Auth.Authenticate(ctx, described)
	})
}

func (x *exchange) takeConnectionToken() (err error) {
	if x.tokenAccount, err = x.rules.admission.Account(x.r.Context()); err != nil {
		return err
	}
	if x.token, err = x.connection.Token(x.r.Context(), x.tokenAccount); err != nil {
		e := apierr.New(http.StatusServiceUnavailable, "ConnectionUnavailable", "the gateway has no token for its upstream; its log has the cause")
		e.Cause = fmt.Errorf("gateway %s: connection %s: %w", x.cfg.Name, x.cfg.Connection, err)
		return e
	}
	return nil
}

const bufferBytes = 32 << 10

// buffers saves each reply the allocation of its copy buffer.
type buffers struct{ pool sync.Pool }

func (b *buffers) Get() []byte {
	if buffer, ok := b.pool.Get().(*[bufferBytes]byte); ok {
		return buffer[:]
	}
	return make([]byte, bufferBytes)
}

func (b *buffers) Put(buffer []byte) { b.pool.Put((*[bufferBytes]byte)(buffer)) }
