package server

import (
	"context"
	"time"

	"github.com/lockstep-cache/lockstep/credential/history"
	"github.com/lockstep-cache/lockstep/internal/server/jobs"
)

// startJobs schedules every periodic clean-up.
func (s *Server) startJobs(op operations) error {
	scheduler, err := jobs.New(s.log, s.telemetry.Meters)
	if err != nil {
		return err
	}
	s.onClose(scheduler.Close)
	db := s.store.Catalog
	scheduler.Every("sessions", 5*time.Minute, op.iam.PruneSessions)
	scheduler.Every("console_sessions", 15*time.Minute, db.PruneConsole)
	scheduler.Every("token_revocations", time.Hour, db.PruneServiceTokens)
	scheduler.Every("oidc_revocations", time.Hour, op.tokens.PruneOIDC)
	scheduler.Every("revocation_journal", time.Hour, db.PruneRevocations)
	scheduler.Every("connection_history", 24*time.Hour, func(ctx context.Context) (int64, error) {
		return history.NewPostgres(s.store.Pool).Prune(ctx, time.Now().AddDate(0, 0, -s.cfg.Connections.HistoryRetentionDays))
	})
	if days := s.cfg.Audit.RetentionDays; days > 0 {
		scheduler.Every("audit", time.Hour, func(ctx context.Context) (int64, error) {
			return db.PruneAudit(ctx, time.Duration(days)*24*time.Hour)
		})
	}
	return nil
}
