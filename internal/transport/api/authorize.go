package api

import (
	"bytes"
	"cmp"
	"encoding/hex"
	"encoding/json"
	"errors"
	"net/http"
	"net/netip"
	"net/url"
	"strconv"
	"strings"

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
	q, err := readAuthorize(r)
	if err != nil {
		e.Fail(w, r, err)
		return
	}
	q.request.Sender, _ = e.Proxies.Of(r)
	var reply AuthorizeReply
	verdict, err := decide(e, r, q, &reply)
	status := http.StatusForbidden
	if err != nil {
		reply.Error = e.ExplainAbout(r, q.request, err)
		status, reply.Reason = reply.Status, reply.Message
	} else if reply.Reason = verdict.Reason(); verdict.Allowed() {
		status = http.StatusOK
	} else {
		e.Auth.LogRefusal(r.Context(), q.request, apierr.Denied("%s may not do %s on %s: %s", reply.Principal, q.query.Action, q.query.Resource, reply.Reason))
	}
	switch status {
	case http.StatusOK:
		reply.Decision = "allow"
	case http.StatusForbidden:
		reply.Decision = "deny"
	case http.StatusTooManyRequests:
		w.Header().Set("Retry-After", strconv.Itoa(reply.RetryAfter))
		fallthrough
	case http.StatusUnauthorized:
		reply.Decision, reply.Principal = "unauthenticated", nil
	default:
		reply.Decision = "unavailable"
	}
	edge.WriteJSON(w, status, reply)
}

func decide(e *edge.Edge, r *http.Request, q question, reply *AuthorizeReply) (auth.Verdict, error) {
	caller, err := e.Auth.Authenticate(r.Context(), q.request)
	if err == nil {
		err = e.Auth.AdmitToken(caller, q.tokens)
	}
	if err != nil {
		return auth.Verdict{}, err
	}
	reply.Principal = caller.Principal
	if q.query.AccountID == "" {
		if q.query.AccountID, err = e.Auth.DefaultAccount(r.Context()); err != nil {
			return auth.Verdict{}, err
		}
	}
	return e.Auth.Authorize(r.Context(), caller, q.query)
}

// A question is an AuthorizeRequest that has been checked.
type question struct {
	request auth.Request
	tokens  auth.TokenRule
	query   auth.Query
}

func readAuthorize(r *http.Request) (q question, err error) {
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
	if q.query, err = edge.NewQuery(in.AccountID, in.Action, in.Resource, in.Context); err != nil {
		return q, err
	}
	q.tokens = auth.TokenRule{Issuers: in.Issuers, Audience: in.Audience}
	q.request, err = in.request()
	return q, err
}

func (in AuthorizeRequest) request() (auth.Request, error) {
	prefix, _, _ := strings.Cut(in.Action, ":")
	r := auth.Request{Service: cmp.Or(in.Service, strings.ToLower(prefix)), PayloadSHA256: strings.ToLower(in.BodySHA256)}
	// Where there is no body, an unsigned one hides nothing; S3 allows it by design.
	r.AllowUnsignedPayload = in.BodySHA256 == "" || r.Service == "s3"
	if !httpguts.ValidHeaderFieldName(in.Method) {
		return r, apierr.Invalid("method must be the request's HTTP method, such as GET")
	}
	u, err := url.Parse(in.URL)
	if err != nil || u.Host == "" || u.Scheme != "http" && u.Scheme != "https" {
		// The URL may be presigned, so it is not quoted.
		return r, apierr.Invalid("url must be the request's absolute http or https URL")
	}
	if sum, err := hex.DecodeString(in.BodySHA256); err != nil || len(sum) != 0 && len(sum) != 32 {
		return r, apierr.Invalid("body_sha256 must be 64 hexadecimal digits")
	}
	if in.SourceIP != "" {
		if r.SourceIP, err = netip.ParseAddr(in.SourceIP); err != nil {
			return r, apierr.Invalid("source_ip must be an IP address without a port")
		}
		r.SourceIP = r.SourceIP.Unmap().WithZone("")
	}
	header := make(http.Header, len(in.Headers))
	for name, values := range in.Headers {
		key := http.CanonicalHeaderKey(name)
		if _, twice := header[key]; twice {
			return r, apierr.Invalid("headers has %q twice; give a repeated header as a list", name)
		}
		header[key] = values
	}
	r.Secure = u.Scheme == "https"
	r.HTTP = &http.Request{Method: in.Method, URL: u, Host: cmp.Or(header.Get("Host"), u.Host), Header: header}
	return r, nil
}
