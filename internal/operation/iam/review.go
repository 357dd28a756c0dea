package iam

import (
	"context"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
	"github.com/lockstep-cache/lockstep/internal/decision/policy"
	"github.com/lockstep-cache/lockstep/internal/operation/ops"
)

// Reviewer returns what documents of a kind are held to here.
func (s *Service) Reviewer(kind policy.Kind) policy.Reviewer {
	return policy.Reviewer{Kind: kind, Providers: s.run.Bearer.ClaimKeys()}
}

// parser compiles a document that is about to be saved.
func (x *call) parser(kind policy.Kind) func([]byte) (*policy.Policy, error) {
	return x.s.Reviewer(kind).Accept
}

// The rules that an installation may follow.
const (
	RulesAWS      = "aws"
	RulesOriginal = "original"
)

// Rules says whether roles are assumed as on AWS, or as in the first release.
type Rules struct {
	Rules string `json:"rules"`
}

// awsRules reports whether the installation follows RulesAWS. What a plan makes
// of that belongs in its claim.
func (x *call) awsRules() bool {
	on, err := x.db.AWSRules(x.ctx)
	return !x.failed(err) && on
}

// SetRules switches the installation's rules.
func (s *Service) SetRules(ctx context.Context, c *auth.Caller, in Rules) (ops.None, error) {
	rec := &ops.Record{Action: "SetPolicyRules", Target: in.Rules}
	return ops.None{}, s.run.Operate(ctx, c, rec, func(ctx context.Context, tx catalog.Queries) error {
		switch in.Rules {
		case RulesAWS:
		case RulesOriginal:
		default:
			return apierr.Invalid("rules must be %s or %s", RulesAWS, RulesOriginal)
		}
		return tx.SetAWSRules(ctx, in.Rules == RulesAWS)
	})
}

// Review is what there is to say of the stored documents.
type Review struct {
	Rules
	// Documents counts those that were read.
	Documents int             `json:"documents"`
	Findings  []StoredFinding `json:"findings"`
}

// StoredFinding is a finding, and the document that it is about.
type StoredFinding struct {
	// Kind is managed, inline, trust or scope.
	Kind string `json:"kind"`
	// Holder is an ARN or a scope's name, and Name a version or an inline policy's name.
	Holder string `json:"holder"`
	Name   string `json:"name,omitempty"`
	policy.Finding
}

// ReviewStored reviews the documents of every account.
func (s *Service) ReviewStored(ctx context.Context, c *auth.Caller, _ ops.None) (Review, error) {
	return ops.Inspect(ctx, s.run, c, func(ctx context.Context, db catalog.Queries) (Review, error) {
		out := Review{Rules: Rules{RulesAWS}, Findings: []StoredFinding{}}
		levels := []policy.Level{policy.Refused, policy.Warning, policy.Changed}
		if on, err := db.AWSRules(ctx); err != nil {
			return out, err
		} else if !on {
			out.Rules, levels = Rules{RulesOriginal}, append(levels, policy.AWSRules)
		}
		kinds := map[string]policy.Kind{"managed": policy.Managed, "trust": policy.Trust}
		err := db.StoredDocuments(ctx, func(d catalog.StoredDocument) {
			reviewer := s.Reviewer(kinds[d.Kind])
			reviewer.AccountID = d.AccountID
			found, err := reviewer.Review([]byte(d.Document), levels...)
			if err != nil { // Only hand-written SQL can store such a one.
				found = []policy.Finding{{Level: policy.Refused, Message: err.Error()}}
			}
			out.Documents++
			for _, f := range found {
				out.Findings = append(out.Findings, StoredFinding{d.Kind, d.Holder, d.Name, f})
			}
		})
		return out, err
	})
}
