// Package notify wakes a node when the log may have grown. A notification carries no
// data, and nothing but latency depends on one arriving.
//
// The [Listener] receives notifications. The [Coalescer] sends them in place of a busy
// database's writers.
package notify

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/jackc/pgxlisten"

	"github.com/lockstep-cache/lockstep/fanout/internal/session"
	"github.com/lockstep-cache/lockstep/internal/base/wait"
)

const channel = "lockstep"

// Queue has a notification to every node go out with the connection's next statement.
func Queue(conn *session.Conn) { conn.Queue(nil, `NOTIFY `+channel) }

// ErrSilent is wrapped by the error of a connection that is open and delivers nothing.
var ErrSilent = errors.New("nothing is delivered")

var (
	errWentQuiet  = fmt.Errorf("the connection is open but %w any more", ErrSilent)
	errNeverHeard = fmt.Errorf("LISTEN succeeds but %w: the listener may be on another database", ErrSilent)
	errPooled     = fmt.Errorf("LISTEN succeeds but %w: the connection goes through a pooler such as "+
		"PgBouncer in transaction mode; give the listener a direct URL", ErrSilent)
)

// A Listener keeps one connection listening, and tests that it still delivers.
type Listener struct {
	// Dialers are tried in turn, until one works.
	Dialers []session.Dialer
	// QuietLimit is how long no notification may come before the connection is tested.
	QuietLimit time.Duration
	// Notified is raised for each notification.
	Notified wait.Signal
	// Send has a notification sent on another connection. It fails only when ctx ends.
	Send func(ctx context.Context) error
	// Report is told why a connection was given up, or nil when one has begun to
	// deliver, and whether that connection took the place of another.
	Report func(err error, replaced bool)
}

// Dialers returns the ways to connect to url, or as the pool does if that is empty.
// The pool's hooks may be where the password comes from, so they are kept. A hook may
// also overrule a URL that is whole, so the URL is tried without them too.
func Dialers(pool *pgxpool.Config, url string, timeout time.Duration) ([]session.Dialer, error) {
	bare := session.Dialer{Config: pool, Name: "lockstep-listener", Timeout: timeout, Listens: true}
	if url == "" {
		return []session.Dialer{bare}, nil
	}
	var err error
	if bare.Config, err = pgxpool.ParseConfig(url); err != nil {
		// pgx's error quotes the URL, and cannot always find the password in a malformed one.
		return nil, errors.New("ListenURL is not a Postgres URL or connection string")
	}
	hooked := bare
	hooked.Config = bare.Config.Copy()
	hooked.Config.BeforeConnect, hooked.Config.AfterConnect = pool.BeforeConnect, pool.AfterConnect
	return []session.Dialer{hooked, bare}, nil
}

// Run listens, and reconnects, until ctx ends.
func (l *Listener) Run(ctx context.Context) {
	broken := wait.Backoff{Min: 50 * time.Millisecond, Max: 2 * time.Second}
	// A connection that has never delivered is most likely set up wrongly.
	misconfigured := wait.Backoff{Min: time.Second, Max: time.Minute}
	for first, turn := true, 0; ; first = false {
		a := &attempt{Listener: l, dialer: l.Dialers[turn], replaces: !first, heard: wait.NewSignal()}
		err := a.listen(ctx)
		if ctx.Err() != nil {
			return
		}
		if a.worked {
			broken.Reset()
			misconfigured.Reset()
		} else {
			turn = (turn + 1) % len(l.Dialers)
		}
		retry := &broken
		if !a.worked && errors.Is(err, ErrSilent) {
			retry = &misconfigured
		}
		l.Report(err, false)
		if !wait.For(ctx, retry.Next()) {
			return
		}
	}
}

// An attempt is the life of one listening connection.
type attempt struct {
	*Listener
	dialer   session.Dialer
	replaces bool

	end      context.CancelCauseFunc
	deadline *time.Timer // ends a LISTEN that hangs
	pooled   bool
	worked   bool
	heard    wait.Signal
	watched  chan struct{} // closed when the watchdog has returned
}

// listen returns why the connection was given up. pgxlisten would reconnect at a
// fixed pace, so the attempt ends at its first error.
func (a *attempt) listen(ctx context.Context) error {
	ctx, a.end = context.WithCancelCause(ctx)
	pg := &pgxlisten.Listener{
		Connect:  a.connect,
		LogError: func(_ context.Context, err error) { a.end(err) },
	}
	pg.Handle(channel, a)
	a.end(pg.Listen(ctx))
	if a.deadline != nil {
		a.deadline.Stop()
	}
	if a.worked {
		<-a.watched
	}
	return context.Cause(ctx)
}

func (a *attempt) connect(ctx context.Context) (*pgx.Conn, error) {
	conn, err := a.dialer.Dial(ctx)
	if err != nil {
		return nil, err
	}
	a.pooled = conn.Pooled
	a.deadline = time.AfterFunc(a.dialer.Timeout, func() { a.end(errors.New("no answer to LISTEN")) })
	return conn.Raw, nil
}

// HandleBacklog runs once LISTEN has succeeded, which proves nothing: the
// connection counts as working only when it has delivered a notification.
func (a *attempt) HandleBacklog(ctx context.Context, _ string, conn *pgx.Conn) error {
	a.deadline.Stop()
	if err := a.Send(ctx); err != nil {
		return err
	}
	waiting, cancel := context.WithTimeout(ctx, a.dialer.Timeout)
	defer cancel()
	if _, err := conn.WaitForNotification(waiting); err != nil {
		if waiting.Err() != nil {
			err = a.giveUp(ctx, conn)
		}
		a.end(err) // as it is: pgxlisten would call it a failure to handle the backlog
		return nil
	}

	a.worked, a.watched = true, make(chan struct{})
	a.Report(nil, a.replaces)
	go func() {
		defer close(a.watched)
		a.watch(ctx)
	}()
	return nil
}

func (a *attempt) giveUp(ctx context.Context, conn *pgx.Conn) error {
	if !a.pooled {
		return errNeverHeard
	}
	// If this reaches the same session, the pooler's other clients are spared
	// notifications that they never asked for.
	ctx, cancel := context.WithTimeout(ctx, a.dialer.Timeout)
	defer cancel()
	_, _ = conn.Exec(ctx, `UNLISTEN `+channel)
	return errPooled
}

func (a *attempt) HandleNotification(context.Context, *pgconn.Notification, *pgx.Conn) error {
	a.Notified.Raise()
	a.heard.Raise()
	return nil
}

// watch is the watchdog. After a quiet spell it has a notification sent, and ends the
// attempt if that is not delivered. Every replica gets the same notifications, so in an
// idle fleet only one of them has to send.
func (a *attempt) watch(ctx context.Context) {
	for wait.For(ctx, wait.Jitter(a.QuietLimit)) {
		if a.heard.Take() {
			continue
		}
		if a.Send(ctx) != nil {
			return
		}
		select {
		case <-a.heard:
		case <-ctx.Done():
		case <-time.After(a.dialer.Timeout):
			a.end(errWentQuiet)
		}
	}
}
