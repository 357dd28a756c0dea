// Package tables is the operations on what Lockstep records of DynamoDB tables:
// their tags, and that their definitions have changed. Each takes a call that
// its caller has been authorized to make.
package tables

import (
	"context"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/lockstep-cache/lockstep/backstop"
	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
	"github.com/lockstep-cache/lockstep/internal/decision/dynamodb"
	"github.com/lockstep-cache/lockstep/internal/operation/ops"
)

// Service holds the operations.
type Service struct{ run *ops.Runner }

// New returns the operations on run.
func New(run *ops.Runner) *Service { return &Service{run} }

func record(home dynamodb.Home, call *dynamodb.Call) *ops.Record {
	return &ops.Record{Action: "dynamodb:" + call.Operation, AccountID: home.AccountID, Target: home.TableARN(call.Table)}
}

// CanRecord fails if Redefined is known to fail. The call must then not go upstream:
// in an outage, replicas would keep the old definition for as long as it lasts.
func (s *Service) CanRecord() error { return s.run.InTouch() }

// Redefined records that a call to create, change or delete a table went
// upstream and got status, and has every replica drop what it knew of the table.
func (s *Service) Redefined(ctx context.Context, c *auth.Caller, home dynamodb.Home, call *dynamodb.Call, status int) error {
	// An import is idempotent, so its success does not show that the table is new.
	resetsTags := status == http.StatusOK && call.Effect != dynamodb.Updates && call.Operation != "ImportTable"

	rec := record(home, call)
	rec.Happened = true
	rec.Detail = map[string]string{"upstream_status": strconv.Itoa(status)}
	return s.run.Mutate(ctx, c, rec, func(ctx context.Context, tx catalog.Queries) error {
		if resetsTags {
			if err := tx.LockAccount(ctx, home.AccountID); err != nil {
				return err
			}
			if err := tx.SetResourceTags(ctx, home.AccountID, home.TableARN(call.Table), call.Tags); err != nil {
				return err
			}
		}
		return backstop.Append(ctx, tx.Tx(), catalog.TableTag(home.AccountID, call.Table))
	})
}

// Tags lists a table's tags.
func (s *Service) Tags(ctx context.Context, home dynamodb.Home, table string) ([]catalog.Tag, error) {
	ctx, cancel := context.WithTimeout(ctx, s.run.Catalog.Patience)
	defer cancel()
	return s.run.Catalog.ResourceTags(ctx, home.AccountID, home.TableARN(table))
}

// Retag carries out a call that adds or removes tags.
func (s *Service) Retag(ctx context.Context, c *auth.Caller, home dynamodb.Home, call *dynamodb.Call) error {
	arn := home.TableARN(call.Table)
	return s.run.Mutate(ctx, c, record(home, call), func(ctx context.Context, tx catalog.Queries) error {
		if err := tx.LockAccount(ctx, home.AccountID); err != nil {
			return err
		}
		old, err := tx.ResourceTags(ctx, home.AccountID, arn)
		if err != nil {
			return err
		}
		tags, err := retag(old, call)
		if err != nil {
			return err
		}
		if err := tx.SetResourceTags(ctx, home.AccountID, arn, tags); err != nil || len(call.TagKeys) == 0 {
			return err
		}
		// The keys may have been removed upstream too, and replicas cache the upstream's tags.
		return backstop.Append(ctx, tx.Tx(), catalog.TableTag(home.AccountID, call.Table))
	})
}

// retag returns the tags that a table has after a call.
func retag(old []catalog.Tag, call *dynamodb.Call) (map[string]string, error) {
	tags := map[string]string{}
	for _, tag := range old {
		for key := range call.Tags {
			if key != tag.Key && strings.EqualFold(key, tag.Key) { // one condition key would stand for both
				return nil, apierr.Invalid("the tag %q differs only in case from the table's tag %q", key, tag.Key)
			}
		}
		if !slices.Contains(call.TagKeys, tag.Key) {
			tags[tag.Key] = tag.Value
		}
	}
	if maps.Copy(tags, call.Tags); len(tags) > dynamodb.MaxTags {
		return nil, apierr.Invalid("a table can have at most %d tags", dynamodb.MaxTags)
	}
	return tags, nil
}
