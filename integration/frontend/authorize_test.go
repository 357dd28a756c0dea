package frontend

import (
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"

	"github.com/lockstep-cache/lockstep/internal/cli/client"
	"github.com/lockstep-cache/lockstep/internal/testkit/fleettest"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/webtest"
	"github.com/lockstep-cache/lockstep/internal/transport/api"
	"github.com/lockstep-cache/lockstep/internal/transport/edge"
)

func TestAuthorize(t *testing.T) {
	t.Parallel()
	f := fleettest.Start(t, fleettest.Options{Replicas: 1, TOML: `external_url = "http://service.invalid"`})
	c := f.Replicas[0].Operator
	alice := addUser(t, f, "alice", `{"Version": "2012-10-17", "Statement": [
		{"Sid": "Orders", "Effect": "Allow", "Action": "orders:Get", "Resource": "*"},
		{"Effect": "Allow", "Action": "orders:Own", "Resource": "arn:aws:orders:::${aws:username}/*"},
		{"Effect": "Allow", "Action": "orders:Office", "Resource": "*", "Condition": {"IpAddress": {"aws:SourceIp": "192.0.2.0/24"}}},
		{"Effect": "Allow", "Action": "orders:Small", "Resource": "*", "Condition": {"NumericLessThan": {"orders:Total": 10}}},
		{"Effect": "Allow", "Action": "orders:Global", "Resource": "*", "Condition": {
			"StringEquals": {"aws:RequestedRegion": "us-east-1", "aws:PrincipalAccount": "123456789012", "aws:PrincipalTag/Team": "blue"},
			"ArnLike": {"aws:PrincipalArn": "arn:aws:iam::*:user/alice"}, "Bool": {"aws:SecureTransport": false},
			"DateGreaterThan": {"aws:CurrentTime": "2020-01-01T00:00:00Z"}, "NumericGreaterThan": {"aws:EpochTime": 1600000000},
			"StringLike": {"aws:userid": "AIDA*"}, "Null": {"aws:TokenIssueTime": true}}},
		{"Sid": "Frozen", "Effect": "Deny", "Action": "*", "Resource": "arn:aws:orders:::frozen/*", "Condition": {"StringEquals": {"aws:ResourceTag/state": "frozen"}}}]}`)
	f.SQL(t, `INSERT INTO lockstep_iam.identity_tags VALUES ($1, 'team', 'blue')`, alice.id)
	f.SQL(t, `INSERT INTO lockstep_iam.resource_tags VALUES ($1, 'arn:aws:orders:::frozen/1', 'State', 'frozen')`, f.AccountID)
	other, stranger := f.NewAccount(t)

	type request = api.AuthorizeRequest
	for _, tc := range []struct {
		name   string
		creds  aws.Credentials
		adjust func(*request)
		status int
		want   string
	}{
		{"allowed", alice.creds, func(*request) {}, 200, `Sid \"Orders\"`},
		{"no statement allows", alice.creds, func(r *request) { r.Action = "orders:Delete" }, 403, `"decision":"deny"`},
		{"a variable", alice.creds, func(r *request) { r.Action, r.Resource = "orders:Own", "arn:aws:orders:::alice/1" }, 200, `"name":"alice"`},
		{"in the office", alice.creds, func(r *request) { r.Action, r.SourceIP = "orders:Office", "::ffff:192.0.2.4" }, 200, ""},
		{"from nowhere", alice.creds, func(r *request) { r.Action = "orders:Office" }, 403, ""},
		{"context", alice.creds, func(r *request) { r.Action, r.Context = "orders:Small", map[string]api.Strings{"Orders:TOTAL": {"9"}} }, 200, ""},
		{"global keys", alice.creds, func(r *request) { r.Action, r.Resource = "orders:Global", "arn:aws:orders:us-east-1::order/1" }, 200, ""},
		{"a region that only the signature names", alice.creds, func(r *request) { r.Action = "orders:Global" }, 403, ""},
		{"a resource's tag denies", alice.creds, func(r *request) { r.Resource = "arn:aws:orders:::frozen/1" }, 403, "Frozen"},
		{"an untagged resource", alice.creds, func(r *request) { r.Resource = "arn:aws:orders:::frozen/2" }, 200, ""},
		{"a proxy rewrote the host", alice.creds, func(r *request) { r.URL = "http://backend.invalid:81/" }, 200, ""},

		{"another account's admin", stranger, func(*request) {}, 403, "the principal is in account"},
		{"in its own account", stranger, func(r *request) { r.AccountID = other }, 200, ""},
		{"another account's resource", f.Admin(), func(r *request) { r.Resource = "arn:aws:orders::" + other + ":order/7" }, 403, "the resource is in account"},

		{"wrong secret", aws.Credentials{AccessKeyID: alice.creds.AccessKeyID, SecretAccessKey: "wrong"}, func(*request) {}, 401, "SignatureDoesNotMatch"},
		{"a stray session token", aws.Credentials{AccessKeyID: alice.creds.AccessKeyID, SecretAccessKey: alice.creds.SecretAccessKey, SessionToken: "x"}, func(*request) {}, 401, "InvalidClientTokenId"},
		{"another path", alice.creds, func(r *request) { r.URL += "x" }, 401, "SignatureDoesNotMatch"},
		{"another body", alice.creds, func(r *request) { r.BodySHA256 = strings.Repeat("0", 64) }, 401, "SignatureDoesNotMatch"},
		{"signed for another service", f.Admin(), func(r *request) { r.Action = "payments:Get" }, 401, "SignatureDoesNotMatch"},
		{"which the service may name", f.Admin(), func(r *request) { r.Action, r.Service = "payments:Get", "orders" }, 200, ""},
		{"no credential", alice.creds, func(r *request) { r.Headers = nil }, 401, `"decision":"unauthenticated"`},
		{"a mangled header", alice.creds, func(r *request) { r.Headers["Authorization"] = api.Strings{"AWS4-HMAC-SHA256 what"} }, 401, "IncompleteSignature"},
		{"two credentials", alice.creds, func(r *request) { r.Headers["Authorization"] = append(r.Headers["Authorization"], "Bearer x") }, 401, "more than one"},

		{"claiming a name", alice.creds, func(r *request) { r.Context = map[string]api.Strings{"AWS:UserName": {"bob"}} }, 400, "describes the principal"},
		{"claiming a tag", alice.creds, func(r *request) { r.Context = map[string]api.Strings{"aws:PrincipalTag/x": {"y"}} }, 400, "describes the principal"},
		{"no action", alice.creds, func(r *request) { r.Action = "" }, 400, "action must"},
		{"no resource", alice.creds, func(r *request) { r.Resource = "" }, 400, "resource is required"},
		{"a relative URL", alice.creds, func(r *request) { r.URL = "/orders" }, 400, "url must"},
		{"a bad address", alice.creds, func(r *request) { r.SourceIP = "192.0.2.4:80" }, 400, "source_ip must"},
		{"a bad hash", alice.creds, func(r *request) { r.BodySHA256 = "abc" }, 400, "body_sha256 must"},
	} {
		t.Run(tc.name, func(t *testing.T) {
			in, err := client.Signed(t.Context(), tc.creds, action, order)
			must.OK(t, err)
			tc.adjust(&in)
			body, _ := json.Marshal(in)
			fleettest.Send(t, c, tc.status, "POST /v1/authorize", string(body), tc.want)
		})
	}

	t.Run("presigned", func(t *testing.T) {
		req := httptest.NewRequest(http.MethodGet, "http://api.invalid/orders/7?X-Amz-Expires=7200", nil)
		for age, status := range map[time.Duration]int{time.Hour: 200, 3 * time.Hour: 401} {
			url, _, err := v4.NewSigner().PresignHTTP(t.Context(), alice.creds, req, webtest.Hash(""), "orders", "us-east-1", time.Now().Add(-age))
			must.OK(t, err)
			body, _ := json.Marshal(request{Method: http.MethodGet, URL: url, Action: action, Resource: order})
			fleettest.Send(t, c, status, "POST /v1/authorize", string(body))
		}
	})

	t.Run("malformed bodies", func(t *testing.T) {
		for body, want := range map[string]string{
			``: "not the JSON expected", `{"method": `: "not the JSON expected", `[]`: "must be a JSON object", `{} {}`: "text after",
			`{"action": 7}`: `\"action\" cannot be a JSON number`, `{"acton": "a:b"}`: `unknown field \"acton\"`,
			`{"headers": {"A": {}}}`: "a string or a list of strings", `{"context": ` + strings.Repeat("[", 20_000): "exceeded max depth",
		} {
			fleettest.Send(t, c, http.StatusBadRequest, "POST /v1/authorize", body, want)
		}
		fleettest.Send(t, c, http.StatusRequestEntityTooLarge, "POST /v1/authorize", strings.Repeat(" ", edge.MaxBody+1), "larger than 1048576 bytes")
		fleettest.Send(t, c, http.StatusMethodNotAllowed, "GET /v1/authorize", "", `"error":"MethodNotAllowed"`)
		fleettest.Send(t, client.Client{Endpoint: c.Endpoint}, http.StatusOK, "GET /", "", "Sign in")
		fleettest.Send(t, c, http.StatusNotFound, "GET /nowhere", "", `"error":"NotFound"`)
	})
}
