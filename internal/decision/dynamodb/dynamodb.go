// Package dynamodb works out what a DynamoDB request would do, in IAM's terms:
// its actions, resources and condition keys. It does no I/O.
//
// Whatever it cannot account for it refuses, down to a single unknown parameter,
// because the server behind the gateway may give that parameter a meaning.
package dynamodb

import (
	"fmt"
	"net/http"
)

// MaxRequestBytes is DynamoDB's own limit on a request.
const MaxRequestBytes = 16 << 20

// TargetPrefix starts the X-Amz-Target header of every operation.
const TargetPrefix = "DynamoDB_20120810."

// The error types that the gateway itself answers with, or looks for.
const (
	AccessDenied        = "AccessDeniedException"
	ExpiredToken        = "ExpiredTokenException"
	IncompleteSignature = "IncompleteSignatureException"
	InternalServerError = "InternalServerError"
	InvalidSignature    = "InvalidSignatureException"
	MissingToken        = "MissingAuthenticationTokenException"
	ResourceInUse       = "ResourceInUseException"
	ResourceNotFound    = "ResourceNotFoundException"
	Serialization       = "SerializationException"
	ServiceUnavailable  = "ServiceUnavailable"
	UnknownOperation    = "UnknownOperationException"
	UnrecognizedClient  = "UnrecognizedClientException"
	Validation          = "ValidationException"
)

// Error is a refusal in DynamoDB's terms.
type Error struct {
	Status  int
	Type    string
	Message string
}

// Errorf returns an error with status 400, which DynamoDB uses for every fault
// of the caller's.
func Errorf(errorType, format string, args ...any) *Error {
	return &Error{Status: http.StatusBadRequest, Type: errorType, Message: fmt.Sprintf(format, args...)}
}

func (e *Error) Error() string { return e.Type + ": " + e.Message }

// Effect is what a call does to a table's definition or tags.
type Effect int

// The effects, each on [Call.Table].
const (
	NoEffect Effect = iota
	Creates         // CreateTable, ImportTable and the restores
	Updates
	Deletes
	AddsTags
	RemovesTags
	ListsTags
)

// Call is an analysed request.
type Call struct {
	Operation string
	// Accesses must all pass. At least one must be allowed.
	Accesses []Access
	// Body is what to forward: the request with table ARNs turned into names, and
	// without tags, which the gateway keeps.
	Body []byte

	Effect Effect
	Table  string
	// Tags are those that the call sets, and TagKeys those that it removes.
	Tags    map[string]string
	TagKeys []string

	// Child is the backup or the import that the call names, if any.
	Child *Child

	// Budget is the one that the call was analysed in, and is for its reply too.
	Budget Budget

	home    Home
	onItems bool
	askedAs map[string]string // for each table that was named by its ARN, that ARN
}

// Access is one action on one resource.
type Access struct {
	Action   string
	Resource string
	// Table is the table whose tags apply. It is empty for the likes of ListTables.
	Table string
	// Implied is set on what the call does without asking. It needs no Allow, but a
	// Deny refuses the call.
	Implied bool

	index      string
	conditions map[string][]string // by lower-case key
	keys       []map[string]*value // for each item addressed, the attributes that may hold its key
	only       []string            // if not nil, the attributes that the reply may hold, sorted
}
