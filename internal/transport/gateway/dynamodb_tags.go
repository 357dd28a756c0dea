package gateway

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/lockstep-cache/lockstep/cache"
	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
	"github.com/lockstep-cache/lockstep/internal/decision/dynamodb"
)

// maxTagPages is enough for a table's tags if each page holds one.
const maxTagPages = 2 * dynamodb.MaxTags

// loadUpstreamTags returns the tags that the upstream itself has for the table at arn.
func (d *DynamoDB) loadUpstreamTags(ctx context.Context, arn string, e *cache.Entry) (tags []catalog.Tag, err error) {
	ask := struct {
		ResourceArn string
		NextToken   string `json:",omitempty"`
	}{ResourceArn: arn}
	for range maxTagPages {
		answer, err := d.send(ctx, "ListTagsOfResource", jsonReply(0, ask).body, nil)
		var page struct {
			Tags      []catalog.Tag
			NextToken string
		}
		switch {
		case answer.lacksOperation():
			return nil, nil
		case err != nil:
			return nil, err
		case answer.errorType() == dynamodb.ResourceNotFound: // The table is being created or deleted.
			e.Empty()
			return nil, nil
		case answer.status != http.StatusOK || json.Unmarshal(answer.body, &page) != nil:
			return nil, d.upstreamFailure(fmt.Errorf("ListTagsOfResource answered %d %.64q", answer.status, answer.errorType()))
		}
		tags = append(tags, page.Tags...)
		if page.NextToken == "" {
			return tags, nil
		}
		ask.NextToken = page.NextToken
	}
	return nil, d.upstreamFailure(errors.New("ListTagsOfResource has no last page"))
}

// upstreamTags returns the tags that the table has upstream. Its schema is nil if it does not exist.
func (t table) upstreamTags(ctx context.Context, schema *dynamodb.Schema) ([]catalog.Tag, error) {
	if schema == nil {
		return nil, nil
	}
	info, err := t.get(ctx, t.upstreamARN(schema))
	return info.tags, err
}

func (t table) upstreamARN(schema *dynamodb.Schema) string {
	if schema.ARN == "" {
		return t.home.TableARN(t.name)
	}
	return schema.ARN
}

// serveTags answers the tagging calls. New tags go into the catalog, where each hides
// the upstream's tag of the same key.
func (t table) serveTags(ctx context.Context, c *auth.Caller, call *dynamodb.Call) (reply, error) {
	schema, err := t.schema(ctx)
	if err != nil {
		return reply{}, err
	}
	if schema == nil {
		return reply{}, dynamodb.NoSuchTable(t.name)
	}
	upstream, err := t.upstreamTags(ctx, schema)
	if err != nil {
		return reply{}, err
	}
	if call.Effect == dynamodb.ListsTags {
		tags, err := t.gateway.tables.Tags(ctx, t.home, t.name)
		for _, tag := range upstream {
			if !slices.ContainsFunc(tags, func(own catalog.Tag) bool { return strings.EqualFold(own.Key, tag.Key) }) {
				tags = append(tags, tag)
			}
		}
		return jsonReply(http.StatusOK, struct{ Tags []catalog.Tag }{tags}), err
	}
	if slices.ContainsFunc(upstream, func(tag catalog.Tag) bool { return slices.Contains(call.TagKeys, tag.Key) }) {
		ctx = context.WithoutCancel(ctx)
		if answer, err := t.untagUpstream(ctx, schema, call); err != nil || answer.status != http.StatusOK {
			return answer, err
		}
	}
	return jsonReply(http.StatusOK, struct{}{}), t.gateway.tables.Retag(ctx, c, t.home, call)
}

func (t table) untagUpstream(ctx context.Context, schema *dynamodb.Schema, call *dynamodb.Call) (reply, error) {
	if err := t.gateway.tables.CanRecord(); err != nil {
		return reply{}, err
	}
	answer, err := t.gateway.send(ctx, call.Operation, jsonReply(0, struct {
		ResourceArn string
		TagKeys     []string
	}{t.upstreamARN(schema), call.TagKeys}).body, nil)
	answer.body = call.EditError(answer.body)
	return answer, err
}

// createTagged stores a new table's tags before the table exists, so that no call
// finds the table without them. The caller has been allowed TagResource.
func (t table) createTagged(ctx context.Context, c *auth.Caller, call *dynamodb.Call) (reply, error) {
	described, err := t.gateway.describeTable(ctx, t.name)
	if err != nil {
		return reply{}, err
	}
	if described.errorType() != dynamodb.ResourceNotFound {
		if described.status != http.StatusOK {
			described.body = call.EditError(described.body)
			return described, nil
		}
		return t.redefine(ctx, c, call) // The upstream will refuse, and the table keeps its own tags.
	}
	ctx = context.WithoutCancel(ctx)
	if err := t.gateway.tables.Retag(ctx, c, t.home, &dynamodb.Call{Operation: "TagResource", Table: t.name, Tags: call.Tags}); err != nil {
		return reply{}, err
	}
	answer, err := t.redefine(ctx, c, call)
	if err == nil && answer.status == http.StatusBadRequest && answer.errorType() != dynamodb.ResourceInUse {
		keys := slices.Collect(maps.Keys(call.Tags))
		err = t.gateway.tables.Retag(ctx, c, t.home, &dynamodb.Call{Operation: "UntagResource", Table: t.name, TagKeys: keys})
	}
	return answer, err
}
