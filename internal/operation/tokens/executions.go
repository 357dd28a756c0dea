package tokens

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
	"github.com/lockstep-cache/lockstep/internal/decision/bearer"
	"github.com/lockstep-cache/lockstep/internal/operation/ops"
)

// ExecutionRef names an execution.
type ExecutionRef struct {
	ExecutionID string `json:"-" path:"execution_id"`
}

// authorizeExecutor admits a service account whose scope allows the action. An executor chooses
// its tokens' metadata, so only an operator appoints one: an account's own policies cannot, nor can a wildcard.
func (s *Service) authorizeExecutor(ctx context.Context, c *auth.Caller, action string, in ExecutionRef) error {
	if powers, err := s.run.Bearer.Powers(ctx, c.Principal); err != nil {
		return err
	} else if !powers.Executes {
		return apierr.Denied("%s is not an executor; that takes a token of scope %s, or of one that names %s",
			c, bearer.ScopeExecutor, bearer.ActionIssueExecutionToken)
	}
	if !validName(in.ExecutionID) {
		return apierr.Invalid("an execution's id must be %s", nameRule)
	}
	return s.run.Auth.Require(ctx, c, auth.Query{AccountID: c.AccountID, Action: action, Resource: bearer.ExecutionARN + in.ExecutionID})
}

// NewExecutionToken asks for a token of scope action_execution.
type NewExecutionToken struct {
	ExecutionRef
	// TimeoutSeconds is the execution's timeout. The token lives that long, but
	// at most an hour, which is also the default.
	TimeoutSeconds int64 `json:"timeout_seconds,omitempty"`
	// Metadata is a JSON object, to which execution_id is added.
	Metadata json.RawMessage `json:"metadata,omitempty"`
}

// IssueExecutionToken gives an executor a token for one execution in its own
// account. The token descends from the executor's.
func (s *Service) IssueExecutionToken(ctx context.Context, c *auth.Caller, in NewExecutionToken) (out Issued, err error) {
	if err := s.authorizeExecutor(ctx, c, bearer.ActionIssueExecutionToken, in.ExecutionRef); err != nil {
		return out, err
	}
	if in.TimeoutSeconds < 0 {
		return out, apierr.Invalid("timeout_seconds must not be negative")
	}
	members, err := bearer.MetadataMembers(in.Metadata)
	if err != nil {
		return out, err
	}
	account := NewAccount{
		Name: "execution:" + in.ExecutionID + ":" + rand.Text()[:8], Scope: bearer.ScopeExecution,
		AccountID: c.AccountID, TTLSeconds: min(in.TimeoutSeconds, hour),
	}
	members[bearer.KeyExecutionID], _ = json.Marshal(in.ExecutionID) // A string always encodes.
	if account.Metadata, err = json.Marshal(members); err != nil {
		return out, err
	}
	rec := ops.Record{Action: "IssueExecutionToken"}
	return s.issue(ctx, c, &rec, func(ctx context.Context, with signer) (Issued, error) {
		scope, _ := bearer.BuiltIn(account.Scope)
		a, _, err := with.newAccount(ctx, c, account, scope)
		if err != nil {
			return out, err
		}
		if err := with.tx.HoldToken(ctx, c.ID, c.TokenID, bearer.ErrRevoked); err != nil {
			return out, err
		}
		a.ExecutorID = c.ID
		if a.ID, err = with.tx.CreateServiceAccount(ctx, a); err != nil {
			return out, err
		}
		return with.issue(ctx, a, c.TokenID, &rec)
	})
}

// ExecutionEnd says that an execution is over.
type ExecutionEnd struct {
	ExecutionRef
	Reason string `json:"reason,omitempty"`
	// AccountID is for operators; empty means the default account.
	AccountID string `json:"account_id,omitempty"`
}

// EndExecution revokes an execution's tokens: for an executor those that it
// issued, and for an operator all.
func (s *Service) EndExecution(ctx context.Context, c *auth.Caller, in ExecutionEnd) (out Revoked, err error) {
	accountID, executorID := c.AccountID, c.ID
	if c.IsOperator() {
		executorID = ""
		accountID, err = s.account(ctx, in.AccountID)
	} else {
		err = s.authorizeExecutor(ctx, c, bearer.ActionEndExecution, in.ExecutionRef)
	}
	if err != nil {
		return out, err
	}
	rec := ops.Record{Action: "EndExecution", Class: ops.Revoking, AccountID: accountID, Target: in.ExecutionID, Detail: map[string]string{}}
	err = s.run.Mutate(ctx, c, &rec, func(ctx context.Context, tx catalog.Queries) (err error) {
		out, err = revoke(c, cmp.Or(in.Reason, "the execution ended"), &rec, func(r catalog.Revocation) (int64, error) {
			return tx.RevokeExecution(ctx, accountID, in.ExecutionID, executorID, r)
		})
		return err
	})
	return out, err
}
