package gateway

import (
	"context"
	"errors"
	"fmt"
	"net/http"

	"github.com/lockstep-cache/lockstep/cache"
	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
	"github.com/lockstep-cache/lockstep/internal/decision/caches"
	"github.com/lockstep-cache/lockstep/internal/decision/dynamodb"
	"github.com/lockstep-cache/lockstep/internal/operation/admin"
)

// A table is one that is, or might be, behind a DynamoDB gateway.
type table struct {
	gateway *DynamoDB
	home    dynamodb.Home
	name    string
}

// A tableKey asks for a table's schema or, with the upstream's ARN for the table, for
// the tags that it has there. Those are cached apart, also while the schema is changing.
type tableKey struct {
	table
	upstreamARN string
}

// tableInfo has whichever of the two its key asks for.
type tableInfo struct {
	schema *dynamodb.Schema
	tags   []catalog.Tag
}

// Schemas is the table_key_info cache, which all of a replica's gateways share.
type Schemas struct {
	cache *cache.Cache[tableKey, tableInfo]
}

// NewSchemas declares the cache.
func NewSchemas(set *caches.Set) *Schemas {
	tags := func(t tableKey) []string {
		return []string{catalog.AccountTag(t.home.AccountID), catalog.TableTag(t.home.AccountID, t.name)}
	}
	return &Schemas{caches.Add(set, cache.Config[tableKey, tableInfo]{
		Name: admin.CacheTableKeyInfo, Tags: tags, Load: loadTableInfo,
		Size: func(_ tableKey, info tableInfo) int { return 1<<10 + len(info.tags)<<8 }, // a few indexes and their keys, or the tags
	})}
}

func loadTableInfo(ctx context.Context, key tableKey, e *cache.Entry) (info tableInfo, err error) {
	if key.upstreamARN == "" {
		info.schema, err = loadSchema(ctx, key.table, e)
	} else {
		info.tags, err = key.gateway.loadUpstreamTags(ctx, key.upstreamARN, e)
	}
	return info, err
}

func (d *DynamoDB) describeTable(ctx context.Context, name string) (reply, error) {
	return d.send(ctx, "DescribeTable", jsonReply(0, struct{ TableName string }{name}).body, nil)
}

func loadSchema(ctx context.Context, t table, e *cache.Entry) (*dynamodb.Schema, error) {
	answer, err := t.gateway.describeTable(ctx, t.name)
	switch {
	case err != nil:
		return nil, err
	case answer.errorType() == dynamodb.ResourceNotFound:
		return nil, cache.ErrNotFound
	case answer.errorType() == dynamodb.Validation: // the upstream's rules for names may be stricter
		return nil, dynamodb.Errorf(dynamodb.Validation, "%s is not a valid table name", t.name)
	case answer.status != http.StatusOK:
		return nil, t.gateway.upstreamFailure(fmt.Errorf("DescribeTable answered %d %.64q", answer.status, answer.errorType()))
	}
	schema, err := dynamodb.ParseSchema(answer.body)
	if err != nil {
		return nil, t.gateway.upstreamFailure(err)
	}
	if !schema.Settled {
		e.Empty() // It will change again, with no call to say so.
	}
	return schema, nil
}

// schema returns the table's key schema, or nil if there is no such table.
func (t table) schema(ctx context.Context) (*dynamodb.Schema, error) {
	info, err := t.get(ctx, "")
	return info.schema, err
}

func (t table) get(ctx context.Context, upstreamARN string) (tableInfo, error) {
	info, err := t.gateway.schemas.cache.Get(ctx, tableKey{t, upstreamARN})
	switch {
	case errors.Is(err, cache.ErrNotFound):
		return tableInfo{}, nil
	case errors.Is(err, context.DeadlineExceeded):
		return tableInfo{}, t.gateway.upstreamFailure(context.DeadlineExceeded)
	}
	return info, err
}

// redefine forwards a call that creates, changes or deletes the table, and
// returns once every replica has dropped what it knew. That holds whatever the
// upstream answered: a timeout may hide a success, and a refusal may be the
// retry of one.
func (t table) redefine(ctx context.Context, c *auth.Caller, call *dynamodb.Call) (reply, error) {
	if err := t.gateway.tables.CanRecord(); err != nil {
		return reply{}, err
	}
	ctx = context.WithoutCancel(ctx)
	answer, upstreamErr := t.gateway.forward(ctx, call)
	err := t.gateway.tables.Redefined(ctx, c, t.home, call, answer.status)
	if err == nil || apierr.Is(err, apierr.CodeUnconfirmed) {
		if upstreamErr != nil {
			err = upstreamErr
		}
		return answer, err
	}
	e := apierr.New(http.StatusServiceUnavailable, apierr.CodeUnavailable,
		"%s was sent upstream but could not be recorded: check the table and its tags, and invalidate its table_key_info", call.Operation)
	e.Cause = err
	return reply{}, e
}
