package server

import (
	"context"
	"net/http"
	"time"

	"github.com/lockstep-cache/lockstep/internal/api"
	"github.com/lockstep-cache/lockstep/internal/awsapi"
	"github.com/lockstep-cache/lockstep/internal/iam"
)

type iamParts struct {
	iam *iam.Service
}

func (s *Server) wireIAM(context.Context) error {
	s.iam = iam.New(s.run)
	query := awsapi.Handler{Router: s.router, IAM: s.iam}
	s.router.Mount("POST /{$}", query)
	s.router.Mount("GET /{$}", query) // for presigned calls
	api.Handle(s.router, "POST /management/accounts/{id}/iam/{action}", http.StatusOK, s.iam.Manage)
	s.jobs.Every("sessions", 5*time.Minute, s.iam.PruneSessions)
	return nil
}
