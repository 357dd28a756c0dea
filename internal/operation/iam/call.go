package iam

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"reflect"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
	"github.com/lockstep-cache/lockstep/internal/decision/policy"
	"github.com/lockstep-cache/lockstep/internal/operation/iam/shape"
	"github.com/lockstep-cache/lockstep/internal/operation/ops"
)

// A plan is an operation's body. It looks up what the call is about, which builds the
// call's question, and returns the work to do if the caller's policies allow that.
// A plan writes nothing itself, and may be run more than once.
type plan[Out any] func(x *call) work[Out]

type work[Out any] = func() (Out, error)

// A question is what a call asks of the caller's policies: the permissions that the
// call needs, and the condition keys that describe it.
type question struct {
	needs []need
	keys  policy.Values
	// trust is set when a role's trust policy must agree.
	trust *trust
}

// A need is one permission.
type need struct {
	action, resource string
	// asked is the resource as the caller named it. A denial shows nothing
	// else, since a stored path or spelling would prove that the resource exists.
	asked string
	// keys, if set, take the place of the question's, which describe another resource.
	keys policy.Values
}

// A call is one run of a plan.
type call struct {
	question
	s      *Service
	ctx    context.Context
	db     catalog.Queries
	caller Caller
	// action is the permission that the operation is named for, such as iam:GetUser.
	action string
	rec    *ops.Record
	// found is the identities that the plan has looked up.
	found []catalog.TaggedIdentity
	// err is the first lookup's failure. The caller hears of it only if authorized.
	err error
}

// need adds the call's own action on resource to the question.
func (x *call) need(resource, asked string) {
	x.needs = append(x.needs, need{action: x.action, resource: resource, asked: asked})
	if len(x.needs) == 1 {
		x.rec.Target = resource
	}
}

// also adds another action on the call's first resource.
func (x *call) also(action string) {
	x.needs = append(x.needs, need{action: action, resource: x.needs[0].resource, asked: x.needs[0].asked})
}

// key sets a condition key, unless it has no value.
func (x *call) key(name, value string) {
	if value != "" {
		x.keys[name] = []string{value}
	}
}

// note adds to the audit row.
func (x *call) note(name, value string) {
	if value != "" {
		x.rec.Detail[name] = value
	}
}

// failed remembers a lookup's error, and reports whether there was one.
func (x *call) failed(err error) bool {
	if x.err == nil || err != nil && !isRefusal(err) && isRefusal(x.err) {
		x.err = err
	}
	return err != nil
}

// isRefusal tells an answer, such as NoSuchEntity, from a failure to get one.
func isRefusal(err error) bool { return apierr.From(err).Status < http.StatusInternalServerError }

// An attempt holds what stays the same through the runs of a plan.
type attempt[Out any] struct {
	caller Caller
	action string
	plan   plan[Out]
	rec    ops.Record
}

// begin checks the input. The action is written with its service, and with
// {Kind} for the input's kind.
func begin[In, Out any](c Caller, action string, in In, p plan[Out]) (*attempt[Out], error) {
	action = shape.Expand(action, shape.KindOf(in))
	_, name := splitAction(action)
	if _, known := Find(name); !known {
		return nil, UnknownAction(name)
	}
	a := &attempt[Out]{caller: c, action: action, plan: p, rec: ops.Record{Action: name, AccountID: c.AccountID}}
	return a, shape.Check(in, rules)
}

func (a *attempt[Out]) run(ctx context.Context, s *Service, db catalog.Queries) (*call, work[Out]) {
	a.rec.Detail = map[string]string{}
	x := &call{question: question{keys: policy.Values{}}, s: s, ctx: ctx, db: db, caller: a.caller, action: a.action, rec: &a.rec}
	return x, a.plan(x)
}

// read runs an operation that changes nothing. Its question and its result come
// from one snapshot, and the result is withheld unless the call is authorized.
func read[In, Out any](ctx context.Context, s *Service, c Caller, action string, in In, p plan[Out]) (Out, error) {
	var out, none Out
	a, err := begin(c, action, in, p)
	if err != nil {
		return none, err
	}
	var x *call
	err = s.run.Catalog.Read(ctx, func(ctx context.Context, db catalog.Queries) (err error) {
		var do work[Out]
		if x, do = a.run(ctx, s, db); c.IsOperator() && !c.managesAWSPolicies(a.rec.Action) {
			_, err = db.Account(ctx, c.AccountID)
		}
		if x.failed(err); x.err != nil {
			return x.err
		}
		out, err = do()
		return err
	})
	if err != nil && !isRefusal(err) {
		return none, err
	}
	if denied := s.authorize(ctx, c, x.question); denied != nil {
		return none, denied
	}
	return out, err
}

// maxAttempts is how often a change is tried while its question keeps changing.
const maxAttempts = 5

var errQuestionChanged = apierr.New(http.StatusConflict, "ConcurrentModification",
	"What this call is about kept changing while it was being authorized. Try again.")

// change runs a mutation. Authorizing uses the caches and so cannot happen
// inside the transaction, which leaves a gap:
//
//  1. The plan finds the user /team/bob, and the caller may change that.
//  2. Someone moves bob to /admins/.
//  3. The transaction changes bob.
//
// So the plan runs again under the account's lock, and its work is done only if
// it asks the very question that was authorized.
func change[In, Out any](ctx context.Context, s *Service, c Caller, action string, in In, p plan[Out]) (Out, error) {
	var out, none Out
	a, err := begin(c, action, in, p)
	if err != nil {
		return none, err
	}
	for range maxAttempts {
		var granted question
		if !c.IsOperator() {
			x, _, err := a.authorized(ctx, s, s.run.Catalog.Read)
			if err != nil {
				return none, err
			}
			granted = x.question
		}
		err = s.run.Mutate(ctx, c.Caller, &a.rec, func(ctx context.Context, tx catalog.Queries) (err error) {
			if err := cmp.Or(c.becomeParent(ctx, tx, ops.Changing), a.lock(ctx, tx)); err != nil {
				return err
			}
			x, do := a.run(ctx, s, tx)
			if (x.err == nil || isRefusal(x.err)) && !c.IsOperator() && !reflect.DeepEqual(x.question, granted) {
				return errQuestionChanged
			}
			if x.err != nil {
				return x.err
			}
			for _, found := range x.found {
				if err := tx.CloseGate(ctx, found.ID); err != nil {
					return err
				}
			}
			out, err = do()
			return err
		})
		if err == nil || apierr.Is(err, apierr.CodeUnconfirmed) {
			return out, err // It has committed.
		}
		if !errors.Is(err, errQuestionChanged) {
			break
		}
	}
	return none, err
}

// changeCredential is change for a call that issues or revokes one credential, and whose
// plan looks up one identity at most. It takes no lock on the account, and does not run
// the plan again: the transaction passes that identity's gate, and fails if it has changed.
func changeCredential[In, Out any](ctx context.Context, s *Service, c Caller, class ops.Class, action string, in In, p plan[Out]) (Out, error) {
	var out, none Out
	a, err := begin(c, action, in, p)
	if err != nil {
		return none, err
	}
	a.rec.Class = class
	for range maxAttempts {
		x, do, refused := a.authorized(ctx, s, s.run.Catalog.Look)
		if refused != nil {
			return none, refused
		}
		err = s.run.Mutate(ctx, c.Caller, &a.rec, func(ctx context.Context, tx catalog.Queries) (err error) {
			if x.ctx, x.db = ctx, tx; x.err != nil {
				return x.err
			}
			if err := cmp.Or(c.becomeParent(ctx, tx, class), x.holdFound()); err != nil {
				return err
			}
			out, err = do()
			return err
		})
		if err == nil {
			return out, nil
		}
		if !errors.Is(err, errQuestionChanged) {
			break
		}
	}
	return none, err
}

// holdFound keeps the identities as the plan found them until the transaction ends.
func (x *call) holdFound() (err error) {
	for _, found := range x.found {
		if x.rec.Class == ops.Issuing {
			err = x.db.ShareGates(x.ctx, found.ID)
		} else {
			err = x.db.CloseGate(x.ctx, found.ID)
		}
		if err = cmp.Or(err, x.db.RequireUnchanged(x.ctx, found, errQuestionChanged)); err != nil {
			break
		}
	}
	return err
}

// A reader gives a plan one state of the database.
type reader = func(context.Context, func(context.Context, catalog.Queries) error) error

// authorized runs the plan as things stand, and fails unless the call is authorized.
func (a *attempt[Out]) authorized(ctx context.Context, s *Service, read reader) (x *call, do work[Out], _ error) {
	err := s.run.Prepare(ctx, a.caller.Caller, &a.rec, func() error {
		return read(ctx, func(ctx context.Context, db catalog.Queries) error {
			x, do = a.run(ctx, s, db)
			return x.err
		})
	})
	if x == nil || err != nil && !isRefusal(err) {
		return nil, nil, err
	}
	x.err = err
	if a.caller.IsOperator() {
		return x, do, nil
	}
	return x, do, s.authorize(ctx, a.caller, x.question)
}

// authorize fails unless every need is allowed. Which statement denied a need can depend
// on what exists, so that goes to the log and not to the caller.
func (s *Service) authorize(ctx context.Context, c Caller, asked question) error {
	if len(asked.needs) == 0 {
		return errors.New("the operation named no permission")
	}
	if len(asked.needs) == 1 {
		return s.authorizeEach(ctx, c, asked)
	}
	return s.run.Auth.Together(ctx, c.Caller, func(inOneState *auth.Caller) error {
		c.Caller = inOneState
		return s.authorizeEach(ctx, c, asked)
	})
}

func (s *Service) authorizeEach(ctx context.Context, c Caller, asked question) error {
	for _, n := range asked.needs {
		v, err := s.decide(ctx, c, asked, n)
		if err != nil {
			return err
		}
		if !v.Allowed() {
			denied := apierr.From(notAuthorized(c, n.action, n.asked))
			denied.Cause = errors.New(n.resource + ": " + v.Reason())
			return denied
		}
	}
	return nil
}
