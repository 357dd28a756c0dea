package api

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"net/http"
	"net/netip"
	"net/url"

	"golang.org/x/net/http/httpguts"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
	"github.com/lockstep-cache/lockstep/internal/transport/edge"
)

// maxCommas bounds the number of JSON values in an AuthorizeRequest.
const maxCommas = 16 << 10

// AuthorizeRequest is a request that a service received, and what it would do.
type AuthorizeRequest struct {
	Method     string             `json:"method"`
	URL        string             `json:"url"`
	Headers    map[string]Strings `json:"headers"`
	Action     string             `json:"action"`
	Resource   string             `json:"resource"`
	BodySHA256 string             `json:"body_sha256,omitempty"`
	SourceIP   string             `json:"source_ip,omitempty"`
	AccountID  string             `json:"account_id,omitempty"`
	Service    string             `json:"service,omitempty"`
	Issuers    []string           `json:"issuers,omitzero"`
	Audience   []string           `json:"audience,omitzero"`
	Context    map[string]Strings `json:"context,omitempty"`

	AllowUnsignedPayload bool `json:"allow_unsigned_payload,omitempty"`
}

// AuthorizeReply explains the status, which is the answer.
type AuthorizeReply struct {
	// Decision is allow, deny, unauthenticated or unavailable.
	Decision  string          `json:"decision"`
	Reason    string          `json:"reason"`
	Principal *auth.Principal `json:"principal,omitempty"`
	// Error is set when no policy was consulted.
	*apierr.Error
}

// Strings is one JSON string or a list of them.
type Strings []string

// UnmarshalJSON implements json.Unmarshaler.
func (s *Strings) UnmarshalJSON(data []byte) error {
	var err error
	if data[0] == '"' {
		*s = Strings{""}
		err = json.Unmarshal(data, &(*s)[0])
	} else {
		err = json.Unmarshal(data, (*[]string)(s))
	}
	if err != nil {
		return errors.New("a value in headers or context must be a string or a list of strings")
	}
	return nil
}

// Authorize serves POST /v1/authorize.
func Authorize(e *edge.Edge) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) { authorize(e, w, r) }
}

func authorize(e *edge.Edge, w http.ResponseWriter, r *http.Request) {
	q, err := readAuthorize(e, r)
	if err != nil {
		e.Fail(w, r, err)
		return
	}
	caller, decision, err := q.decide(r.Context())
	status, reply := http.StatusOK, AuthorizeReply{Decision: "allow", Reason: decision.Verdict.Reason()}
	about := auth.About{Request: q.request, ID: edge.RequestID(w, r), Caller: caller}
	if err == nil && e.Auth.LogsAllowed {
		e.Auth.LogAllowed(r.Context(), about)
	}
	if err != nil {
		refusal := e.ExplainAbout(r.Context(), about, err)
		status, reply.Decision = refusal.Status, cmp.Or(decisions[refusal.Status], "unavailable")
		if !decision.Denied {
			reply.Error, reply.Reason = refusal, refusal.Message
		}
	}
	if caller != nil && status != http.StatusUnauthorized {
		reply.Principal = caller.Principal
	}
	edge.WriteJSON(w, status, reply)
}

var decisions = map[int]string{http.StatusForbidden: "deny", http.StatusUnauthorized: "unauthenticated"}

// A question is an AuthorizeRequest that has been checked.
type question struct {
	admission edge.Admission
	rules     edge.Rules
	request   auth.Request
	need      edge.Need
}

func (q *question) decide(ctx context.Context) (c *auth.Caller, d edge.Decision, err error) {
	authority := q.admission.Edge.Auth
	if c, err = authority.Authenticate(ctx, q.request); err != nil {
		return nil, d, err
	}
	// A gateway's rule is held to this when it starts.
	if c.Kind == auth.KindOIDC {
		if list, _ := authority.Tokens.Issuers().Unchosen(q.rules.Tokens); list != "" {
			return c, d, authority.Refuse(c, apierr.Unauthenticated(apierr.CodeInvalidToken,
				"the fleet takes tokens of several issuers or audiences, so this call must give the field %s", list))
		}
	}
	d, err = q.admission.Check(ctx, q.rules, c, q.need)
	return c, d, err
}

func readAuthorize(e *edge.Edge, r *http.Request) (q question, err error) {
	body, err := edge.ReadBody(r, edge.MaxBody)
	if err != nil {
		return q, err
	}
	// Anyone may ask, and a value costs far more once it is decoded.
	if bytes.Count(body, []byte(",")) > maxCommas {
		return q, apierr.Invalid("the body has more than %d commas", maxCommas)
	}
	var in AuthorizeRequest
	if err := decodeJSON(body, &in); err != nil {
		return q, err
	}
	if q.need.Query, err = edge.NewQuery(in.Action, in.Resource, in.Context); err != nil {
		return q, err
	}
	if in.AccountID != "" && !auth.ValidAccountID(in.AccountID) {
		return q, apierr.Invalid("account_id must be 12 digits")
	}
	if sum, err := hex.DecodeString(in.BodySHA256); err != nil || len(sum) != 0 && len(sum) != sha256.Size {
		return q, apierr.Invalid("body_sha256 must be 64 hexadecimal digits")
	}
	source, err := netip.ParseAddr(in.SourceIP)
	if err != nil && in.SourceIP != "" {
		return q, apierr.Invalid("source_ip must be an IP address without a port")
	}
	reported, err := in.request()
	if err != nil {
		return q, err
	}
	q.rules.Tokens = auth.TokenRule{Issuers: in.Issuers, Audience: in.Audience}
	q.admission = edge.Admission{Edge: e, AccountID: in.AccountID, Service: in.Service, AllowUnsignedPayload: in.AllowUnsignedPayload}
	q.request = q.admission.DescribeReported(reported, r, source.Unmap().WithZone(""), in.BodySHA256)
	return q, nil
}

func (in AuthorizeRequest) request() (*http.Request, error) {
	if !httpguts.ValidHeaderFieldName(in.Method) {
		return nil, apierr.Invalid("method must be the request's HTTP method, such as GET")
	}
	u, err := url.Parse(in.URL)
	if err != nil || u.Host == "" || u.Scheme != "http" && u.Scheme != "https" {
		// The URL may be presigned, so it is not quoted.
		return nil, apierr.Invalid("url must be the request's absolute http or https URL")
	}
	header := make(http.Header, len(in.Headers))
	for name, values := range in.Headers {
		key := http.CanonicalHeaderKey(name)
		if _, twice := header[key]; twice {
			return nil, apierr.Invalid("headers has %q twice; give a repeated header as a list", name)
		}
		if len(values) > 0 {
			header[key] = values
		}
	}
	return &http.Request{Method: in.Method, URL: u, Host: cmp.Or(header.Get("Host"), u.Host), Header: header}, nil
}
