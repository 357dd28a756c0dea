package lockstep

import (
	"context"
	"errors"
	"net/http"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/transport/edge"
)

// Query is what a caller wants to do.
type Query struct {
	// Action is like "orders:Get", in at most 256 bytes.
	Action string
	// Resource is usually an ARN, in at most 2,048 bytes. It is taken as it is.
	Resource string
	// Context holds up to 256 further condition keys. None may describe the principal.
	Context map[string][]string
}

// Authorize returns r's caller if its policies allow q, and otherwise an [*Error].
//
// Each call checks the credential anew, and answers for this moment only. If r has
// not been through this Frontend's middleware, call it before reading the body: it
// reads one that is signed, within the server's own timeouts, and puts a copy in its place.
func (f *Frontend) Authorize(r *http.Request, q Query) (Caller, error) {
	a := &admission{Context: r.Context(), frontend: f}
	query, err := edge.NewQuery(q.Action, q.Resource, q.Context)
	if err == nil {
		err = a.admit(nil, r, edge.Need{Query: query})
	}
	if err != nil {
		if ended, ok := errors.AsType[*Error](context.Cause(r.Context())); ok {
			return Caller{}, ended // err may say only that the context was cancelled.
		}
		return Caller{}, publicError(err)
	}
	return a.public(), nil
}

// Error is a refusal. Its fields are safe to show to the caller.
type Error struct {
	// Status is 401 for a missing or bad credential, 403 for a caller that may not,
	// and 503 when the Frontend cannot tell. It is 413 for a signed body that is too
	// large, and 400 for one that cannot be read or for a malformed [Query].
	Status int
	// Code is the API's name for it, such as "AccessDenied".
	Code    string
	Message string

	cause error
}

func publicError(err error) *Error {
	e := apierr.From(err)
	return &Error{Status: e.Status, Code: e.Code, Message: e.Message, cause: e.Cause}
}

func (e *Error) Error() string { return "lockstep: " + e.Code + ": " + e.Message }

// Unwrap returns the cause of a 503, which is for the log and not for the caller.
func (e *Error) Unwrap() error { return e.cause }

const codeInternal = "InternalFailure"

// Refuse answers as the middleware does: with an [*Error]'s status, its challenge
// or Retry-After, and {"error": code, "message": text}. It logs the cause of a 503.
// Any other error is logged too, and answered with a 500 that does not show it.
func (f *Frontend) Refuse(w http.ResponseWriter, r *http.Request, err error) {
	e, ok := errors.AsType[*Error](err)
	if !ok {
		e = &Error{Status: http.StatusInternalServerError, Code: codeInternal, Message: "the service failed; its log has the cause", cause: err}
	}
	f.guard.Fail(w, r, nil, &apierr.Error{Status: e.Status, Code: e.Code, Message: e.Message, Cause: e.cause})
}
