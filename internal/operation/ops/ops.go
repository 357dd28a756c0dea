// Package ops runs mutations the one way that they may be run: the change and
// its audit row commit together, and the fleet confirms before the caller hears
// of anything that a replica may have cached.
package ops

import (
	"context"
	"encoding/json"
	"errors"
	"log/slog"
	"net/http"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/trace"

	"github.com/lockstep-cache/lockstep/fanout"
	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/base/wait"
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
	Turns   *Turns
	Logger  *slog.Logger
	Tracer  trace.Tracer
}

// A Class says which queue a mutation joins, and whether it is confirmed.
type Class int

const (
	// Changing is all that is neither of the others.
	Changing Class = iota
	// Revoking ends credentials.
	Revoking
	// Issuing makes a credential whose id is drawn at random, and changes nothing else. No replica
	// can have cached that id, so the mutation is done at its commit. Its Detail must hold the id.
	Issuing

	classes
)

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
	Class    Class

	counted bool // against its caller's rate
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
// every replica, or for Issuing at once. The caller has already authorized c.
func (r *Runner) Mutate(ctx context.Context, c *auth.Caller, rec *Record, change Change) (err error) {
	ctx, span := r.Tracer.Start(ctx, rec.Action, trace.WithAttributes(attribute.String("lockstep.account_id", rec.AccountID)))
	defer func() {
		if err != nil {
			span.SetStatus(codes.Error, apierr.From(err).Code)
		}
		span.End()
	}()

	epoch := r.Node.Status().Epoch
	entry, write, err := r.commit(ctx, c, rec, change)
	if rec.Class == Issuing && errors.Is(err, fanout.ErrCommitUnknown) && r.turnsUp(ctx, entry) {
		err = nil
	}
	switch {
	case err == nil:
		r.Logger.InfoContext(ctx, "changed", "actor", c.String(), "action", rec.Action,
			"account_id", rec.AccountID, "target", rec.Target, "detail", rec.Detail, "credential", entry.Credential, "source", entry.SourceIP)
		if rec.Class == Issuing {
			return nil
		}
		return r.explain(write.ConfirmPromptly(ctx))
	case errors.Is(err, fanout.ErrCommitUnknown):
		return r.explain(err)
	case apierr.Is(err, apierr.CodeNoSuchEntity) && rec.Class != Issuing:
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

// commit runs the transaction in its turn. It returns no Write for Issuing.
func (r *Runner) commit(ctx context.Context, c *auth.Caller, rec *Record, change Change) (entry catalog.AuditEntry, write fanout.Write, _ error) {
	leave, err := r.turn(ctx, c, rec)
	if err != nil {
		return entry, write, err
	}
	defer leave()
	if !rec.Happened { // The credential may have been revoked meanwhile, or be from a history that has been lost.
		if _, err := r.Auth.Reauthenticate(ctx, c); err != nil {
			return entry, write, err
		}
	}
	audited := func(ctx context.Context, tx catalog.Queries) error {
		if err := begin(ctx, tx, c, rec); err != nil {
			return err
		}
		if err := change(ctx, tx); err != nil {
			return err
		}
		entry = rec.By(c)
		return tx.AppendAudit(ctx, entry)
	}
	if rec.Class == Issuing {
		err = r.Catalog.Write(ctx, audited)
	} else {
		write, err = r.Catalog.Commit(ctx, audited)
	}
	return entry, write, err
}

// begin takes the locks that come before a change's own.
func begin(ctx context.Context, tx catalog.Queries, c *auth.Caller, rec *Record) error {
	if id := c.CredentialID(); id != c.TokenID && !rec.Happened { // an access key's
		if err := tx.SignedBy(ctx, id); err != nil {
			return err
		}
	}
	if rec.Class == Issuing {
		if err := tx.ShareGates(ctx, c.AccountID, rec.AccountID, c.Identity.ID); err != nil {
			return err
		}
	}
	return tx.Trace(ctx)
}

// turnsUp looks for a credential whose commit got no reply, since its secret is nowhere
// else. The audit entry names it by an id that no other has.
func (r *Runner) turnsUp(ctx context.Context, entry catalog.AuditEntry) bool {
	ctx, cancel := context.WithTimeout(ctx, r.Catalog.Patience)
	defer cancel()
	retry := wait.Backoff{Min: 10 * time.Millisecond, Max: 250 * time.Millisecond}
	for !r.Catalog.JustAudited(ctx, entry) {
		if !wait.For(ctx, retry.Next()) {
			return false
		}
	}
	return true
}

// Prepare runs the reads that a mutation is authorized by, in a turn of that mutation's class.
func (r *Runner) Prepare(ctx context.Context, c *auth.Caller, rec *Record, read func() error) error {
	leave, err := r.turn(ctx, c, rec)
	if err != nil {
		return err
	}
	defer leave()
	return read()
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
		risk = "the fleet is " + waiting.Error() + ". If `lockstep status` names only dead processes, `lockstep declare-dead --yes` ends the wait"
	} else if r.Node.Status().Quorum != nil {
		risk = "a replica may serve the old data until its grace ends"
	}
	e := apierr.New(http.StatusServiceUnavailable, code, "%s: %s. `lockstep cache confirm` waits for it.", state, risk)
	e.Cause = err
	return e
}

// WithSecret returns a change's result and its error. If the change is committed but
// unconfirmed, the error carries the result too, since the secret in it is nowhere else.
func WithSecret[T any](result T, err error) (T, error) {
	if apierr.Is(err, apierr.CodeUnconfirmed) {
		apierr.From(err).Result, _ = json.Marshal(result) // It is a reply, and those encode.
	}
	return result, err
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
