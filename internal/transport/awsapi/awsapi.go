// Package awsapi serves the IAM and STS operations over AWS's Query protocol:
// a signed form in, XML out. It decides nothing itself.
package awsapi

import (
	"crypto/rand"
	"fmt"
	"net/http"
	"strings"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/operation/iam"
	"github.com/lockstep-cache/lockstep/internal/operation/iam/shape"
	"github.com/lockstep-cache/lockstep/internal/transport/edge"
)

// Handler serves the Query protocol.
type Handler struct {
	Edge *edge.Edge
	IAM  *iam.Service
}

func (h Handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	id := requestID()
	status, reply := http.StatusOK, []byte(nil)
	op, result, err := h.call(w, r)
	if err == nil {
		reply = encodeResult(op, result, id)
	} else {
		e := h.Edge.Explain(w, r, err)
		status, reply = statusOf(e), encodeError(op, e, id)
	}
	header := w.Header()
	header.Set("Content-Type", "text/xml")
	header.Set("Cache-Control", "no-store")
	header.Set("X-Content-Type-Options", "nosniff")
	header.Set("X-Amzn-Requestid", id)
	w.WriteHeader(status)
	_, _ = w.Write(reply) // The caller has gone.
}

func (h Handler) call(w http.ResponseWriter, r *http.Request) (op iam.Operation, _ *shape.Node, _ error) {
	body, err := h.Edge.ReadSigned(r, "iam", "sts")
	if err != nil {
		return op, nil, err
	}
	action, params, err := decode(r.URL.RawQuery, string(body))
	if err != nil {
		return op, nil, err
	}
	op, known := iam.Find(action)
	if !known {
		return op, nil, iam.UnknownAction(action)
	}
	caller := iam.Caller{Unsigned: h.Edge.Describe(r, op.Service, body)}
	if !op.Unsigned {
		if scheme, _, _ := strings.Cut(r.Header.Get("Authorization"), " "); strings.EqualFold(scheme, "Basic") || strings.EqualFold(scheme, "Bearer") {
			return op, nil, errNotSigned
		}
		if caller.Caller, err = h.Edge.Auth.Authenticate(r.Context(), caller.Unsigned); err != nil {
			return op, nil, err
		}
		caller.AccountID = caller.Principal.AccountID
	}
	result, err := h.IAM.Invoke(edge.Traced(r), op, caller, params)
	return op, result, err
}

var errNotSigned = apierr.Unauthenticated(apierr.CodeNoCredential,
	"This API takes only SigV4 signatures. Operators call POST /management/accounts/{id}/iam/{action}.")

// statusOf returns AWS's status for e. AWS never answers 401.
func statusOf(e *apierr.Error) int {
	switch {
	case e.Code == apierr.CodeIncompleteSignature, e.Code == apierr.CodeThrottling:
		return http.StatusBadRequest
	case e.Status == http.StatusUnauthorized:
		return http.StatusForbidden
	}
	return e.Status
}

// requestID returns random bytes in the layout of a UUID.
func requestID() string {
	var b [16]byte
	_, _ = rand.Read(b[:]) // It never fails.
	return fmt.Sprintf("%x-%x-%x-%x-%x", b[:4], b[4:6], b[6:8], b[8:10], b[10:])
}
