// Package admin is the operations by which operators run the fleet: accounts,
// operators, the roster, the caches, the audit trail and leaked keys.
package admin

import (
	"cmp"
	"context"

	"github.com/lockstep-cache/lockstep/cache"
	"github.com/lockstep-cache/lockstep/fanout"
	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
	"github.com/lockstep-cache/lockstep/internal/decision/ruleset"
	"github.com/lockstep-cache/lockstep/internal/operation/ops"
)

// Service holds the operations. Each checks that its caller is an operator.
type Service struct {
	run    *ops.Runner
	scopes []Scope
}

// New returns the operations on run.
func New(run *ops.Runner) *Service {
	return &Service{run: run, scopes: scopes(run.Bearer)}
}

// Cluster is the live replicas, and the state of the one that answered.
type Cluster struct {
	Replicas []fanout.Replica `json:"replicas"`
	Self     fanout.Status    `json:"self"`
	// HoldUps are the processes for which writes must wait a whole grace.
	HoldUps []catalog.HoldUp `json:"hold_ups,omitempty"`
	// RosterError says why Replicas is empty, if Postgres could not be read.
	RosterError string `json:"roster_error,omitempty"`
	// RuleFaults say where the replicas do not all decide by the same rules.
	RuleFaults []string `json:"rule_faults,omitempty"`
}

// Cluster returns the roster or, without Postgres, what this replica knows itself.
func (s *Service) Cluster(ctx context.Context, c *auth.Caller, _ ops.None) (Cluster, error) {
	if err := c.RequireOperator(); err != nil {
		return Cluster{}, err
	}
	ctx, cancel := context.WithTimeout(ctx, s.run.Catalog.Patience)
	defer cancel()
	var replicas []fanout.Replica
	err := s.run.InTouch()
	if err == nil {
		replicas, err = s.run.Node.Roster(ctx)
	}
	var reports []catalog.RulesReport
	self := s.run.Node.Status()
	if err == nil && self.Leased {
		reports, err = s.run.Catalog.RulesReports(ctx)
	}
	var holdUps []catalog.HoldUp
	if err == nil && self.Leased {
		holdUps, err = s.run.Catalog.HoldUps(ctx)
	}
	if err == nil && self.Leased { // The node's own count is as old as its last heartbeat.
		if lost, err := s.run.Catalog.CountLostTransactions(ctx); err == nil {
			self.LostChanges, self.Lost = lost, self.Lost[:min(lost, len(self.Lost))]
		}
	}
	if err != nil {
		return Cluster{Replicas: []fanout.Replica{}, Self: self, RosterError: cmp.Or(self.SyncError, err.Error())}, nil
	}
	return Cluster{Replicas: replicas, Self: self, HoldUps: holdUps, RuleFaults: ruleset.Faults(reports)}, nil
}

// CacheMetrics is one replica's counters.
type CacheMetrics struct {
	Credential   cache.Stats            `json:"credential"`
	TableKeyInfo cache.Stats            `json:"table_key_info"`
	Authz        map[string]cache.Stats `json:"authz"`
}

// CacheTableKeyInfo names the DynamoDB gateways' cache of key schemas.
const CacheTableKeyInfo = "table_key_info"

// CacheMetrics returns this replica's counters.
func (s *Service) CacheMetrics(_ context.Context, c *auth.Caller, _ ops.None) (CacheMetrics, error) {
	if err := c.RequireOperator(); err != nil {
		return CacheMetrics{}, err
	}
	all := s.run.Auth.Caches.Stats()
	m := CacheMetrics{Credential: all[auth.CacheCredential], TableKeyInfo: all[CacheTableKeyInfo], Authz: all}
	delete(all, auth.CacheCredential)
	delete(all, CacheTableKeyInfo)
	return m, nil
}

// Confirmation is the reply of Confirm.
type Confirmation struct {
	Confirmed bool `json:"confirmed"`
}

// Confirm returns once all that has committed is in force everywhere.
func (s *Service) Confirm(ctx context.Context, c *auth.Caller, _ ops.None) (Confirmation, error) {
	if err := cmp.Or(c.RequireOperator(), s.run.InTouch()); err != nil {
		return Confirmation{}, err
	}
	err := s.run.Confirm(ctx)
	return Confirmation{Confirmed: err == nil}, err
}
