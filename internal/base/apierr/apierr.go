// Package apierr is the one kind of error that a caller of the frontend may
// see. Operations return it; each transport renders it in its own form.
package apierr

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
)

// Codes that more than one layer needs. They are AWS's where AWS has one.
const (
	CodeValidation    = "ValidationError"
	CodeNoSuchEntity  = "NoSuchEntity"
	CodeAlreadyExists = "EntityAlreadyExists"
	CodeAccessDenied  = "AccessDenied"
	CodeUnavailable   = "ServiceUnavailable"
	CodeUnconfirmed   = "CommittedButUnconfirmed"
	CodeLost          = "ChangeLost"
	CodeCommitUnknown = "CommitUnknown"
	CodeThrottling    = "Throttling"
	CodeTooLarge      = "RequestEntityTooLarge"

	CodeNoCredential        = "MissingAuthenticationToken"
	CodeIncompleteSignature = "IncompleteSignature"
	CodeUnknownKey          = "InvalidClientTokenId"
	CodeBadSignature        = "SignatureDoesNotMatch"
	CodeExpiredToken        = "ExpiredToken"
	CodeInvalidToken        = "InvalidToken"
	CodeInsufficientScope   = "InsufficientScope"
	CodeBadPassword         = "InvalidCredentials"
)

// Error is a refusal that is safe to show to the caller.
type Error struct {
	Status  int    `json:"-"`
	Code    string `json:"error"`
	Message string `json:"message"`
	// Result is the reply of a change that is committed but unconfirmed, if that holds a new secret.
	Result json.RawMessage `json:"result,omitempty"`
	// RetryAfter, if set, is how many seconds to wait before trying again.
	RetryAfter int `json:"-"`
	// Cause is for the log only: it may name hosts, tables and users.
	Cause error `json:"-"`
}

func (e *Error) Error() string { return e.Code + ": " + e.Message }
func (e *Error) Unwrap() error { return e.Cause }

// New returns an error with the given HTTP status and code.
func New(status int, code, format string, args ...any) *Error {
	return &Error{Status: status, Code: code, Message: fmt.Sprintf(format, args...)}
}

// Invalid reports bad input.
func Invalid(format string, args ...any) *Error {
	return New(http.StatusBadRequest, CodeValidation, format, args...)
}

// Unauthenticated reports a missing or bad credential.
func Unauthenticated(code, format string, args ...any) *Error {
	return New(http.StatusUnauthorized, code, format, args...)
}

// Denied reports a valid caller that may not do what it asked.
func Denied(format string, args ...any) *Error {
	return New(http.StatusForbidden, CodeAccessDenied, format, args...)
}

// NotFound reports that what the caller named does not exist.
func NotFound(format string, args ...any) *Error {
	return New(http.StatusNotFound, CodeNoSuchEntity, format, args...)
}

// Exists reports that a name is taken.
func Exists(format string, args ...any) *Error {
	return New(http.StatusConflict, CodeAlreadyExists, format, args...)
}

// From returns the Error in err's chain. Any other error means that Lockstep
// cannot tell, which is a 503 that keeps its cause from the caller.
func From(err error) *Error {
	if e, ok := errors.AsType[*Error](err); ok {
		return e
	}
	return &Error{
		Status:  http.StatusServiceUnavailable,
		Code:    CodeUnavailable,
		Message: "this replica cannot answer now, most likely because its database is out of reach; its log has the cause",
		Cause:   err,
	}
}

// Is reports whether err is an Error with the given code.
func Is(err error, code string) bool {
	e, ok := errors.AsType[*Error](err)
	return ok && e.Code == code
}
