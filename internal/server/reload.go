package server

import (
	"context"
	"fmt"

	"github.com/lockstep-cache/lockstep/internal/server/config"
)

// Reload puts next's OIDC issuers and its rules for the running gateways in force, or
// with an error changes nothing. Requests in flight go on, unless they would now be
// refused. Other settings stay as they were at start-up.
func (s *Server) Reload(ctx context.Context, next config.Config) error {
	s.reloading.Lock()
	defer s.reloading.Unlock()
	if err := next.Validate(); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, startTimeout)
	defer cancel()
	if err := s.member.ReloadProviders(ctx, next); err != nil {
		return fmt.Errorf("auth.oidc: %w", err)
	}
	for _, g := range next.Gateways {
		if set := s.setRules[g.Name]; set != nil {
			set(gatewayRules(next, g))
		}
	}
	s.run.Auth.Reconsider()

	if waiting := s.cfg.NeedsRestart(next); len(waiting) > 0 {
		s.log.Warn("a reload does not change these settings; restart for them", "settings", waiting)
	}
	s.log.Info("reloaded the routes and issuers")
	return nil
}
