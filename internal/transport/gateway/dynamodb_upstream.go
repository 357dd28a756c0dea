package gateway

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/decision/dynamodb"
	"github.com/lockstep-cache/lockstep/internal/transport/edge"
)

const (
	// maxReplyBytes is well above the JSON for the 16 MB that a batch may return.
	maxReplyBytes = 64 << 20
	// freeReplyBytes of a reply are outside the budget, so that a write that has
	// been made is hardly ever refused for lack of memory.
	freeReplyBytes = 32 << 10
)

// forward sends a call upstream and returns the answer for its caller.
func (d *DynamoDB) forward(ctx context.Context, call *dynamodb.Call) (reply, error) {
	answer, err := d.send(ctx, call.Operation, call.Body, call.Budget)
	switch {
	case err != nil:
	case answer.status != http.StatusOK:
		answer.body = call.EditError(answer.body)
	case call.EditsReply():
		if !call.OnItems() {
			d.learnPrefix(answer)
		}
		answer.body, err = call.EditReply(answer.body)
		if _, unreadable := errors.AsType[*dynamodb.Error](err); unreadable {
			err = d.upstreamFailure(err)
		}
	}
	return answer, err
}

// send makes a request of the gateway's own, so that no header of the caller's but
// the request's id reaches the upstream.
func (d *DynamoDB) send(ctx context.Context, operation string, body []byte, budget dynamodb.Budget) (reply, error) {
	ctx, cancel := context.WithTimeout(ctx, d.cfg.UpstreamTimeout)
	defer cancel()
	answer, err := d.roundTrip(ctx, operation, body, budget)
	if err == nil && answer.refusesKey() {
		// The call was not carried out, and the credentials may have been replaced since we read them.
		d.credentials.Invalidate()
		answer, err = d.roundTrip(ctx, operation, body, budget)
	}
	if _, overBudget := errors.AsType[*apierr.Error](err); overBudget {
		return reply{}, err
	} else if err != nil {
		return reply{}, d.upstreamFailure(err)
	}
	switch errorType := answer.errorType(); errorType {
	case dynamodb.AccessDenied, dynamodb.ExpiredToken, dynamodb.IncompleteSignature, dynamodb.InvalidSignature,
		dynamodb.MissingToken, dynamodb.UnrecognizedClient:
		// The caller cannot mend this, and the message may quote our session token.
		return reply{}, d.upstreamFailure(fmt.Errorf("the upstream refused the gateway's AWS credentials for %s with %s", operation, errorType))
	case "":
		if answer.status == http.StatusBadRequest {
			return reply{status: answer.status}, dynamodb.Errorf(dynamodb.Validation, "the upstream refused %s without saying why; it may not have that operation", operation)
		} else if answer.status != http.StatusOK {
			return reply{status: answer.status}, d.upstreamFailure(fmt.Errorf("%s got the status %d and no DynamoDB error", operation, answer.status))
		}
	}
	return answer, nil
}

func (d *DynamoDB) roundTrip(ctx context.Context, operation string, body []byte, budget dynamodb.Budget) (reply, error) {
	r, err := http.NewRequestWithContext(ctx, http.MethodPost, d.cfg.Upstream, bytes.NewReader(body))
	if err != nil {
		return reply{}, err
	}
	r.Header.Set("Content-Type", dynamoContentType)
	r.Header.Set(headerTarget, dynamodb.TargetPrefix+operation)
	credentials, err := d.credentials.Retrieve(ctx)
	if err != nil {
		return reply{}, err
	}
	sum := sha256.Sum256(body)
	if err := d.signer.SignHTTP(ctx, credentials, r, hex.EncodeToString(sum[:]), dynamoService, d.cfg.Region, time.Now()); err != nil {
		return reply{}, err
	}
	if id, ok := ctx.Value(requestIDKey{}).(string); ok { // A cache's loader has none.
		r.Header.Set(edge.HeaderRequestID, id)
	}
	response, err := d.transport.RoundTrip(r)
	if err != nil {
		return reply{}, err
	}
	defer response.Body.Close()
	body, err = io.ReadAll(&meteredReader{http.MaxBytesReader(nil, response.Body, maxReplyBytes), budget, freeReplyBytes})
	return reply{response.StatusCode, body, response.Header.Get("X-Amzn-Requestid")}, err
}

// A meteredReader charges the budget for what it has read, once its free bytes are spent.
type meteredReader struct {
	source io.Reader
	budget dynamodb.Budget
	free   int
}

func (r *meteredReader) Read(p []byte) (int, error) {
	n, err := r.source.Read(p)
	if r.free -= n; r.free < 0 && r.budget != nil {
		if refusal := r.budget(int64(-r.free)); refusal != nil {
			return 0, refusal
		}
		r.free = 0
	}
	return n, err
}

// errorType returns the type of the error that a reply holds, if any.
func (r reply) errorType() string {
	var e errorBody
	if r.status == http.StatusOK || json.Unmarshal(r.body, &e) != nil {
		return ""
	}
	return e.Type[strings.LastIndexByte(e.Type, '#')+1:]
}

// refusesKey reports whether other credentials might fare better.
func (r reply) refusesKey() bool {
	errorType := r.errorType()
	return errorType == dynamodb.ExpiredToken || errorType == dynamodb.UnrecognizedClient || errorType == dynamodb.InvalidSignature
}

// lacksOperation reports whether a compatible server has said, in its own way, that it has no such call.
func (r reply) lacksOperation() bool {
	errorType := r.errorType()
	return errorType == dynamodb.UnknownOperation || r.status == http.StatusNotImplemented ||
		errorType == "" && (r.status == http.StatusBadRequest || r.status == http.StatusNotFound)
}
