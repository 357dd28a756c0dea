package catalog

import "context"

// TableTag covers a DynamoDB table's key schema. The schema is the upstream's,
// so the gateway appends this tag itself, where others come from triggers.
func TableTag(accountID, table string) string { return "table:" + accountID + "/" + table }

// SetResourceTags replaces all of a resource's tags. Hold the account's lock.
func (q Queries) SetResourceTags(ctx context.Context, accountID, arn string, tags map[string]string) error {
	_, err := q.db.Exec(ctx, `DELETE FROM lockstep_iam.resource_tags WHERE account_id = $1 AND arn = $2`, accountID, arn)
	if err == nil && len(tags) > 0 {
		_, err = q.db.Exec(ctx, `
			INSERT INTO lockstep_iam.resource_tags (account_id, arn, key, value)
			SELECT $1, $2, key, value FROM jsonb_each_text($3)`, accountID, arn, tags)
	}
	return err
}
