package server

import "context"

type iamParts struct{}

func (s *Server) wireIAM(context.Context) error { return nil }
