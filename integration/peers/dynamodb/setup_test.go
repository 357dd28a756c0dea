package dynamodb

import (
	"bytes"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/dynamodb"
	"github.com/aws/aws-sdk-go-v2/service/dynamodb/types"
	minidyn "github.com/truora/minidyn/server"

	"github.com/lockstep-cache/lockstep/credential/sigv4"
	"github.com/lockstep-cache/lockstep/internal/testkit/gatewaytest"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
	"github.com/lockstep-cache/lockstep/internal/testkit/webtest"
)

const (
	manual   = "../../../docs/dynamodb.md"
	tableARN = "arn:aws:dynamodb:us-east-1:123456789012:table/"
	denied   = "AccessDeniedException"
	notFound = "ResourceNotFoundException"
	invalid  = "ValidationException"

	upstreamSecret = "upstream-secret"
)

func TestMain(m *testing.M) {
	os.Setenv("AWS_ACCESS_KEY_ID", "UPSTREAM")
	os.Setenv("AWS_SECRET_ACCESS_KEY", upstreamSecret)
	os.Setenv("AWS_SESSION_TOKEN", "")
	os.Setenv("AWS_EC2_METADATA_DISABLED", "true")
	os.Setenv("AWS_CONFIG_FILE", os.DevNull)
	pgtest.Main(m)
}

// A store is minidyn, taking only the gateway's signature, behind a fleet.
type store struct {
	*gatewaytest.Fleet
	t         *testing.T
	upstream  *httptest.Server
	describes atomic.Int64
	// override, if set, answers in minidyn's place when it returns true.
	override atomic.Pointer[func(http.ResponseWriter, *http.Request) bool]
}

func start(t *testing.T, settings string) *store {
	s, server := &store{t: t}, minidyn.NewServer()
	var mu sync.Mutex // minidyn's table calls take no lock
	s.upstream = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		r.Body = io.NopCloser(bytes.NewReader(body))
		signature, err := sigv4.Parse(r)
		if err == nil {
			err = signature.Verify(sigv4.NewSecret(upstreamSecret), sigv4.Options{Service: "dynamodb", PayloadSHA256: webtest.Hash(string(body))})
		}
		if err != nil {
			t.Errorf("the upstream got a request that the gateway did not sign: %v", err)
		}
		if operation(r) == "DescribeTable" {
			s.describes.Add(1)
		}
		if override := s.override.Load(); override == nil || !(*override)(w, r) {
			mu.Lock()
			defer mu.Unlock()
			server.ServeHTTP(w, r)
		}
	}))
	t.Cleanup(s.upstream.Close)
	// With TTLs and a lease this long, only an invalidation can drop an entry.
	s.Fleet = gatewaytest.Start(t, "[auth.cache]\nttl_seconds = 600\nsoft_ttl_seconds = 600\nnegative_ttl_seconds = 600\nfanout.lease_seconds = 60\n"+
		strings.Replace(gatewaytest.Snippet(t, manual, "toml"), "http://127.0.0.1:8000", s.upstream.URL, 1)+settings)
	return s
}

func operation(r *http.Request) string {
	return strings.TrimPrefix(r.Header.Get("X-Amz-Target"), "DynamoDB_20120810.")
}

func (s *store) client(replica int, key aws.Credentials) *dynamodb.Client {
	cfg := s.Replicas[replica].AWS(key)
	cfg.BaseEndpoint = &s.URLs["tables"][replica]
	return dynamodb.NewFromConfig(cfg)
}

// create makes a table through replica 0, with an index "by-team".
func (s *store) create(name, partitionKey string, tags ...types.Tag) {
	s.t.Helper()
	key := func(name string) []types.KeySchemaElement {
		return []types.KeySchemaElement{{AttributeName: &name, KeyType: types.KeyTypeHash}}
	}
	out, err := s.client(0, s.Admin()).CreateTable(s.t.Context(), &dynamodb.CreateTableInput{
		TableName: &name, KeySchema: key(partitionKey), BillingMode: types.BillingModePayPerRequest, Tags: tags,
		AttributeDefinitions: []types.AttributeDefinition{{AttributeName: &partitionKey, AttributeType: "S"}, {AttributeName: new("team"), AttributeType: "S"}},
		GlobalSecondaryIndexes: []types.GlobalSecondaryIndex{
			{IndexName: new("by-team"), KeySchema: key("team"), Projection: &types.Projection{ProjectionType: types.ProjectionTypeAll}},
		},
	})
	must.OK(s.t, err)
	if got := aws.ToString(out.TableDescription.TableArn); got != tableARN+name {
		s.t.Errorf("the table's ARN is %q", got)
	}
}

type attributes = map[string]types.AttributeValue

// item makes string attributes of names and values.
func item(pairs ...string) attributes {
	a := attributes{}
	for i := 0; i < len(pairs); i += 2 {
		a[pairs[i]] = &types.AttributeValueMemberS{Value: pairs[i+1]}
	}
	return a
}

func policy(statements ...string) string {
	return strings.ReplaceAll(`{"Version": "2012-10-17", "Statement": [{`+strings.Join(statements, "}, {")+"}]}", "T/", tableARN)
}

// code returns a call's error type, or "" for success.
func code[T any](_ T, err error) string {
	if e, ok := errors.AsType[interface {
		error
		ErrorCode() string
	}](err); ok {
		return e.ErrorCode()
	} else if err != nil {
		return err.Error()
	}
	return ""
}

func (s *store) expect(want, got string) {
	s.t.Helper()
	if got != want {
		s.t.Errorf("got %q, want %q", got, want)
	}
}

// send sends a call to replica 1, edited after it was signed.
func (s *store) send(key aws.Credentials, operation, body string, edit func(*http.Request)) webtest.Reply {
	s.t.Helper()
	r := webtest.Request(s.t, http.MethodPost, s.URLs["tables"][1], body)
	r.Header.Set("X-Amz-Target", "DynamoDB_20120810."+operation)
	webtest.Sign(s.t, r, key, "dynamodb", body)
	if edit != nil {
		edit(r)
	}
	return webtest.Send(s.t, r)
}

// raw sends a call as the administrator, and checks the reply.
func (s *store) raw(status int, contains, operation, body string, edit func(*http.Request)) {
	s.t.Helper()
	if reply := s.send(s.Admin(), operation, body, edit); reply.Status != status || !strings.Contains(reply.Text, contains) {
		s.t.Errorf("%s: got %d %.300s, want %d with %s", operation, reply.Status, reply.Text, status, contains)
	}
}
