// Package ops runs mutations the one way that they may be run: the change and
// its audit row commit together, and the fleet confirms before the caller hears.
package ops

import (
	"context"
	"errors"
	"log/slog"
	"net/http"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/trace"

	"github.com/lockstep-cache/lockstep/backstop"
	"github.com/lockstep-cache/lockstep/fanout"
	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
	"github.com/lockstep-cache/lockstep/internal/decision/bearer"
)

// Runner is what every operation is built on.
type Runner struct {
	Catalog *catalog.Catalog
	Auth    *auth.Authority
	Bearer  *bearer.Verifier
	Node    *fanout.Node
	Logger  *slog.Logger
	Tracer  trace.Tracer
}

// Record is the audit row of a mutation, which may fill it in as it goes. It
// must hold no secret.
type Record struct {
	Action    string
	AccountID string
	Target    string
	Detail    map[string]string
	// Happened says that the change has been made elsewhere, and so is recorded even
	// if its caller's key has been revoked since.
	Happened bool
}

// By returns the row for a mutation that c made.
func (rec Record) By(c *auth.Caller) catalog.AuditEntry {
	credential := c.CredentialID()
	if credential == "" && c.Kind == auth.KindOperator {
		credential = "basic:" + c.Name
	} else if credential == "" {
		credential = "token:no-jti"
	}
	return catalog.AuditEntry{
		Actor: c.String(), Credential: credential, SourceIP: c.Request().SourceIP,
		Action: rec.Action, AccountID: rec.AccountID, Target: rec.Target, Detail: rec.Detail,
	}
}

// Change is a mutation's SQL. It must not use the pool or the caches: holding
// one connection while waiting for another can starve the pool.
type Change func(ctx context.Context, tx catalog.Queries) error

// Operate is Mutate for what only operators may do.
func (r *Runner) Operate(ctx context.Context, c *auth.Caller, rec *Record, change Change) error {
	if err := c.RequireOperator(); err != nil {
		return err
	}
	return r.Mutate(ctx, c, rec, change)
}

// Mutate commits change with its audit row, and returns once it is in force on
// every replica. The caller has already authorized c.
func (r *Runner) Mutate(ctx context.Context, c *auth.Caller, rec *Record, change Change) (err error) {
	ctx, span := r.Tracer.Start(ctx, rec.Action, trace.WithAttributes(attribute.String("lockstep.account_id", rec.AccountID)))
	defer func() {
		if err != nil {
			span.SetStatus(codes.Error, apierr.From(err).Code)
		}
		span.End()
	}()

	if !rec.Happened { // The credential may be from a history that has since been lost.
		if _, err := r.Auth.Reauthenticate(ctx, c); err != nil {
			return err
		}
	}
	epoch := r.Node.Status().Epoch
	var entry catalog.AuditEntry
	write, err := r.Catalog.Commit(ctx, func(ctx context.Context, tx catalog.Queries) error {
		if id := c.CredentialID(); id != c.TokenID && !rec.Happened { // an access key's
			if err := tx.SignedBy(ctx, id); err != nil {
				return err
			}
		}
		if err := backstop.Trace(ctx, tx.Tx()); err != nil {
			return err
		}
		if err := change(ctx, tx); err != nil {
			return err
		}
		entry = rec.By(c)
		return tx.AppendAudit(ctx, entry)
	})
	switch {
	case err == nil:
		r.Logger.InfoContext(ctx, "changed", "actor", c.String(), "action", rec.Action,
			"account_id", rec.AccountID, "target", rec.Target, "detail", rec.Detail, "credential", entry.Credential, "source", entry.SourceIP)
		return r.explain(write.ConfirmPromptly(ctx))
	case errors.Is(err, fanout.ErrCommitUnknown):
		return r.explain(err)
	case apierr.Is(err, apierr.CodeNoSuchEntity):
		// "It is already gone" is a promise too: this may be the retry of a
		// deletion that committed and was never confirmed.
		if unconfirmed := r.Node.ConfirmPromptly(ctx); unconfirmed != nil {
			return r.unconfirmed(unconfirmed, apierr.CodeUnavailable, "It does not exist, but its deletion may be unconfirmed")
		}
		if r.Node.Status().Epoch != epoch { // The history that lacked it may have been lost.
			return r.explain(fanout.ErrLost)
		}
	}
	return err
}

// Confirm returns once all that has committed is in force on every replica.
func (r *Runner) Confirm(ctx context.Context) error {
	return r.explain(r.Node.ConfirmPromptly(ctx))
}

// explain tells a caller what became of a change whose commit or confirmation gave err.
func (r *Runner) explain(err error) error {
	var e *apierr.Error
	switch {
	case err == nil:
		return nil
	case errors.Is(err, fanout.ErrLost):
		e = apierr.New(http.StatusServiceUnavailable, apierr.CodeLost,
			"The database crashed, failed over or was restored, and lost the change before it was confirmed. Make the change again.")
	case errors.Is(err, fanout.ErrCommitUnknown):
		e = apierr.New(http.StatusServiceUnavailable, apierr.CodeCommitUnknown,
			"The database went away as the change was committed, so it may or may not have been made. Look, or repeat it if that is safe, and then run `lockstep cache confirm`.")
	default:
		return r.unconfirmed(err, apierr.CodeUnconfirmed, "The change is committed but unconfirmed")
	}
	e.Cause = err
	return e
}

// unconfirmed says whom a confirmation waited for, and how long that may take.
func (r *Runner) unconfirmed(err error, code, state string) error {
	risk := "a replica may serve the old data for up to one lease"
	if waiting, ok := errors.AsType[*fanout.WaitError](err); ok {
		risk = "the fleet is " + waiting.Error() + ". If that process is dead, `lockstep declare-dead` ends the wait"
	} else if r.Node.Status().Quorum != nil {
		risk = "a replica may serve the old data until its grace ends"
	}
	e := apierr.New(http.StatusServiceUnavailable, code, "%s: %s. `lockstep cache confirm` waits for it.", state, risk)
	e.Cause = err
	return e
}

// InTouch fails while the replica is known to be cut off from Postgres. The catalog
// checks that itself; this is for work that goes round it, or comes before it.
func (r *Runner) InTouch() error {
	if r.Node.CutOff() {
		return catalog.ErrCutOff
	}
	return nil
}

// Inspect runs an operator's read against one snapshot.
func Inspect[T any](ctx context.Context, r *Runner, c *auth.Caller, read func(context.Context, catalog.Queries) (T, error)) (T, error) {
	var out T
	if err := c.RequireOperator(); err != nil {
		return out, err
	}
	err := r.Catalog.Read(ctx, func(ctx context.Context, q catalog.Queries) (err error) {
		out, err = read(ctx, q)
		return err
	})
	return out, err
}

// None is the input or output of an operation that has none.
type None struct{}

// List is the output of an operation that lists.
type List[T any] struct {
	Data []T `json:"data"`
}
