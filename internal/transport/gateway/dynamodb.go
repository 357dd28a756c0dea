package gateway

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"hash/crc32"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
	"github.com/lockstep-cache/lockstep/internal/decision/dynamodb"
	"github.com/lockstep-cache/lockstep/internal/decision/policy"
	"github.com/lockstep-cache/lockstep/internal/decision/ruleset"
	"github.com/lockstep-cache/lockstep/internal/operation/tables"
	"github.com/lockstep-cache/lockstep/internal/transport/edge"
)

const (
	dynamoService     = "dynamodb"
	dynamoContentType = "application/x-amz-json-1.0"
	headerTarget      = "X-Amz-Target"
)

// DynamoDB gives a DynamoDB-compatible server fine-grained IAM.
type DynamoDB struct {
	*common
	tables      *tables.Service
	schemas     *Schemas
	credentials *aws.CredentialsCache
	signer      *v4.Signer
	transport   *http.Transport
	// prefix is that of the latest backup or import that the upstream has named.
	prefix atomic.Pointer[dynamodb.Prefix]
}

// AddDynamoDB adds a gateway that signs its own requests with credentials.
// cfg.Region must be set.
func (d *Directory) AddDynamoDB(cfg Config, tables *tables.Service, schemas *Schemas, credentials *aws.CredentialsCache) *DynamoDB {
	return &DynamoDB{
		common: d.enter(cfg), tables: tables, schemas: schemas, credentials: credentials,
		signer: v4.NewSigner(), transport: newTransport(cfg),
	}
}

// Close drops the idle connections to the upstream.
func (d *DynamoDB) Close() { d.transport.CloseIdleConnections() }

// A reply is an answer in DynamoDB's protocol.
type reply struct {
	status    int
	body      []byte
	requestID string
}

func jsonReply[T any](status int, v T) reply {
	body, _ := json.Marshal(v) // only structs of strings come here
	return reply{status: status, body: body}
}

func (d *DynamoDB) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	body := d.edge.Receive(w, r)
	defer body.Release()
	id := edge.RequestID(w, r)
	answer, e := d.serve(r, id, body)
	if e != nil {
		answer = jsonReply(e.Status, errorBody{"com.amazonaws.dynamodb.v20120810#" + e.Type, e.Message})
	}
	h := w.Header()
	h.Set("Content-Type", dynamoContentType)
	h.Set("Content-Length", strconv.Itoa(len(answer.body)))
	h.Set("X-Amz-Crc32", strconv.FormatUint(uint64(crc32.ChecksumIEEE(answer.body)), 10))
	h.Set("X-Amzn-Requestid", cmp.Or(answer.requestID, id))
	w.WriteHeader(answer.status)
	writeSteadily(w, answer.body)
}

// writeSteadily gives up on a caller that has stopped reading, who would otherwise
// keep the reply's share of the budget.
func writeSteadily(w http.ResponseWriter, body []byte) {
	control := http.NewResponseController(w)
	for piece := range slices.Chunk(body, 256<<10) {
		_ = control.SetWriteDeadline(time.Now().Add(edge.StallTimeout)) // The listener's writers all take one.
		if _, err := w.Write(piece); err != nil {
			return
		}
	}
}

// A dynamoRuling is what has been learnt of a request while deciding on it.
type dynamoRuling struct {
	caller *auth.Caller
	home   dynamodb.Home
	call   *dynamodb.Call
}

// route is the operation, once it is known to be one of DynamoDB's.
func (r dynamoRuling) route() string {
	if r.call == nil {
		return ""
	}
	return r.call.Operation
}

type requestIDKey struct{}

func (d *DynamoDB) serve(r *http.Request, id string, body *edge.Body) (reply, *dynamodb.Error) {
	ctx := context.WithValue(edge.Traced(r), requestIDKey{}, id)
	out, err := d.decide(ctx, r, body)
	about := func() auth.About { return d.about(r, d.entrance.Host(r), id, out.route(), out.caller) }
	own, isOwn := errors.AsType[*dynamodb.Error](err)
	if isOwn {
		_ = d.refused(ctx, about(), apierr.New(own.Status, own.Type, "the gateway cannot analyse the request")) // Its message may quote an item.
		return reply{}, own
	} else if err != nil {
		return reply{}, translate(d.refused(ctx, about(), err))
	}
	d.allowed(ctx, out.route(), about)
	answer, err := d.carryOut(ctx, out.caller, out.home, out.call)
	if own, isOwn = errors.AsType[*dynamodb.Error](err); isOwn || err == nil {
		return answer, own
	}
	return reply{}, translate(d.report(ctx, about(), err))
}

func (d *DynamoDB) decide(ctx context.Context, r *http.Request, body *edge.Body) (out dynamoRuling, _ error) {
	admitting, err := d.current(ctx)
	if err != nil {
		return out, err
	}
	out.home.Region = d.cfg.Region
	if out.caller, out.home.AccountID, err = d.admit(ctx, admitting, r, body); err != nil {
		return out, err
	}
	operation, err := operationOf(r)
	if err != nil {
		return out, err
	}
	call, err := dynamodb.Analyze(out.home, operation, body.Bytes(), body.Charge)
	if err != nil {
		d.edge.Auth.CountDecision(false)
		return out, err
	}
	out.call = call
	return out, d.underRules(ctx, admitting, func(now *rules) error {
		if now != admitting {
			return ruleset.ErrChanging // AWS's clients try again.
		}
		return d.authorize(ctx, out.caller, out.home, call)
	})
}

func (d *DynamoDB) carryOut(ctx context.Context, c *auth.Caller, home dynamodb.Home, call *dynamodb.Call) (reply, error) {
	if call.Child != nil {
		if err := d.readdress(ctx, call); err != nil {
			return reply{}, err
		}
	}

	switch t := (table{d, home, call.Table}); call.Effect {
	case dynamodb.NoEffect:
		return d.forward(ctx, call)
	case dynamodb.Creates, dynamodb.Updates, dynamodb.Deletes:
		if len(call.Tags) > 0 {
			return t.createTagged(ctx, c, call)
		}
		return t.redefine(ctx, c, call)
	default:
		return t.serveTags(ctx, c, call)
	}
}

// admit authenticates r and holds its body. It returns the caller and the gateway's account.
func (d *DynamoDB) admit(ctx context.Context, rules *rules, r *http.Request, body *edge.Body) (c *auth.Caller, account string, err error) {
	c, err = d.edge.AuthenticateAndRead(ctx, rules.admission.Describe(r, d.entrance.Host(r)), body, edge.ReadOptions{
		Limit: dynamodb.MaxRequestBytes,
		Check: func(c *auth.Caller) (err error) {
			account, err = rules.admission.Admit(ctx, rules.Tokens, c)
			return err
		},
	})
	return c, account, err
}

func operationOf(r *http.Request) (string, error) {
	operation, ok := strings.CutPrefix(r.Header.Get(headerTarget), dynamodb.TargetPrefix)
	if !ok || len(r.Header[headerTarget]) != 1 || r.Method != http.MethodPost || r.URL.Path != "/" {
		return "", dynamodb.Errorf(dynamodb.AccessDenied,
			"the gateway can analyse only POST / with one %s that starts with %s", headerTarget, dynamodb.TargetPrefix)
	}
	return operation, nil
}

// authorize requires every access of a call. That a table or an index is
// missing is told only to a caller whom nothing denies.
func (d *DynamoDB) authorize(ctx context.Context, c *auth.Caller, home dynamodb.Home, call *dynamodb.Call) error {
	if len(call.Accesses) == 1 {
		return d.authorizeEach(ctx, c, home, call)
	}
	return d.edge.Auth.Together(ctx, c, func(c *auth.Caller) error { return d.authorizeEach(ctx, c, home, call) })
}

func (d *DynamoDB) authorizeEach(ctx context.Context, c *auth.Caller, home dynamodb.Home, call *dynamodb.Call) error {
	var unanalysable error
	for i := range call.Accesses {
		access := &call.Accesses[i]
		var schema *dynamodb.Schema
		var tags []catalog.Tag
		isNew := call.Effect == dynamodb.Creates && access.Resource == home.TableARN(call.Table)
		if t := (table{d, home, access.Table}); t.name != "" && !isNew {
			var err error
			if schema, err = t.schema(ctx); err != nil {
				return err
			}
			if tags, err = t.upstreamTags(ctx, schema); err != nil {
				return err
			}
		}
		conditions, err := access.Conditions(schema)
		unanalysable = cmp.Or(unanalysable, err)
		conditions["aws:requestedregion"] = []string{home.Region}
		q := auth.Query{AccountID: home.AccountID, Action: access.Action, Resource: access.Resource, Context: conditions}
		if access.Table != "" {
			q.TagsOf, q.OtherTags = home.TableARN(access.Table), tags
		}
		if access.Implied {
			err = d.refuseIfDenied(ctx, c, call.Operation, q)
		} else {
			err = d.edge.Auth.Require(ctx, c, q)
		}
		if err != nil {
			return err
		}
	}
	return unanalysable
}

func (d *DynamoDB) refuseIfDenied(ctx context.Context, c *auth.Caller, operation string, q auth.Query) error {
	v, err := d.edge.Auth.Authorize(ctx, c, q)
	if err == nil && v.Effect == policy.ExplicitDeny {
		return apierr.Denied("User: %s is not authorized to perform: %s on resource: %s, which %s fills (%s)", c.Principal, q.Action, q.Resource, operation, v.Reason())
	}
	return err
}

type errorBody struct {
	Type    string `json:"__type"`
	Message string `json:"message"`
}

var dynamoErrorTypes = map[string]string{
	apierr.CodeNoCredential:        dynamodb.MissingToken,
	apierr.CodeIncompleteSignature: dynamodb.IncompleteSignature,
	apierr.CodeBadSignature:        dynamodb.InvalidSignature,
	apierr.CodeExpiredToken:        dynamodb.ExpiredToken,
}

// translate puts a refusal into DynamoDB's form.
func translate(e *apierr.Error) *dynamodb.Error {
	out := dynamodb.Errorf(dynamodb.Validation, "%s", e.Message)
	switch {
	case e.Status == http.StatusUnauthorized:
		out.Type = cmp.Or(dynamoErrorTypes[e.Code], dynamodb.UnrecognizedClient)
	case e.Status == http.StatusForbidden:
		out.Type = dynamodb.AccessDenied
	case e.Status == http.StatusServiceUnavailable:
		out.Type, out.Status = dynamodb.ServiceUnavailable, e.Status
	case e.Status >= http.StatusInternalServerError:
		out.Type, out.Status = dynamodb.InternalServerError, e.Status
	}
	return out
}
