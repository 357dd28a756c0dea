package dynamodb

import (
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"
	"github.com/aws/aws-sdk-go-v2/service/dynamodb"
	"github.com/aws/aws-sdk-go-v2/service/dynamodb/types"
	"github.com/aws/aws-sdk-go-v2/service/iam"
	"github.com/aws/aws-sdk-go-v2/service/sts"

	"github.com/lockstep-cache/lockstep/internal/testkit/gatewaytest"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/webtest"
)

func TestReads(t *testing.T) {
	t.Parallel()
	s, ctx, scores := start(t, ""), t.Context(), new("scores")
	s.create("scores", "player")
	s.create("other", "player")
	for _, player := range []string{"alice", "bob"} {
		s.expect("", code(s.client(0, s.Admin()).PutItem(ctx, &dynamodb.PutItemInput{TableName: scores, Item: item("player", player, "score", "7", "team", "red", "secret", "x")})))
	}
	key := s.User(t, "alice", gatewaytest.Snippet(t, manual, "json"))
	alice, own, bobs, score := s.client(1, key), item("player", "alice"), item("player", "bob"), new("score")

	for _, in := range []*dynamodb.GetItemInput{
		{TableName: scores, Key: own, ProjectionExpression: score},
		{TableName: new(tableARN + "scores"), Key: own, AttributesToGet: []string{"score"}},
	} {
		out, err := alice.GetItem(ctx, in)
		must.OK(t, err)
		if len(out.Item) != 1 || out.Item["score"] == nil {
			t.Errorf("got the item %v", out.Item)
		}
	}
	s.expect(denied, code(alice.GetItem(ctx, &dynamodb.GetItemInput{TableName: scores, Key: own})))
	s.expect(denied, code(alice.GetItem(ctx, &dynamodb.GetItemInput{TableName: scores, Key: bobs, ProjectionExpression: score})))
	s.expect(denied, code(alice.GetItem(ctx, &dynamodb.GetItemInput{
		TableName: scores, Key: own, ProjectionExpression: new("#score"), ExpressionAttributeNames: map[string]string{"#score": "secret"},
	})))
	s.expect(denied, code(alice.GetItem(ctx, &dynamodb.GetItemInput{TableName: new("missing"), Key: own})))
	s.expect(denied, code(alice.Scan(ctx, &dynamodb.ScanInput{TableName: scores, ProjectionExpression: score})))

	query := func(c *dynamodb.Client, index, filter *string, condition, value string) string {
		return code(c.Query(ctx, &dynamodb.QueryInput{
			TableName: scores, IndexName: index, KeyConditionExpression: &condition, FilterExpression: filter,
			ExpressionAttributeValues: item(":v", value), ProjectionExpression: score,
		}))
	}
	s.expect("", query(alice, nil, nil, "player = :v", "alice"))
	s.expect(denied, query(alice, nil, nil, "player = :v", "bob"))
	s.expect(denied, query(alice, nil, new("secret > :v"), "player = :v", "alice"))
	s.expect(invalid, query(alice, nil, nil, "player >= :v", "alice"))
	s.expect(invalid, query(alice, nil, nil, "player = :v OR player > :v", "alice"))
	coach := s.client(1, s.User(t, "coach", policy(`"Effect": "Allow", "Action": "dynamodb:Query", "Resource": "T/scores/index/by-team",
		"Condition": {"ForAllValues:StringEquals": {"dynamodb:LeadingKeys": "red"}}`)))
	s.expect("", query(coach, new("by-team"), nil, "team = :v", "red"))
	s.expect(denied, query(coach, new("by-team"), nil, "team = :v", "blue"))
	s.expect(denied, query(coach, nil, nil, "player = :v", "red"))

	batch := func(table string, keys ...attributes) string {
		items := map[string]types.KeysAndAttributes{"scores": {Keys: []attributes{own}, ProjectionExpression: score}}
		items[table] = types.KeysAndAttributes{Keys: keys, ProjectionExpression: score}
		return code(alice.BatchGetItem(ctx, &dynamodb.BatchGetItemInput{RequestItems: items}))
	}
	s.expect("", batch("scores", own))
	s.expect(denied, batch("scores", own, bobs))
	s.expect(denied, batch("other", own))

	s.Revoke(t, "alice", key)
	s.expect("UnrecognizedClientException", batch("scores", own))
}

func TestWrites(t *testing.T) {
	t.Parallel()
	s, ctx, scores := start(t, ""), t.Context(), new("scores")
	s.create("scores", "player")
	own, bobs := item("player", "alice"), item("player", "bob")
	alice := s.client(1, s.User(t, "alice", policy(
		`"Effect": "Allow", "Action": ["dynamodb:PutItem", "dynamodb:UpdateItem"], "Resource": "T/scores", "Condition": {
			"ForAllValues:StringEquals": {"dynamodb:LeadingKeys": "alice", "dynamodb:Attributes": ["player", "score"]},
			"StringEqualsIfExists": {"dynamodb:ReturnValues": "NONE"}}`,
		`"Effect": "Allow", "Action": "dynamodb:DeleteItem", "Resource": "T/scores",
			"Condition": {"StringEquals": {"dynamodb:EnclosingOperation": "TransactWriteItems"}}`)))

	s.expect("", code(alice.PutItem(ctx, &dynamodb.PutItemInput{TableName: scores, Item: own})))
	s.expect(denied, code(alice.PutItem(ctx, &dynamodb.PutItemInput{TableName: scores, Item: bobs})))
	s.expect(denied, code(alice.PutItem(ctx, &dynamodb.PutItemInput{TableName: scores, Item: own, ReturnValues: "ALL_OLD"})))
	absent := new("attribute_not_exists(player)")
	s.expect("ConditionalCheckFailedException", code(alice.PutItem(ctx, &dynamodb.PutItemInput{TableName: scores, Item: own, ConditionExpression: absent})))
	s.expect(denied, code(alice.PutItem(ctx, &dynamodb.PutItemInput{TableName: scores, Item: own, ConditionExpression: absent, ReturnValuesOnConditionCheckFailure: "ALL_OLD"})))
	s.expect("", code(alice.UpdateItem(ctx, &dynamodb.UpdateItemInput{TableName: scores, Key: own, UpdateExpression: new("SET score = :v"), ExpressionAttributeValues: item(":v", "8")})))
	s.expect(denied, code(alice.UpdateItem(ctx, &dynamodb.UpdateItemInput{TableName: scores, Key: own, UpdateExpression: new("SET score = secret")})))
	s.expect(denied, code(alice.DeleteItem(ctx, &dynamodb.DeleteItemInput{TableName: scores, Key: own})))

	batch := &dynamodb.BatchWriteItemInput{RequestItems: map[string][]types.WriteRequest{"scores": {{PutRequest: &types.PutRequest{Item: own}}}}}
	s.expect(denied, code(alice.BatchWriteItem(ctx, batch)))
	s.expect("", code(s.client(1, s.Admin()).BatchWriteItem(ctx, batch)))

	transact := func(second types.TransactWriteItem) string {
		return code(alice.TransactWriteItems(ctx, &dynamodb.TransactWriteItemsInput{
			TransactItems: []types.TransactWriteItem{{Put: &types.Put{TableName: scores, Item: own}}, second},
		}))
	}
	s.expect("", transact(types.TransactWriteItem{Delete: &types.Delete{TableName: scores, Key: bobs}}))
	s.expect(denied, transact(types.TransactWriteItem{Put: &types.Put{TableName: scores, Item: bobs}}))
	s.expect(denied, transact(types.TransactWriteItem{ConditionCheck: &types.ConditionCheck{TableName: scores, Key: bobs, ConditionExpression: absent}}))
	s.raw(200, `"Count":1`, "Scan", `{"TableName": "scores"}`, nil) // no refused write arrived
}

func TestErrors(t *testing.T) {
	t.Parallel()
	s, ctx := start(t, ""), t.Context()
	s.create("scores", "player")
	const scan = `{"TableName": "scores"}`
	describe := func(key aws.Credentials, options ...func(*dynamodb.Options)) string {
		return code(s.client(1, key).DescribeTable(ctx, &dynamodb.DescribeTableInput{TableName: new("scores")}, options...))
	}

	s.expect("UnrecognizedClientException", describe(aws.Credentials{AccessKeyID: "AKIAUNKNOWN", SecretAccessKey: "x"}))
	s.expect("InvalidSignatureException", describe(aws.Credentials{AccessKeyID: s.AccessKeyID, SecretAccessKey: "x"}))
	_, stranger := s.NewAccount(t)
	s.expect(denied, describe(stranger))
	barred := s.User(t, "barred", policy(`"Effect": "Allow", "Action": "*", "Resource": "*"`, `"Effect": "Deny", "Action": "*", "Resource": "T/scores"`))
	s.expect(denied, describe(barred, func(o *dynamodb.Options) { o.Region = "eu-west-1" }))

	role, err := s.IAM().CreateRole(ctx, &iam.CreateRoleInput{RoleName: new("r"),
		AssumeRolePolicyDocument: new(policy(`"Effect": "Allow", "Action": "sts:AssumeRole", "Principal": {"AWS": "123456789012"}`))})
	must.OK(t, err)
	session, err := sts.NewFromConfig(s.Replicas[0].AWS(s.Admin())).AssumeRole(ctx, &sts.AssumeRoleInput{RoleArn: role.Role.Arn, RoleSessionName: new("test")})
	must.OK(t, err)
	s.SQL(t, `UPDATE lockstep_iam.sessions SET expires_at = now() - interval '1 minute'`)
	s.Confirm(t)
	c := session.Credentials
	s.expect("ExpiredTokenException", describe(aws.Credentials{AccessKeyID: *c.AccessKeyId, SecretAccessKey: *c.SecretAccessKey, SessionToken: *c.SessionToken}))

	s.raw(400, "MissingAuthenticationTokenException", "Scan", scan, func(r *http.Request) { r.Header.Del("Authorization") })
	s.raw(400, "InvalidSignatureException", "Scan", scan, func(r *http.Request) { r.Body = io.NopCloser(strings.NewReader(strings.ToUpper(scan))) })
	s.raw(400, "InvalidSignatureException", "Scan", scan, func(r *http.Request) { webtest.Sign(t, r, s.Admin(), "iam", scan) })
	s.raw(400, "InvalidSignatureException", "Scan", scan, func(r *http.Request) {
		must.OK(t, v4.NewSigner().SignHTTP(ctx, s.Admin(), r, webtest.Hash(scan), "dynamodb", "us-east-1", time.Now().Add(-time.Hour)))
	})
	s.raw(400, "is not signed", "Scan", scan, func(r *http.Request) {
		r.Header.Del("X-Amz-Target")
		webtest.Sign(t, r, s.Admin(), "dynamodb", scan)
		r.Header.Set("X-Amz-Target", "DynamoDB_20120810.DeleteTable")
	})
	s.raw(400, denied+`","message":"the gateway cannot analyse PartiQL`, "ExecuteStatement", `{"Statement": "SELECT * FROM scores"}`, nil)
	s.raw(400, denied, "Scan.DeleteTable", scan, nil)
	s.raw(400, denied, "Scan", `{"TableName": "other", "tablename": "scores"}`, nil)
	s.raw(400, "SerializationException", "Scan", `{`, nil)
	s.raw(400, invalid, "DescribeTimeToLive", scan, nil) // minidyn refuses it in plain text

	s.override.Store(new(func(w http.ResponseWriter, _ *http.Request) bool {
		http.Error(w, `{"__type": "x#InvalidSignatureException", "message": "x-amz-security-token:ours"}`, http.StatusBadRequest)
		return true
	}))
	s.raw(502, "InternalServerError", "Scan", scan, nil)
	s.upstream.Close()
	s.raw(502, "InternalServerError", "Scan", scan, nil)
	s.raw(502, "InternalServerError", "GetItem", `{"TableName": "cold", "Key": {}}`, nil)
}

func TestSilentUpstream(t *testing.T) {
	t.Parallel()
	s := start(t, "timeout_seconds = 2")
	s.override.Store(new(func(_ http.ResponseWriter, r *http.Request) bool {
		<-r.Context().Done()
		return true
	}))
	s.raw(504, "InternalServerError", "Scan", `{"TableName": "scores"}`, nil)
	s.raw(504, "InternalServerError", "GetItem", `{"TableName": "scores", "Key": {}}`, nil)
}
