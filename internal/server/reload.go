package server

import (
	"context"

	"github.com/lockstep-cache/lockstep/internal/server/config"
)

// Reload takes next's OIDC issuers and its rules for the running gateways, or with an
// error changes nothing. Applied rules still win over them. Requests in flight go on,
// unless they would now be refused. Other settings stay as they were at start-up.
func (s *Server) Reload(ctx context.Context, next config.Config) error {
	s.reloading.Lock()
	defer s.reloading.Unlock()
	if err := next.Validate(); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, startTimeout)
	defer cancel()
	reloaded := s.reloaded.Reloaded(next)
	if err := s.member.Rules.Reload(ctx, reloaded.Rules()); err != nil {
		return err
	}
	s.reloaded = reloaded

	if waiting := s.cfg.NeedsRestart(next); len(waiting) > 0 {
		s.log.Warn("a reload does not change these settings; restart for them", "settings", waiting)
	}
	if s.member.Rules.Latest().Stored.Applied {
		s.log.Warn("reloaded only the paths of the issuers' files: the applied rules stay in force, and `lockstep apply` changes them")
	} else {
		s.log.Info("reloaded the routes and issuers")
	}
	return nil
}
