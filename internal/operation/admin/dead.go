package admin

import (
	"context"
	"strings"

	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
	"github.com/lockstep-cache/lockstep/internal/operation/ops"
)

// Dead is the reply of DeclareDead.
type Dead struct {
	Replicas []string `json:"replicas"`
}

// DeclareDead takes the operator's word that the processes which hold up writes are dead.
func (s *Service) DeclareDead(ctx context.Context, c *auth.Caller, _ ops.None) (out Dead, _ error) {
	rec := &ops.Record{Action: "DeclareReplicasDead"}
	err := s.run.Operate(ctx, c, rec, func(ctx context.Context, tx catalog.Queries) (err error) {
		out.Replicas, err = tx.DeclareDead(ctx)
		rec.Target = strings.Join(out.Replicas, ", ")
		return err
	})
	return out, err
}
