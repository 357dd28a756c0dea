package iam

import (
	"context"

	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
	"github.com/lockstep-cache/lockstep/internal/decision/policy"
	"github.com/lockstep-cache/lockstep/internal/operation/ops"
)

// Reviewer returns what documents of a kind are held to here.
func (s *Service) Reviewer(kind policy.Kind) policy.Reviewer {
	return policy.Reviewer{Kind: kind, Holder: policy.IdentityHolder, Providers: s.run.Bearer.ClaimKeys()}
}

// parser compiles a document that is about to be saved.
func (x *call) parser(kind policy.Kind) func([]byte) (*policy.Policy, error) {
	return x.s.Reviewer(kind).Accept
}

// Review is the findings about all stored documents.
type Review struct {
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
		out := Review{Findings: []StoredFinding{}}
		kinds := map[string]policy.Kind{"managed": policy.Managed, "trust": policy.Trust}
		err := db.StoredDocuments(ctx, func(d catalog.StoredDocument) {
			reviewer := s.Reviewer(kinds[d.Kind])
			if d.Kind == "scope" {
				reviewer.Holder = policy.ScopeHolder
			}
			found, err := reviewer.Review([]byte(d.Document), policy.Refused, policy.Warning)
			if err != nil { // Only hand-written SQL can store a document that does not parse.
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
