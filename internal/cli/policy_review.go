package cli

import (
	"context"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/lockstep-cache/lockstep/internal/decision/policy"
	"github.com/lockstep-cache/lockstep/internal/operation/iam"
)

func (a *app) policyReviewCommand() *cobra.Command {
	review := command("review", "List the stored documents that need a look", 0, a.reviewPolicies)
	review.Long = `List what needs a look in the stored policies of every account, and in the token scopes.
Exits 1 if any would be refused. A document gets at most 50 lines of each level:

  refused   the document is in force, but could not be saved again as it is
  warning   that part never matches`
	return review
}

func (a *app) reviewPolicies(ctx context.Context, _ []string) error {
	review, err := get[iam.Review](ctx, a, "/management/policies/review")
	if err != nil {
		return err
	}
	err = show(a, review, func(t table) {
		var last string
		for _, f := range review.Findings {
			if document := strings.TrimSpace(f.Holder+" "+f.Name) + " (" + f.Kind + ")"; document != last {
				last = document
				t.row(document)
			}
			t.row("  "+string(f.Level), f.Message)
		}
	})
	a.note("Findings: %d. Documents read: %d.", len(review.Findings), review.Documents)
	if err == nil && slices.ContainsFunc(review.Findings, func(f iam.StoredFinding) bool { return f.Level == policy.Refused }) {
		return errReported
	}
	return err
}
