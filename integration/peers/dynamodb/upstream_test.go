package dynamodb

import (
	"fmt"
	"io"
	"net/http"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/service/dynamodb"
	"github.com/aws/aws-sdk-go-v2/service/dynamodb/types"

	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/webtest"
)

var notProduction = policy(`"Effect": "Allow", "Action": "dynamodb:*", "Resource": "*"`,
	`"Effect": "Deny", "Action": "dynamodb:*", "Resource": "*", "Condition": {"StringEquals": {"aws:ResourceTag/stage": "production"}}`)

func refuse(w http.ResponseWriter, errorType string) {
	w.WriteHeader(http.StatusBadRequest)
	fmt.Fprintf(w, `{"__type": "com.amazon.coral.service#%s"}`, errorType)
}

func TestUpstreamTagsCount(t *testing.T) {
	t.Parallel()
	s, ctx, scores, arn := start(t, ""), t.Context(), new("scores"), new(tableARN+"scores")
	var untagged, listable atomic.Bool
	s.override.Store(new(func(w http.ResponseWriter, r *http.Request) bool {
		if operation(r) != "ListTagsOfResource" {
			untagged.CompareAndSwap(false, operation(r) == "UntagResource")
			return operation(r) == "UntagResource"
		}
		switch body, _ := io.ReadAll(r.Body); {
		case !listable.Load():
			refuse(w, denied)
		case untagged.Load():
			fmt.Fprint(w, `{"Tags": []}`)
		case strings.Contains(string(body), "page-2"):
			fmt.Fprint(w, `{"Tags": [{"Key": "Stage", "Value": "production"}]}`)
		default:
			fmt.Fprint(w, `{"Tags": [], "NextToken": "page-2"}`)
		}
		return true
	}))
	s.create("scores", "player")
	admin, intern := s.client(0, s.Admin()), s.client(1, s.User(t, "intern", notProduction))
	scan := func() string { return code(intern.Scan(ctx, &dynamodb.ScanInput{TableName: scores})) }
	tag := func(value string) string {
		return code(admin.TagResource(ctx, &dynamodb.TagResourceInput{ResourceArn: arn, Tags: []types.Tag{{Key: new("Stage"), Value: &value}}}))
	}

	s.raw(502, "InternalServerError", "Scan", `{"TableName": "scores"}`, nil)
	listable.Store(true)
	s.expect(denied, scan())
	s.expect(denied, code(intern.DeleteTable(ctx, &dynamodb.DeleteTableInput{TableName: scores})))
	s.raw(200, `[{"Key":"Stage","Value":"production"}]`, "ListTagsOfResource", `{"ResourceArn": "`+*arn+`"}`, nil)
	s.expect("", tag("test"))
	s.expect("", scan())
	s.expect("", code(admin.UntagResource(ctx, &dynamodb.UntagResourceInput{ResourceArn: arn, TagKeys: []string{"Stage"}})))
	s.expect("", scan())
	s.raw(200, `{"Tags":[]}`, "ListTagsOfResource", `{"ResourceArn": "`+*arn+`"}`, nil)
}

func TestANewTableIsNeverWithoutItsTags(t *testing.T) {
	t.Parallel()
	s := start(t, "")
	intern := s.client(1, s.User(t, "intern", notProduction))
	scan := func() string { return code(intern.Scan(t.Context(), &dynamodb.ScanInput{TableName: new("scores")})) }
	meanwhile := make(chan string, 1)
	s.override.Store(new(func(w http.ResponseWriter, r *http.Request) bool {
		if operation(r) != "CreateTable" {
			return false
		}
		meanwhile <- scan()
		refuse(w, "LimitExceededException")
		return true
	}))
	s.raw(400, "LimitExceeded", "CreateTable", `{"TableName": "scores", "Tags": [{"Key": "stage", "Value": "production"}]}`, nil)
	s.expect(denied, <-meanwhile)
	s.expect(notFound, scan())
}

func TestAnExpiredSessionTokenIsReplaced(t *testing.T) {
	// check runs a gateway whose source has the token "first", and then whatever rotate gives it.
	check := func(t *testing.T, rotate func(token string)) {
		rotate("first")
		s := start(t, "")
		var valid atomic.Value
		s.override.Store(new(func(w http.ResponseWriter, r *http.Request) bool {
			if r.Header.Get("X-Amz-Security-Token") == valid.Load() {
				fmt.Fprint(w, "{}")
			} else {
				refuse(w, "ExpiredTokenException")
			}
			return true
		}))
		valid.Store("first")
		s.raw(200, "", "ListTables", "{}", nil)
		valid.Store("second")
		s.raw(502, "InternalServerError", "ListTables", "{}", nil)
		rotate("second")
		s.raw(200, "", "ListTables", "{}", nil)
	}
	withoutVariables := func(t *testing.T) {
		t.Setenv("AWS_ACCESS_KEY_ID", "")
		t.Setenv("AWS_SECRET_ACCESS_KEY", "")
	}

	t.Run("in a file", func(t *testing.T) {
		file := filepath.Join(t.TempDir(), "token")
		t.Setenv("AWS_SESSION_TOKEN_FILE", file)
		check(t, func(token string) { must.Write(t, file, token) })
	})
	t.Run("in a profile", func(t *testing.T) {
		withoutVariables(t)
		file := filepath.Join(t.TempDir(), "credentials")
		t.Setenv("AWS_SHARED_CREDENTIALS_FILE", file)
		check(t, func(token string) {
			must.Write(t, file, fmt.Sprintf("[default]\naws_access_key_id = A\naws_secret_access_key = %s\naws_session_token = %s\n", upstreamSecret, token))
		})
	})
	t.Run("of a container's role", func(t *testing.T) {
		withoutVariables(t)
		var current atomic.Value
		t.Setenv("AWS_CONTAINER_CREDENTIALS_FULL_URI", webtest.Serve(t, func(w http.ResponseWriter, _ *http.Request) {
			fmt.Fprintf(w, `{"AccessKeyId": "A", "SecretAccessKey": %q, "Token": %q, "Expiration": %q}`,
				upstreamSecret, current.Load(), time.Now().Add(time.Hour).Format(time.RFC3339))
		}))
		check(t, func(token string) { current.Store(token) })
	})
}
