package gateway

import (
	"context"
	"net/http"

	"github.com/lockstep-cache/lockstep/internal/decision/dynamodb"
)

// listings are the calls that show how the upstream spells each kind of child.
var listings = map[string]struct{ operation, body string }{
	"backup": {"ListBackups", `{"BackupType":"ALL"}`},
	"import": {"ListImports", `{}`},
}

// learnPrefix notes the account and region in which the upstream issues ARNs.
func (d *DynamoDB) learnPrefix(answer reply) {
	if prefix := dynamodb.PrefixIn(answer.body, "BackupArn", "ImportArn"); prefix != "" {
		d.prefix.Store(&prefix)
	}
}

// readdress has a call name its backup or import as the upstream does. The ARN may
// have been handed out by another replica, or before a restart, so this one may
// have to ask. If nothing tells, the ARN goes as it came.
func (d *DynamoDB) readdress(ctx context.Context, call *dynamodb.Call) error {
	if d.prefix.Load() == nil {
		// The upstream may lack the call, or our credentials the right to make it.
		listing := listings[call.Child.Kind]
		if answer, err := d.send(ctx, listing.operation, []byte(listing.body), call.Budget); err == nil && answer.status == http.StatusOK {
			d.learnPrefix(answer)
		}
	}
	if prefix := d.prefix.Load(); prefix != nil {
		return call.Readdress(*prefix)
	}
	answer, err := d.describeTable(ctx, call.Child.Table)
	if prefix := dynamodb.PrefixIn(answer.body, "TableArn"); prefix != "" {
		return call.Readdress(prefix)
	}
	return err
}
